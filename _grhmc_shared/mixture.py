"""What an equal mixture over the draws says of some rows.

`each` is a distribution with the batch shape (draws, rows, ...). A missing y is NaN, or for classes
also `IGNORED`, and counts for nothing.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

IGNORED = -100  # as in torch's cross_entropy
_SAMPLES = 8000  # for the quantiles of a mixture that has no distribution function
_HALVINGS = 24  # of the range of the draws' own quantiles: to float32's precision


def is_classes(each: Any) -> bool:
    return isinstance(each, dist.Categorical | dist.Bernoulli)


def known_cells(each: Any, y: Tensor) -> Tensor:
    return ~y.isnan() & (y != IGNORED) if is_classes(each) else ~y.isnan()


def log_density_of(each: Any, y: Tensor) -> Tensor:
    """(draws, rows), summed over each row's elements."""
    known = known_cells(each, y)
    if known.all() or not isinstance(each, dist.Distribution):
        values = each.log_prob(y)
    else:
        values = each.log_prob(y.where(known, 0.0)).where(known, 0.0)
    return values.reshape(*values.shape[:2], -1).sum(2)  # type: ignore[no-any-return]


def log_predictive(each: Any, y: Tensor) -> Tensor:
    values = log_density_of(each, y)
    return values.logsumexp(0) - math.log(len(values))


def sample_from(each: Any, seed: int, count: int = 1) -> Tensor:
    """(count * draws, rows, ...), with the global generator left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return each.sample([count]).flatten(0, 1)  # type: ignore[no-any-return]


def means_and_variances(each: Any) -> tuple[Tensor, Tensor]:
    """For each draw. For classes, they are those of each class's indicator."""
    if is_classes(each):
        return each.probs, each.probs * (1 - each.probs)
    return each.mean, each.variance


def class_chances(each: Any) -> Tensor:
    binary = isinstance(each, dist.Bernoulli)
    return torch.stack([1 - each.probs, each.probs], -1) if binary else each.probs  # type: ignore[no-any-return]


def _samples(each: Any) -> Tensor:
    if is_classes(each):
        return each.probs  # type: ignore[no-any-return]
    return sample_from(each, 0, math.ceil(_SAMPLES / each.batch_shape[0]))


def quantiles(each: Any, levels: tuple[float, ...]) -> Tensor:
    """(rows, ..., levels). For classes, they are of the probabilities."""
    if not isinstance(each, dist.Normal):
        ordered = _samples(each).sort(0).values
        return torch.stack([ordered[int(p * len(ordered))] for p in levels], -1)
    found = []
    for level in levels:
        low, high = each.icdf(each.loc.new_tensor(level)).aminmax(dim=0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            under = each.cdf(middle).mean(0) < level
            low, high = torch.where(under, middle, low), torch.where(under, high, middle)
        found.append((low + high) / 2)
    return torch.stack(found, -1)


def shares_below(each: Any, y: Tensor) -> tuple[Tensor, Tensor]:
    """The chance of a value under y, and of one under or equal to it. They differ for counts."""
    if isinstance(each, dist.Normal):
        share = each.cdf(y.nan_to_num()).mean(0)
        return share, share
    samples = _samples(each)
    return (samples < y).double().mean(0), (samples <= y).double().mean(0)
