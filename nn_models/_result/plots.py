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
_MOST_LEVELS = 15  # of a category: the commonest, whose names still fit under the axis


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
        """Along the column that matters most, with the others at their usual values."""
        columns = self.record.columns
        codes = columns.codes(x) if columns.levels and columns.spreads else x
        levels = list(columns.levels.values()) or [[]] * x.shape[1]
        column = _most_telling(codes, prediction.mean.reshape(len(x), -1)[:, 0], levels)
        known = codes[:, column][~codes[:, column].isnan()]
        if levels[column]:
            values, counts = known[known >= 0].unique(return_counts=True)
            values = values[counts.argsort(descending=True, stable=True)[:_MOST_LEVELS]].sort()[0]
        elif ((values := known.unique()) != values.round()).any():  # whole numbers may be codes
            values = torch.linspace(float(values[0]), float(values[-1]), 100)
        usual = [_usual(own, bool(names)) for own, names in zip(codes.T, levels, strict=True)]
        grid = torch.stack(usual).repeat(len(values), 1)
        grid[:, column] = values
        offset = None if offset is None else offset.median(0).values.expand(len(grid), -1)
        spread = columns.indicators()(grid) if columns.levels and columns.spreads else grid
        along = self.predict(Inputs(spread), offset)
        parts = [v.reshape(len(grid), -1)[:, 0] for v in (along.mean, along.model_std)]
        parts += [end.reshape(len(grid), -1)[:, 0] for end in along.interval()]
        data = codes[:, column], y.reshape(len(x), -1)[:, 0]
        name = [*columns.levels][column] if columns.levels else f"column {column}"
        if levels[column]:
            _draw_levels(axes, values, levels[column], parts, data)
        else:
            _draw_curve(axes, values, parts, data)
        if columns.kinds.get(name) == "date":  # matplotlib counts days from 1970 too
            axes.xaxis_date()
            axes.tick_params(axis="x", labelrotation=30)
        title = "Band" + " (other columns at usual values)" * (codes.shape[1] > 1)
        axes.set(xlabel=name[:40], ylabel=self.record.target[:40], title=title)
        axes.legend()


def _usual(codes: Tensor, is_category: bool) -> Tensor:
    known = codes[~codes.isnan()]
    return known.mode().values if is_category and len(known) else codes.nanmedian()


def _most_telling(codes: Tensor, mean: Tensor, levels: list[list[str]]) -> int:
    """The column that explains most of the variance of `mean`, by its levels or by a line."""
    shares = []
    for own, names in zip(codes.T, levels, strict=True):
        own, chance = own.nan_to_num(float(own.nanmedian().nan_to_num())), 1 / len(mean)
        if names:
            _, groups, sizes = own.unique(return_inverse=True, return_counts=True)
            own = (torch.bincount(groups, mean.detach()) / sizes)[groups]
            chance *= len(sizes)
        shares.append(torch.corrcoef(torch.stack([mean, own]))[0, 1].nan_to_num() ** 2 - chance)
    return int(torch.stack(shares).argmax())


def _draw_curve(axes: Any, x: Tensor, parts: list[Tensor], data: tuple[Tensor, Tensor]) -> None:
    middle, doubt, low, high = parts
    axes.fill_between(x, low, high, alpha=0.2, color="C0", label="90% interval")
    axes.fill_between(x, middle - doubt, middle + doubt, alpha=0.4, color="C0", label="model's sd")
    axes.plot(x, middle, linewidth=1)
    axes.plot(*data, ".", color="0.3", markersize=3, label="data")


def _draw_levels(
    axes: Any, shown: Tensor, names: list[str], parts: list[Tensor], data: tuple[Tensor, Tensor]
) -> None:
    middle, doubt, low, high = parts
    places, (codes, y) = torch.arange(len(shown)), data
    axes.vlines(places, low, high, alpha=0.3, color="C0", linewidth=8, label="90% interval")
    axes.errorbar(places, middle, doubt, fmt="o", color="C0", label="mean and model's sd")
    rows, at = (codes[:, None] == shown).nonzero().T
    beside = 0.15 + 0.2 * torch.rand(len(rows), generator=torch.Generator().manual_seed(0))
    axes.plot(at + beside, y[rows], ".", color="0.3", markersize=2, label="data")
    labels = [names[int(code)][:15] for code in shown]
    axes.set_xticks(places.tolist(), labels, rotation=40, horizontalalignment="right")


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
