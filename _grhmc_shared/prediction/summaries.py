"""Quantiles, the distribution function and the CRPS of an equal mixture over the draws.

`each` is as in `mixture`. A row's result never depends on the other rows, unless the distribution
has no distribution function and must be sampled.
"""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from .distributions import Function, cdf_of, rebuilt
from .mixture import is_classes, sample_from

_SAMPLES = 8000  # of a distribution that has no distribution function
_MOST_STEPS = 200  # of a search, enough to halve any range of float64 down to its rounding
_TOLERANCE = 1e-7  # of a quantile's level, relative to the nearer tail
# Evenly spaced, by whether y is a count. The rest would change a mean by a fraction of a percent.
_CRPS_DRAWS = {False: 400, True: 100}
_CRPS_NODES = 24  # of Gauss and Legendre, on each side of y
_CRPS_REACH = 100.0  # typical spreads, beyond which the tails add nothing
_CRPS_COUNTS = (
    96  # the most whole numbers that are summed over; a wider distribution is summed in strides
)
_COUNTS_REACH = 8.0  # sds


def _samples(each: Any) -> Tensor:
    if is_classes(each):
        return each.probs  # type: ignore[no-any-return]
    return sample_from(each, 0, math.ceil(_SAMPLES / each.batch_shape[0]))


def _mixed_cdf(each: Any) -> Function | None:
    own = None if is_classes(each) else cdf_of(each)
    return own and (lambda y: own(y).mean(0))


def _middle_and_spread(each: Any) -> tuple[Tensor, Tensor]:
    """Of a typical draw, so that neither need be finite in all of them."""
    means = each.mean.nan_to_num(0.0, 0.0, 0.0)
    middle = means.median(0).values
    spread = (each.variance + (means - middle).square()).sqrt().median(0).values
    return middle, spread.nan_to_num(1.0, 1.0).clamp(min=1e-100)


@torch.no_grad()
def quantiles(each: Any, levels: tuple[float, ...]) -> Tensor:
    """(rows, ..., levels). For classes, they are of the probabilities."""
    if (cdf := _mixed_cdf(each)) is None:
        ordered = _samples(each).sort(0).values
        return torch.stack([ordered[int(p * len(ordered))] for p in levels], -1)
    middle, spread = _middle_and_spread(each)
    if not _is_positive(each):
        counts = each.support.is_discrete
        return torch.stack([_solve(cdf, counts, p, middle, spread) for p in levels], -1)
    start = middle.log(), (spread / middle).log1p()
    logs = [_solve(lambda u: cdf(u.exp()), False, p, *start) for p in levels]
    return torch.stack(logs, -1).exp()


def _is_positive(each: Any) -> bool:
    return each.support in (constraints.positive, constraints.nonnegative)


def _solve(cdf: Function, counts: bool, level: float, middle: Tensor, spread: Tensor) -> Tensor:
    """By secants in the normal score of the level, kept within what is known to hold the root."""
    goal = NormalDist().inv_cdf(level)
    x, slope = middle + goal * spread, 1 / spread
    low, high = torch.full_like(x, -math.inf), torch.full_like(x, math.inf)
    last: tuple[Tensor, Tensor] | None = None
    for step in range(_MOST_STEPS):
        x = x.floor() if counts else x
        share = cdf(x)
        low, high = torch.where(share < level, x, low), torch.where(share < level, high, x)
        close = (share - level).abs() < _TOLERANCE * min(level, 1 - level)
        done = high - low <= 1 if counts else close | (high - low < 1e-12 * spread)
        if done.all():
            break
        miss = torch.special.ndtri(share) - goal
        slope = slope if last is None else (miss - last[1]) / (x - last[0])
        last, guess = (x, miss), x - miss / slope
        outward = x + torch.where(share < level, 1.0, -1.0) * (spread * 2.0**step + counts)
        safe = torch.where((high - low).isfinite(), (low + high) / 2, outward)
        # Secants can crawl along a flat stretch, so a long search halves on every other step.
        trusted = (guess > low + counts) & (guess < high) & (step < 8 or step % 2 == 0)
        trusted &= (guess - x).abs() < spread * 2.0 ** (step + 2)
        x = torch.where(done, x, torch.where(trusted, guess, safe))
    return high if counts else x


@torch.no_grad()
def shares_below(each: Any, y: Tensor) -> tuple[Tensor, Tensor]:
    """The chance of a value under y, and of one under or equal to it. They differ for counts."""
    if (cdf := _mixed_cdf(each)) is None:
        samples = _samples(each)
        return (samples < y).double().mean(0), (samples <= y).double().mean(0)
    y = y.nan_to_num()
    share = cdf(y)
    return cdf(y.ceil() - 1) if each.support.is_discrete else share, share


@torch.no_grad()
def crps(each: Any, y: Tensor) -> Tensor:
    """The integral of (F(x) - [x >= y])^2 over x, for each element of y."""
    if cdf_of(each) is None:
        ordered = _samples(each).sort(0).values
        ranks = torch.arange(len(ordered), dtype=ordered.dtype).view(-1, *[1] * y.ndim)
        return ((ordered - y).abs() - ordered * ((2 * ranks + 1) / len(ordered) - 1)).mean(0)
    thin = math.ceil(each.batch_shape[0] / _CRPS_DRAWS[each.support.is_discrete])
    each = rebuilt(each, lambda _, values: values[::thin]) if thin > 1 else each
    cdf, (middle, spread) = _mixed_cdf(each), _middle_and_spread(each)
    assert cdf is not None
    if each.support.is_discrete:
        return _crps_of_counts(each, cdf, y, middle, spread)
    # In u = asinh((x - middle) / spread) the tails are short. Beyond them the integrand is 0 or 1.
    reach = math.asinh(_CRPS_REACH)
    bottom = torch.full_like(middle, -reach)
    bottom = bottom.maximum((-middle / spread).asinh()) if _is_positive(each) else bottom
    split = ((y - middle) / spread).asinh().maximum(bottom).clamp(max=reach)
    total = (y - middle - spread * split.sinh()).abs()
    for node, weight in zip(*np.polynomial.legendre.leggauss(_CRPS_NODES), strict=True):
        for end, step in ((bottom, 0.0), (torch.tensor(reach), 1.0)):
            along = (node + 1) / 2  # squared, so that the nodes crowd towards y
            u = split + (end - split) * along**2
            length = weight * along * (end - split).abs() * spread * u.cosh()
            total += length * (cdf(middle + spread * u.sinh()) - step).square()
    return total


def _crps_of_counts(each: Any, cdf: Function, y: Tensor, middle: Tensor, spread: Tensor) -> Tensor:
    first = (middle - _COUNTS_REACH * spread).floor().clamp(min=0)
    stride = ((middle + _COUNTS_REACH * spread - first) / _CRPS_COUNTS).ceil().clamp(min=1)
    total = (first - y).clamp(min=0) + (y - first - _CRPS_COUNTS * stride).clamp(min=0)
    share, narrow = cdf(first - 1), stride == 1
    for number in range(_CRPS_COUNTS):
        start = first + number * stride
        share = share + each.log_prob(start).exp().mean(0)
        if not narrow.all():
            centres = start + ((stride - 1) / 2).floor()
            share = share.where(narrow, cdf(centres.masked_fill(narrow, -1)))
        under = (y - start).clamp(min=0).minimum(stride)
        total += under * share.square() + (stride - under) * (1 - share).square()
    return total
