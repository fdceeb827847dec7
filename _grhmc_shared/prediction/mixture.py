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
