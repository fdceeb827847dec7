"""The figure of a fitted network."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from _grhmc_shared.prediction import Prediction, figures
from _grhmc_shared.prediction.mixture import IGNORED

from .._data.batches import Batch
from .._data.inputs import Inputs
from .record import Record

_MOST_ROWS = 1000  # more would only blot the figure


@dataclasses.dataclass
class Overview:
    predict: Callable[[Inputs, Tensor | None], Prediction]  # from rows and their offset
    monitored: dict[str, Tensor]
    record: Record
    rows_interact: bool  # so that the network can take no other rows than all of x

    def draw(self, rows: Batch) -> Any:
        step = 1 if self.rows_interact else math.ceil(rows.rows / _MOST_ROWS)
        x, y, _, given = rows.take(slice(None, None, step))
        terms, record = dict(given), self.record
        prediction = self.predict(x, offset := terms.pop("offset", None))
        figure, (top, bottom) = figures.subplots(2, 3, figsize=(13, 7.5))
        if prediction.is_classes:
            _draw_confusion(top[0], prediction, y, record.classes)
        else:
            figures.draw_predictions(
                top[0], prediction, y, record.target[:40], terms.get("censored")
            )
        if x.table is not None and not self.rows_interact and not prediction.is_classes:
            self._draw_band(top[1], x.table, y, prediction, offset)
        else:
            _draw_doubt(top[1], prediction)
        figures.draw_calibration(top[2], prediction, y, **terms)
        self._draw_traces(bottom)
        return figures.keep_text_literal(figure)

    def _draw_traces(self, row: Any) -> None:
        outputs, sigma = self.monitored["prediction"], self.monitored.get("sigma")
        traces = [
            ("last row's output", outputs[..., -1]) if sigma is None else ("sigma", sigma),
            ("log density", self.monitored["log_density"]),
            ("first row's output", outputs),
        ]
        for axes, (title, draws) in zip(row, traces, strict=True):
            axes.plot(draws.reshape(*draws.shape[:2], -1)[:8, :, 0].T, linewidth=0.6, alpha=0.8)
            axes.set(title=f"Trace: {title}", xlabel="draw (one colour for each chain)")

    def _draw_band(
        self, axes: Any, x: Tensor, y: Tensor, prediction: Prediction, offset: Tensor | None
    ) -> None:
        """Along the column that matters most, with the others at their medians."""
        mean = prediction.mean.reshape(len(x), -1)[:, 0]
        filled = x.where(~x.isnan(), x.nanmedian(0).values)
        column = int(
            torch.corrcoef(torch.column_stack([mean, filled]).T)[0, 1:].abs().nan_to_num().argmax()
        )
        values = filled[:, column].unique()
        if (values != values.round()).any():  # whole numbers may be codes, with none between them
            values = torch.linspace(float(values[0]), float(values[-1]), 100)
        grid = filled.median(0).values.repeat(len(values), 1)
        grid[:, column] = values
        offset = None if offset is None else offset.median(0).values.expand(len(grid), -1)
        along = self.predict(Inputs(grid), offset)
        middle, doubt, low, high = (
            values.reshape(len(grid), -1)[:, 0]
            for values in (along.mean, along.model_std, *along.interval())
        )
        axes.fill_between(grid[:, column], low, high, alpha=0.2, color="C0", label="90% interval")
        band = middle - doubt, middle + doubt
        axes.fill_between(grid[:, column], *band, alpha=0.4, color="C0", label="model's sd")
        axes.plot(grid[:, column], middle, linewidth=1)
        axes.plot(
            x[:, column], y.reshape(len(x), -1)[:, 0], ".", color="0.3", markersize=3, label="data"
        )
        names = self.record.columns.names
        title = "Band" + " (other columns at their medians)" * (x.shape[1] > 1)
        axes.set(xlabel=names[column][:40] if names else f"column {column}", title=title)
        axes.set_ylabel(self.record.target[:40])
        axes.legend()


def _draw_doubt(axes: Any, prediction: Prediction) -> None:
    noise, model = (
        v.reshape(len(v), -1).amax(1) for v in (prediction.noise_std, prediction.model_std)
    )
    axes.plot(noise, model, ".", markersize=4)
    axes.set(xlabel="sd from noise", ylabel="sd from the model", title="Uncertainty of each row")


def _draw_confusion(axes: Any, prediction: Prediction, y: Tensor, classes: list[str]) -> None:
    y = y.flatten()
    known = (y != IGNORED) & ~y.isnan()
    chances, y = prediction.mean.reshape(len(y), -1)[known], y[known]
    binary = chances.numel() == y.numel()
    guess = (chances > 0.5).long() if binary else chances.argmax(1)
    # Only the classes that occur: a vocabulary has too many for a table.
    seen, (row, column) = torch.stack([y.long(), guess.flatten()]).unique(return_inverse=True)
    count = len(seen)
    pairs = row * count + column
    table = pairs.bincount(minlength=count**2).reshape(count, count)
    axes.imshow(table.numpy(), cmap="Blues", vmax=1.6 * float(table.max()), aspect="auto")
    if count <= 20:
        labels = [classes[n][:15] if n < len(classes) else n for n in seen.tolist()]
        axes.set_xticks(range(count), labels)
        axes.set_yticks(range(count), labels)
        for row, column in table.nonzero().tolist():
            axes.text(column, row, int(table[row, column]), ha="center", va="center", fontsize=9)
    axes.set(xlabel="predicted", ylabel="observed", title="Classes")
