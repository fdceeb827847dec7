"""Builds the network for a table: `fit("auto", x, y)`."""

from typing import Any

from torch import Tensor, nn

from torch_grhmc import TargetError

from ._data.labels import Labels, looks_like_classes
from ._data.reading import Data
from ._inspection.network import perceptron
from ._model.likelihoods import standard_name
from ._model.user_likelihood import make_likelihood
from ._sampling.plan import CORE_SECONDS, row_seconds

_FOR_CLASSES = ("categorical", "bernoulli")
# Two ReLU layers predicted better than one of twice the width, and as well as smooth ones. A layer
# is made wider only if there are as many rows as it has weights, and time to sample them.
_WIDTHS = (24, 32, 48, 64)
_ENOUGH_STEPS = 400_000  # of all chains, for a wider network to be no worse
_FEW_ROWS = 150  # which cannot inform a second layer
_MANY_ROWS = 20_000  # for mini-batches to save enough
_TOO_FEW_STEPS = 50_000  # of the exact sampler; a wide network on mini-batches then does better
_MINIBATCH_WIDTH = 128  # its products cost about as much as the rest of a mini-batch step


def labels_for(likelihood: Any, y: Any) -> Labels:
    """With no network to say how many classes there are, numbers name them as texts do."""
    if likelihood is None:
        return Labels.of(y, looks_like_classes(y))
    return Labels.of(y, isinstance(likelihood, str) and standard_name(likelihood) in _FOR_CLASSES)


def likelihood_for(data: Data) -> str:
    return "categorical" if data.labels.classes else "heteroscedastic_t"


def network_for(data: Data, likelihood: Any, seconds: float | None) -> nn.Sequential:
    x, y, _ = data.batches[0]
    if not isinstance(x, Tensor) or x.ndim > 2:
        raise TargetError(
            "fit('auto') builds a network for one table of rows and columns. For images, "
            "sequences or several inputs, give a network of your own."
        )
    outputs = y[0].numel() * make_likelihood(likelihood, 1).outputs_for_each
    if isinstance(likelihood, str) and standard_name(likelihood) == "categorical":
        outputs = max(len(data.labels.classes), 2)
    return perceptron([x[0].numel(), *_hidden(data.count, x[0].numel(), seconds), outputs])


def _hidden(rows: int, columns: int, seconds: float | None) -> list[int]:
    if rows < _FEW_ROWS:
        return [_WIDTHS[1]]

    def steps(width: int) -> float:
        products, activations = width * (columns + width), 4 * width
        return (seconds or CORE_SECONDS) / (rows * row_seconds(products, activations))

    if rows >= _MANY_ROWS and steps(_WIDTHS[0]) < _TOO_FEW_STEPS:
        return [_MINIBATCH_WIDTH] * 2
    fitting = [w for w in _WIDTHS if w * w <= rows and steps(w) >= _ENOUGH_STEPS]
    return [max(fitting, default=_WIDTHS[0])] * 2
