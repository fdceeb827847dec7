"""Scores of predictions, summed up part by part so that the rows need not be held together."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_grhmc import TargetError

from ..encoding.rows import Terms
from . import mixture, summaries

_BINS = 10  # of confidence, and of the levels of intervals


class Scorecard:
    def __init__(self, with_crps: bool = True) -> None:
        self._with_crps = with_crps
        self._is_classes = False
        self._rows = self._cells = self._exact_cells = 0.0
        self._log_density = self._squares = self._crps = 0.0
        self._levels = torch.arange(1, _BINS, dtype=torch.float64, device="cpu") / _BINS
        self._inside = torch.zeros_like(self._levels)
        self._bins = self._levels.new_zeros(3, _BINS)  # sums of confidence, hits and labels

    @torch.no_grad()
    def add(self, each: Any, y: Tensor, terms: Terms) -> None:
        """`each` and `y` are as in `mixture`."""
        weights, censored = terms.get("weights", y.new_ones(len(y))), terms.get("censored")
        known = mixture.known_cells(each, y) & mixture.by_cell(weights > 0, y)
        counted, counts = known.reshape(len(y), -1).any(1), mixture.by_cell(weights, y)[known]
        self._rows += float(weights[counted].sum())
        self._cells += float(counts.sum())
        log_densities = mixture.log_predictive(each, y, censored)
        self._log_density += float((weights * log_densities)[counted].sum())
        self._is_classes = mixture.is_classes(each)
        if self._is_classes:
            confidence, guess = (v[known] for v in mixture.mean_chances(each).max(-1))
            sums = counts * torch.stack([confidence, guess == y[known], torch.ones_like(counts)])
            self._bins.index_add_(1, (confidence * _BINS).long().clamp(max=_BINS - 1), sums)
            return
        codes = (
            torch.zeros_like(counts) if censored is None else mixture.by_cell(censored, y)[known]
        )
        exact = counts * (codes == 0)
        self._exact_cells += float(exact.sum())
        self._squares += float(exact @ (each.mean.mean(0) - y)[known].square())
        if self._with_crps:
            self._crps += float(exact @ summaries.crps(each, y.nan_to_num())[known])
        # A count or a bound takes up a range of the distribution function, and is spread evenly
        # over it (Czado, Gneiting and Held, 2009). So a right model is calibrated for those too.
        low, high = (share[known] for share in summaries.shares_below(each, y))
        low, high = low.where(codes >= 0, 0.0)[:, None], high.where(codes <= 0, 1.0)[:, None]
        first, last = (1 - self._levels) / 2, (1 + self._levels) / 2
        overlap = (high.minimum(last) - low.maximum(first)).clamp(min=0.0) / (high - low)
        self._inside += counts @ torch.where(high > low, overlap, (first <= low) & (low <= last))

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
            exact = self._exact_cells or math.nan
            scores = {"rmse": (self._squares / exact) ** 0.5, "coverage": float(seen[-1])}
            scores["crps"] = self._crps / exact
        scores["log_density"] = self._log_density / self._rows
        scores["calibration_error"] = float((weight * (stated - seen).abs()).sum())
        return scores
