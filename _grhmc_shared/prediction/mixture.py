"""What an equal mixture over the draws says of some rows.

`each` is a distribution with the batch shape (draws, rows, ...). A missing y is NaN, or for classes
also `IGNORED`, and counts for nothing.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from torch_grhmc import TargetError

from .gathered import GatheredClasses
from .tails import NODES, with_censoring

IGNORED = -100  # as in torch's cross_entropy


def is_classes(each: Any) -> bool:
    return isinstance(each, dist.Categorical | dist.Bernoulli | GatheredClasses)


def known_cells(each: Any, y: Tensor) -> Tensor:
    return ~y.isnan() & (y != IGNORED) if is_classes(each) else ~y.isnan()


def by_cell(term: Tensor, y: Tensor) -> Tensor:
    """A term, which has a value for each row or for each element of y, in the shape of y."""
    if term.numel() not in (len(y), y.numel()):
        raise TargetError(
            f"An offset or a code of censoring has {term[0].numel()} values for each row, but y "
            f"has {y[0].numel()}. Give one for each row, or one for each element of y."
        )
    return term.reshape(len(y), -1).expand(-1, y[0].numel()).reshape(y.shape)


def log_density_of(each: Any, y: Tensor, censored: Tensor | None = None) -> Tensor:
    """(draws, rows), summed over each row's elements."""
    known, is_torchs = known_cells(each, y), isinstance(each, dist.Distribution | GatheredClasses)
    y = y.where(known, 0.0) if is_torchs else y
    if censored is None:
        values = each.log_prob(y)
    else:
        codes = by_cell(censored, y)
        values = with_censoring(lambda: each.log_prob(y), each, y, codes, 2 * NODES)
    if isinstance(each, dist.LogNormal | dist.Gamma):
        certain = torch.zeros_like(known) if censored is None else codes > 0
        values = values.where(y > 0, certain.double().log())
    values = values.where(known, 0.0) if is_torchs and not known.all() else values
    return values.reshape(*values.shape[:2], -1).sum(2)  # type: ignore[no-any-return]


def log_predictive(each: Any, y: Tensor, censored: Tensor | None = None) -> Tensor:
    values = log_density_of(each, y, censored)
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


def mean_chances(each: Any) -> Tensor:
    return each.mean_chances if isinstance(each, GatheredClasses) else class_chances(each).mean(0)


def entropy(chances: Tensor) -> Tensor:
    return torch.special.entr(chances).sum(-1).double()  # type: ignore[no-any-return]


def mean_entropy(each: Any) -> Tensor:
    """Of the draws' own chances."""
    if isinstance(each, GatheredClasses):
        return each.mean_entropy()
    return entropy(class_chances(each)).mean(0)


def moments(each: Any) -> tuple[Tensor, Tensor]:
    """The mean, and along a last axis the variances that come from the model and from the noise."""
    if isinstance(each, GatheredClasses):
        mean, between = each.mean_chances, each.spread()
        return mean, torch.stack([between, (mean * (1 - mean) - between).clamp(min=0)], -1).double()
    means, variances = means_and_variances(each)
    return means.mean(0), torch.stack([means.var(0, correction=0), variances.mean(0)], -1)


def average(by_draw: Tensor) -> Tensor:
    """For code that is exported. ONNX names a value after its operation, so `mean` would take the
    name that users give to an output."""
    return by_draw.sum(0) / len(by_draw)
