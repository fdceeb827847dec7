"""What kind of y a table has, and so which likelihoods could describe it."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from _grhmc_shared.encoding.labels import Labels, looks_like_classes
from _grhmc_shared.prediction.mixture import by_cell

from .._data.batches import Batch
from .._data.reading import Data
from .._model.likelihoods import standard_name
from .._model.user_likelihood import make_likelihood, outputs_taken

NUMBERS = "numbers"  # for a likelihood: y holds no classes, but "auto" is still to choose
FLEXIBLE = ("heteroscedastic_t", "mixture")
_SCALED = "scaled_mixture"
_FOR_CLASSES = ("categorical", "bernoulli")
# A value is a lump if this share of the rows have it, and at least so many. A network can then
# shrink a plain density onto it without end, which a short trial does not show.
_LUMP_SHARE, _FEWEST_IN_A_LUMP = 0.04, 10
_LARGE_COUNT = 30  # from which a negative binomial is nearly a gamma, and only slower


def labels_for(likelihood: Any, terms: Collection[str], y: Any) -> Labels:
    """With no network to say how many classes there are, numbers name them as texts do."""
    if likelihood is None and ("offset" in terms or "censored" in terms):
        return Labels.of(y)  # a few whole numbers are then counts
    if likelihood is None:
        return Labels.of(y, looks_like_classes(y))
    return Labels.of(y, isinstance(likelihood, str) and standard_name(likelihood) in _FOR_CLASSES)


def is_open(likelihood: Any) -> bool:
    """Whether the user has left the choice to "auto"."""
    return likelihood is None or (isinstance(likelihood, str) and likelihood == NUMBERS)


def usual_likelihood(data: Data, asked: Any) -> Any:
    """The one to take if the rows are not looked at."""
    if not is_open(asked):
        return asked
    if not data.labels.classes:
        return "heteroscedastic_t"
    return "bernoulli" if "offset" in data.batches[0].terms else "categorical"


def outputs_for(data: Data, likelihood: Any) -> tuple[int, int]:
    """How many the network needs, and how many of them are means or logits."""
    if isinstance(likelihood, str) and standard_name(likelihood) == "categorical":
        return (max(len(data.labels.classes), 2),) * 2
    columns = data.batches[0].y[0].numel()
    if callable(likelihood):
        return outputs_taken(likelihood, data.batches[0].y), columns
    return columns * make_likelihood(likelihood, 1).outputs_for_each, columns


def likelihoods_for(rows: Batch) -> list[str]:
    """Those whose support holds all of a numeric y. The first is taken unless another is better."""
    y = rows.y.double().reshape(rows.rows, -1)
    codes = by_cell(rows.terms.get("censored", torch.zeros(rows.rows)), y)
    y = y.masked_fill((codes > 0) & (y == 0), torch.nan)  # such a bound suits any of them
    known, has_offset = y[~y.isnan()], "offset" in rows.terms
    for_counts = ["negative_binomial"] * (are_counts(known) and bool((known < _LARGE_COUNT).any()))
    for_amounts = ["lognormal", "gamma"] * bool((known > 0).all())
    if (codes > 0).any() and (for_amounts or for_counts):  # lifetimes, which cannot be negative
        return for_amounts + for_counts
    names = [*FLEXIBLE, *for_amounts]
    if any(map(_has_lumps, y.masked_fill(codes != 0, torch.nan).T)):
        names = ["mixture"]
    if not has_offset:
        return names + for_counts
    # An offset is a log exposure for a log link, and a baseline for the rest. A wrong baseline
    # does little harm to a score, so it must be the one to show that it is better.
    for_exposure = for_counts + ([name for name in names if name in for_amounts] or [_SCALED])
    for_baseline = [name for name in names if name not in for_amounts]
    return for_exposure + for_baseline if (known >= 0).all() else for_baseline + for_exposure


def are_counts(y: Tensor) -> bool:
    return bool((y >= 0).all() and (y % 1 == 0).all())


def _has_lumps(y: Tensor) -> bool:
    counts = y[~y.isnan()].unique(return_counts=True)[1]
    return len(counts) > 1 and int(counts.max()) > max(_LUMP_SHARE * len(y), _FEWEST_IN_A_LUMP)
