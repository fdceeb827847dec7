"""Figures that more than one adapter draws."""

from typing import Any

import torch
from torch import Tensor

from .prediction import Prediction


def subplots(*grid: int, **options: Any) -> tuple[Any, Any]:
    from matplotlib import pyplot  # noqa: PLC0415

    return pyplot.subplots(*grid, layout="constrained", **options)  # type: ignore[no-any-return,call-overload]


def keep_text_literal(figure: Any) -> Any:
    """Stop matplotlib from reading a column name such as `$x_1$` as a formula."""
    for text in figure.findobj(lambda artist: hasattr(artist, "set_parse_math")):
        text.set_parse_math(False)
    return figure


def draw_predictions(
    axes: Any, prediction: Prediction, y: Tensor, name: str, censored: Tensor | None = None
) -> None:
    """Predictions and their 90% intervals against what was observed, for the first output."""
    y, mean, low, high = (
        values.reshape(len(y), -1)[:500, 0]
        for values in (y, prediction.mean, *prediction.interval())
    )
    axes.vlines(y, low, high, alpha=0.35, linewidth=1, label="90% interval")
    axes.plot(y, mean, ".", markersize=4, label="mean")
    codes = 0 * y if censored is None else censored.reshape(len(censored), -1)[:500, 0]
    for code, marker in ((1, ">"), (-1, "<")):
        if (rows := codes == code).any():
            axes.plot(y[rows], mean[rows], marker, markersize=3, label=f"censored: y {marker} this")
    axes.axline((float(y[0]), float(y[0])), slope=1, color="0.4", linewidth=0.8)
    axes.set(xlabel=f"observed {name}", ylabel=f"predicted {name}", title="Predictions")
    axes.legend()


def draw_calibration(axes: Any, prediction: Prediction, y: Any, **terms: Any) -> None:
    stated, seen, weight = prediction.calibration(y, **terms)
    axes.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    axes.scatter(stated, seen, s=12 + 150 * torch.sqrt(weight) * prediction.is_classes + 12)
    if prediction.is_classes:
        axes.set(xlabel="confidence", ylabel="share right")
    else:
        axes.set(xlabel="interval", ylabel="share inside")
    axes.set(title="Calibration", xlim=(0, 1.03), ylim=(0, 1.03))
