"""What kind of y a table has, and so which likelihood suits it."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from _grhmc_shared.encoding.labels import Labels, looks_like_classes
from _grhmc_shared.encoding.rows import counted
from _grhmc_shared.prediction.laws import cdf_of

from .._data.batches import Batch
from .._data.reading import Data
from .._model.likelihoods import standard_name
from .._model.user_likelihood import make_likelihood, outputs_taken

NUMBERS = "numbers"  # for a likelihood: y holds no classes, but "auto" is still to choose
_FOR_CLASSES = ("categorical", "bernoulli")
_LUMP = 0.04  # of the rows at one value, where the others are spread over many
_MOST_PILOT_ROWS = 5000
_RIDGES = (0.1, 1.0, 10.0, 100.0, 1000.0)
_SKEW = 0.1  # the mean less the median of the noise, over its sd. It costs 0.5% in RMSE
_STANDARD_ERRORS = 3.0
_FEWEST_ROWS = 50  # that can inform a mixture
_FEWEST_IN_A_LUMP = 10  # rows
_SHAPES = (0.03, 1000.0, 40)  # the least and the most that are tried for a law, and how many
_SMALL_COUNT = 30  # a median, above which whole numbers may as well be amounts
_LEAST_DISPERSION = 0.8  # variance over mean. A Poisson's is 1, and neither law can have less
# A law of one shape is taken only if its distribution function is off by no more than this, and
# what chance gives at the 1% level of Kolmogorov's test. Otherwise a more flexible one does better.
_MISFIT, _CHANCE = 0.015, 1.63
_LEAST_GAIN = 0.15  # in each row's log density, by taking logarithms
# It is also taken if effects multiply: y's errors then fall to this share by taking logarithms.
# Where those vary by less than `_LEAST_SPREAD`, neither is taken. A network can then learn a
# product as well as a sum, and its errors become so small that one odd row needs a heavier tail.
_MULTIPLIES, _LEAST_SPREAD = 0.97, 0.1


def labels_for(likelihood: Any, terms: Collection[str], y: Any) -> Labels:
    """With no network to say how many classes there are, numbers name them as texts do."""
    if likelihood is None and ("offset" in terms or "censored" in terms):
        return Labels.of(y)  # a few whole numbers are then counts
    if likelihood is None:
        return Labels.of(y, looks_like_classes(y))
    return Labels.of(y, isinstance(likelihood, str) and standard_name(likelihood) in _FOR_CLASSES)


def outputs_for(data: Data, likelihood: Any) -> tuple[int, int]:
    """How many the network needs, and how many of them are means or logits."""
    if isinstance(likelihood, str) and standard_name(likelihood) == "categorical":
        return (max(len(data.labels.classes), 2),) * 2
    columns = data.batches[0].y[0].numel()
    if callable(likelihood):
        return outputs_taken(likelihood, data.batches[0].y), columns
    return columns * make_likelihood(likelihood, 1).outputs_for_each, columns


def likelihood_for(rows: Batch, width: int) -> str:
    """For numbers, from the first `width` inputs. Counts and amounts get a law of their own if it
    fits. A symmetric heavy tail finds the median, so other noise that is skewed or has lumps gets
    a mixture, which finds the mean."""
    every = rows.y.double().reshape(rows.rows, -1)
    places = torch.arange(rows.rows)[counted(rows.terms.get("weights"))]
    codes = rows.terms.get("censored", torch.zeros(rows.rows)).reshape(rows.rows, -1)
    places = places[~(every.isnan().any(1) | codes.any(1))[places]]
    some = rows.take(places[:: math.ceil(len(places) / _MOST_PILOT_ROWS) or 1])
    # An offset or censoring says that y is a count or a lifetime, if it can be.
    is_told, known = bool(rows.terms.keys() - {"weights"}), every[~every.isnan()]
    are_counts = bool((known >= 0).all() and (known % 1 == 0).all())
    is_small = are_counts and bool(known.min() == 0 or known.median() <= _SMALL_COUNT)
    if "offset" in rows.terms and is_small:
        return "negative_binomial"
    if some.rows < (2 if is_told else _FEWEST_ROWS):
        return "heteroscedastic_t"
    y = some.y.double().reshape(some.rows, -1)
    offset = some.terms.get("offset", torch.zeros(some.rows)).reshape(some.rows, -1)
    pilot = _Pilot(some.x.tensors[0][:, :width].double())
    errors = pilot.errors(y - offset)
    if is_small and _fit_as_counts(y, errors, is_told):
        return "negative_binomial"
    has_lumps = any(map(_has_lumps, y.T))
    are_amounts = (known > 0).all() and (is_told or not has_lumps)
    if are_amounts and (
        name := _law_of_amounts(y, pilot.errors(y.log() - offset), errors, is_told)
    ):
        return name
    skew = (errors.mean(0) - errors.median(0).values).abs() / errors.std(0)
    # For normal noise, the mean less the median has a variance of (pi / 2 - 1) / rows.
    least = max(_SKEW, _STANDARD_ERRORS * math.sqrt((math.pi / 2 - 1) / len(y)))
    return "mixture" if (skew > least).any() or has_lumps else "heteroscedastic_t"


def _shapes() -> Tensor:
    least, most, count = _SHAPES
    return torch.logspace(math.log10(least), math.log10(most), count, dtype=torch.float64)


def _fits(each: Any, y: Tensor, tolerance: float) -> bool:
    """`each` has the batch shape (1, *y.shape)."""
    shares, ranks = cdf_of(each)(y)[0], []  # type: ignore[misc]
    for column in y.T:
        ranks.append(torch.searchsorted(column.sort().values, column.contiguous(), right=True))
    gap = (shares - torch.stack(ranks, 1) / len(y)).abs().max()
    return bool(gap < tolerance + _CHANCE / math.sqrt(len(y)))


def _fit_as_counts(y: Tensor, errors: Tensor, is_told: bool) -> bool:
    """Rows with other means only add to the dispersion, so one law for all nearly fits too."""
    mean = y.mean(0)
    if not (errors.var(0) > _LEAST_DISPERSION * mean).all():
        return False

    def law(shape: Tensor) -> Any:
        return dist.NegativeBinomial(shape, logits=(mean / shape).log().expand(-1, len(y), -1))

    best = _shapes()[law(_shapes()[:, None, None]).log_prob(y).sum(1).argmax(0)]
    return is_told or _fits(law(best[None, None]), y, 3 * _MISFIT)


def _law_of_amounts(y: Tensor, log_errors: Tensor, errors: Tensor, is_told: bool) -> str:
    """By the ratios of y to the pilot's fit to its logarithm. Empty if neither law suits."""
    ratios, laws = log_errors.exp(), dict[str, Any]()
    if not ((log_errors.std(0) > 0).all() and ratios.isfinite().all() and ratios.all()):
        return ""
    laws["lognormal"] = dist.LogNormal(log_errors.mean(0), log_errors.std(0))
    shapes = _shapes()[:, None, None]
    best = _shapes()[dist.Gamma(shapes, shapes / ratios.mean(0)).log_prob(ratios).sum(1).argmax(0)]
    laws["gamma"] = dist.Gamma(best, best / ratios.mean(0))
    name = max(laws, key=lambda name: float(laws[name].log_prob(ratios).mean()))
    level = (laws[name].log_prob(ratios) + log_errors - y.log()).mean()
    plain = -(2 * math.pi * math.e * errors.var(0)).log().mean() / 2
    if is_told:
        return name if level > plain - _LEAST_GAIN else ""
    fits = _fits(laws[name].expand((1, *y.shape)), ratios, _MISFIT)
    means = y / ratios * (y.sum(0) / (y / ratios).sum(0))
    multiplies = ((y - means).std(0) < _MULTIPLIES * errors.std(0)).all()
    is_noisy = (log_errors.std(0) > _LEAST_SPREAD).all()
    return name if is_noisy and (fits or multiplies) and level > plain + _LEAST_GAIN else ""


def _has_lumps(y: Tensor) -> bool:
    counts = y.unique(return_counts=True)[1]
    return len(counts) > 1 and int(counts.max()) > max(_LUMP * len(y), _FEWEST_IN_A_LUMP)


class _Pilot:
    """A ridge regression. With the ramps, it is additive."""

    def __init__(self, x: Tensor) -> None:
        x, is_tall = x - x.mean(0), len(x) > x.shape[1]
        values, vectors = torch.linalg.eigh(x.T @ x if is_tall else x @ x.T)
        self._values = values.clamp(min=1e-9)
        self._left = x @ vectors / self._values.sqrt() if is_tall else vectors

    def errors(self, y: Tensor) -> Tensor:
        """Each without its own row."""
        y, left, tries = y - y.mean(0), self._left, []
        for ridge in _RIDGES:
            kept = left * (self._values / (self._values + ridge))
            tries.append((y - kept @ (left.T @ y)) / (1 - (kept * left).sum(1, keepdim=True)))
        return min(tries, key=lambda errors: float(errors.square().sum()))
