"""Traces and histograms."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .._graph.devices import on_the_host
from .summary import scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 10  # of panels, which fill a page
_MOST_CHAINS = 8  # whose colours can be told apart
_MOST_POINTS = 1000  # of a trace, about one for each pixel
# Fixed margins, since matplotlib takes as long to find them as to draw. The last two are in inches.
_MARGINS = {"left": 0.1, "right": 0.985, "wspace": 0.03, "hspace": 0.75}
_ABOVE, _BELOW = 0.45, 0.55


@on_the_host()
def plot_draws(values: Mapping[str, Tensor]) -> "Figure":
    """A matplotlib figure with a trace of each chain and a histogram, for up to ten elements.

    Args:
        values: Tensors of shape (chains, draws, ...), by name.

    Examples:
        >>> grhmc.plot_draws({"w": posterior["log_w"].exp()}).savefig("traces.png")
    """
    from matplotlib import pyplot  # noqa: PLC0415

    few = sum(value[0, 0].numel() for value in values.values()) <= _MOST_ROWS
    columns = list(scalars(values, _MOST_ROWS * (len(values) if few else 1)).items())[:_MOST_ROWS]
    height = _ABOVE + _BELOW + 1.3 * len(columns)
    figure, axes = pyplot.subplots(
        len(columns),
        2,
        figsize=(9, height),
        width_ratios=(4, 1),
        sharey="row",
        squeeze=False,
        gridspec_kw=_MARGINS | {"top": 1 - _ABOVE / height, "bottom": _BELOW / height},
    )
    for (label, column), (trace, histogram) in zip(columns, axes, strict=True):
        draws = column.double().cpu().numpy()
        shown = np.arange(0, draws.shape[1], max(1, draws.shape[1] // _MOST_POINTS))
        trace.plot(shown, draws[:_MOST_CHAINS, shown].T, linewidth=0.5, alpha=0.7)
        trace.set_title(label, loc="left", fontsize=10, parse_math=False)
        trace.margins(x=0)
        histogram.hist(
            draws.ravel(), bins=40, histtype="stepfilled", orientation="horizontal", color="0.4"
        )
        histogram.set_xticks([])
    axes[-1, 0].set_xlabel("draw (one colour for each chain)")
    return figure
