"""Scores of predictions, summed up part by part so that the rows need not be held together."""

from typing import Any

import torch
from torch import Tensor

from torch_grhmc import TargetError

from . import mixture, summaries

_BINS = 10  # of confidence, and of the levels of intervals


class Scorecard:
    def __init__(self, with_crps: bool = True) -> None:
        self._with_crps = with_crps
        self._is_classes = False
        self._rows = self._cells = self._log_density = self._squares = self._crps = 0.0
        self._levels = torch.arange(1, _BINS, dtype=torch.float64, device="cpu") / _BINS
        self._inside = torch.zeros_like(self._levels)
        self._bins = self._levels.new_zeros(3, _BINS)  # sums of confidence, hits and labels

    @torch.no_grad()
    def add(self, each: Any, y: Tensor) -> None:
        """`each` and `y` are as in `mixture`."""
        known = mixture.known_cells(each, y)
        counted = known.reshape(len(y), -1).any(1)
        self._rows += float(counted.sum())
        self._cells += float(known.sum())
        self._log_density += float(mixture.log_predictive(each, y)[counted].sum())
        self._is_classes = mixture.is_classes(each)
        if self._is_classes:
            confidence, guess = (v[known] for v in mixture.class_chances(each).mean(0).max(-1))
            sums = torch.stack([confidence, guess == y[known], torch.ones_like(confidence)])
            self._bins.index_add_(1, (confidence * _BINS).long().clamp(max=_BINS - 1), sums)
            return
        self._squares += float((each.mean.mean(0) - y)[known].square().sum())
        if self._with_crps:
            self._crps += float(summaries.crps(each, y.nan_to_num())[known].sum())
        # A count takes up a range of the distribution function, and is spread evenly over it
        # (Czado, Gneiting and Held, 2009). So a right model is calibrated for counts too.
        low, high = (share[known][:, None] for share in summaries.shares_below(each, y))
        first, last = (1 - self._levels) / 2, (1 + self._levels) / 2
        overlap = (high.minimum(last) - low.maximum(first)).clamp(min=0.0) / (high - low)
        self._inside += torch.where(high > low, overlap, (first <= low) & (low <= last)).sum(0)

    def calibration(self) -> tuple[Tensor, Tensor, Tensor]:
        if not self._cells:
            raise TargetError("Every value of y is missing or ignored, so none can be scored.")
        if self._is_classes:
            confidence, hits, labels = self._bins[:, self._bins[2] > 0]
            return confidence / labels, hits / labels, labels / self._cells
        weight = torch.full_like(self._levels, 1 / len(self._levels))
        return self._levels, self._inside / self._cells, weight

    def scores(self) -> dict[str, float]:
        stated, seen, weight = self.calibration()
        if self._is_classes:
            scores = {"accuracy": float(self._bins[1].sum()) / self._cells}
        else:
            scores = {"rmse": (self._squares / self._cells) ** 0.5, "coverage": float(seen[-1])}
            scores["crps"] = self._crps / self._cells
        scores["log_density"] = self._log_density / self._rows
        scores["calibration_error"] = float((weight * (stated - seen).abs()).sum())
        return scores
