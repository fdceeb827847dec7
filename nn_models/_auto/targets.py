"""What kind of y a table has, and so which likelihood suits it."""

import math
from typing import Any

import torch
from torch import Tensor

from .._data.labels import Labels, looks_like_classes
from .._data.reading import Data
from .._model.likelihoods import standard_name
from .._model.user_likelihood import make_likelihood

NUMBERS = "numbers"  # for a likelihood: y holds no classes, but "auto" is still to choose
_FOR_CLASSES = ("categorical", "bernoulli")
_LUMP = 0.04  # of the rows at one value, where the others are spread over many
_MOST_PILOT_ROWS = 5000
_RIDGES = (0.1, 1.0, 10.0, 100.0, 1000.0)
_SKEW = 0.1  # the mean less the median of the noise, over its sd. It costs 0.5% in RMSE
_STANDARD_ERRORS = 3.0
_FEWEST_ROWS = 50  # that can inform a mixture
_FEWEST_IN_A_LUMP = 10  # rows


def labels_for(likelihood: Any, y: Any) -> Labels:
    """With no network to say how many classes there are, numbers name them as texts do."""
    if likelihood is None:
        return Labels.of(y, looks_like_classes(y))
    return Labels.of(y, isinstance(likelihood, str) and standard_name(likelihood) in _FOR_CLASSES)


def outputs_for(data: Data, likelihood: Any) -> tuple[int, int]:
    """How many the network needs, and how many of them are means or logits."""
    if isinstance(likelihood, str) and standard_name(likelihood) == "categorical":
        return (max(len(data.labels.classes), 2),) * 2
    columns = data.batches[0].y[0].numel()
    return columns * make_likelihood(likelihood, 1).outputs_for_each, columns


def likelihood_for(x: Tensor, y: Tensor) -> str:
    """For numbers. A symmetric heavy tail finds the median, so noise that is skewed or has lumps
    gets a mixture, which finds the mean."""
    step = math.ceil(len(y) / _MOST_PILOT_ROWS)
    x, y = x[::step].double(), y[::step].double().reshape(len(x[::step]), -1)
    known = ~y.isnan().any(1)
    x, y = x[known], y[known]
    if len(y) < _FEWEST_ROWS:
        return "heteroscedastic_t"
    errors = _pilot_errors(x, y)
    skew = (errors.mean(0) - errors.median(0).values).abs() / errors.std(0)
    # For normal noise, the mean less the median has a variance of (pi / 2 - 1) / rows.
    least = max(_SKEW, _STANDARD_ERRORS * math.sqrt((math.pi / 2 - 1) / len(y)))
    return "mixture" if (skew > least).any() or any(map(_has_lumps, y.T)) else "heteroscedastic_t"


def _has_lumps(y: Tensor) -> bool:
    counts = y.unique(return_counts=True)[1]
    return len(counts) > 1 and int(counts.max()) > max(_LUMP * len(y), _FEWEST_IN_A_LUMP)


def _pilot_errors(x: Tensor, y: Tensor) -> Tensor:
    """Those of a ridge regression, each without its own row. With the ramps, it is additive."""
    x, y = x - x.mean(0), y - y.mean(0)
    values, vectors = torch.linalg.eigh(x.T @ x if len(x) > x.shape[1] else x @ x.T)
    values = values.clamp(min=1e-9)
    left = x @ vectors / values.sqrt() if len(x) > x.shape[1] else vectors
    tries = []
    for ridge in _RIDGES:
        kept = left * (values / (values + ridge))
        tries.append((y - kept @ (left.T @ y)) / (1 - (kept * left).sum(1, keepdim=True)))
    return min(tries, key=lambda errors: float(errors.square().sum()))
