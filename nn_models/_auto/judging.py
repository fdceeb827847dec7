"""Compares candidates by how they predict the held-out rows.

A density can collapse on values that repeat, and a count has none. So a number is scored by the
probability of a small interval around it, and by the squared error of its predicted mean.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from _grhmc_shared.prediction import mixture, summaries

from .._data.scaling import spread_of
from .._model.likelihoods.mixture import least_noise
from .._result.calibration import Factors, HeldOut
from .targets import are_counts

# An RMSE that is 1% larger counts as much as this many hundredths in each row's log score. Most
# users look at the means first, and likelihoods differ far more in their log scores.
_WEIGHT_OF_MEANS = 4.0
_LEAST_DENSITY = 1e-4  # in units of y's sd, so that one wild row cannot decide
_COVERED = 0.9


class Marks(NamedTuple):
    """The first two are for each row, times its weight. The `scores` are for the user to read."""

    surprises: Tensor
    squares: Tensor
    scores: dict[str, float]

    @property
    def are_finite(self) -> bool:
        return bool((self.surprises + self.squares).square().sum().isfinite())


class Judge:
    """For a y like that of these training rows."""

    def __init__(self, y: Tensor) -> None:
        y = y.double().reshape(len(y), -1)
        self._spread = spread_of(y).nan_to_num(1.0).clamp(min=torch.finfo(torch.float32).tiny)
        noise = torch.stack([least_noise(column) for column in (y / self._spread).T])
        self._reach = math.sqrt(3) * noise * self._spread  # of an interval with that sd
        if are_counts(y[~y.isnan()]):
            self._reach = self._reach.floor() + 0.5

    @torch.no_grad()
    def marks(self, rows: HeldOut, factors: Factors | None = None) -> Marks:
        parts = []
        for part, y, terms in rows:
            each = part.each if factors is None else part.adjusted(factors)
            if mixture.is_classes(each):
                found = _of_classes(each, y)
            else:
                found = self._of_numbers(each, y, terms.get("censored"))
            parts.append(torch.stack([terms.get("weights", y.new_ones(len(y))), *found]))
        weights, *by_row = torch.cat(parts, 1)
        surprises, squares, hits, errors, cells = (v * weights / weights.mean() for v in by_row)
        share, loss = float(hits.sum() / cells.sum()), float(surprises.mean())
        if mixture.is_classes(rows[0][0].each):
            return Marks(surprises, squares, {"log loss": loss, "accuracy": share})
        scores = {"RMSE": float(errors.sum() / cells.sum()) ** 0.5, "log loss": loss}
        return Marks(surprises, squares, scores | {"90% coverage": share})

    def _of_numbers(self, each: object, y: Tensor, censored: Tensor | None) -> list[Tensor]:
        spread, reach = (v.reshape(y.shape[1:]) for v in (self._spread, self._reach))
        codes = torch.zeros_like(y) if censored is None else mixture.by_cell(censored, y)
        low, high = (summaries.shares_below(each, y + side * reach)[1] for side in (-1, 1))
        chances = high.where(codes <= 0, 1.0) - low.where(codes >= 0, 0.0)
        densities = chances.clamp(min=0) * torch.where(codes == 0, spread / (2 * reach), 1.0)
        surprises = spread.log() * (codes == 0) - (densities + _LEAST_DENSITY).log()
        is_exact = ~y.isnan() & (codes == 0)
        errors = (each.mean.mean(0) - y).where(is_exact, 0.0).square()  # type: ignore[attr-defined]
        is_covered = ((low + high - 1).abs() <= _COVERED) & is_exact
        by_cell = surprises.where(~y.isnan(), 0.0), errors / spread**2, is_covered, errors, is_exact
        return [values.double().reshape(len(y), -1).sum(1) for values in by_cell]


def _of_classes(each: object, y: Tensor) -> list[Tensor]:
    known = mixture.known_cells(each, y)
    is_right = (mixture.mean_chances(each).argmax(-1) == y) & known
    hits, cells = (v.double().reshape(len(y), -1).sum(1) for v in (is_right, known))
    none = torch.zeros_like(hits)
    return [-mixture.log_predictive(each, y), none, hits, none, cells]


def ranked(marks: Sequence[Marks], errors: float) -> list[int]:
    """Their places, the best first. Each counts as that many standard `errors` worse than it looks
    beside the first, so chance alone seldom displaces that one."""
    losses = []
    for each in marks:
        # The mean of these is the logarithm of the RMSE, and their spread gives its error.
        mean = each.squares.mean() + torch.finfo(torch.float64).eps
        of_means = (mean.log() + each.squares / mean - 1) / 2
        losses.append(each.surprises + _WEIGHT_OF_MEANS * of_means)
    margins = []
    for own in losses:
        excess = own - losses[0]
        error = excess.std().nan_to_num() / math.sqrt(len(excess))
        margins.append(float(excess.mean() + errors * error))
    return sorted(range(len(marks)), key=margins.__getitem__)
