"""Estimates the metric from a window's draws and gradients, each (rows, size) in float64."""

import dataclasses
import math

import torch
from torch import Tensor

RANK = 16  # of the low-rank metric, which then costs about as much as the rest of a step
_AGREEMENT = 2.5  # chains agree if no coordinate's means are more standard deviations apart
_MOST_ROWS = 400  # for a fit in the span of the draws
_POWER_ITERATIONS = 12  # the widest direction is wanted only to within a tenth
# The least variance of the gradient, in units of the draws' precision, by whether there are walls.
# It is at least 1 in equilibrium on a smooth density. But it is 0 along a flat or linear stretch,
# and gradients do not see jumps and walls.
_FLOOR = {False: 1e-4, True: 0.25}
_CONFINED = 1 / 800  # of the distance that a free value travels; few are that slow by chance
_BULK = 0.8  # a quantile of the gradients that those next to a wall do not reach
_OUTLIER = 4  # times that: five standard deviations, were they normal
_RIDGE = 1e-5  # added to both covariances, so that they can be inverted
_FEW_DRAWS_RIDGE = 0.1  # with no more draws than dimensions, where most directions are unseen


@dataclasses.dataclass(frozen=True)
class Metric:
    """See `_dynamics.metric`. With `basis` (rank, size) orthonormal, M = I + B' diag(stretch) B."""

    scale: Tensor
    basis: Tensor
    stretch: Tensor

    @classmethod
    def diagonal(cls, scale: Tensor) -> "Metric":
        return cls(scale, scale.new_zeros(0, len(scale)), scale.new_zeros(0))

    def mix(self, rows: Tensor, power: int = 1) -> Tensor:
        return rows + ((rows @ self.basis.T) * ((1 + self.stretch) ** power - 1)) @ self.basis

    def standardise(self, offsets: Tensor) -> Tensor:
        return self.mix(offsets / self.scale, -1)

    def condition(self, draws: Tensor, gradients: Tensor) -> float:
        """The longest time scale over the shortest, to which the cost of a draw is proportional."""
        return widest(self.standardise(draws)) * widest(self.mix(gradients * self.scale))


def agreeing_groups(draws: Tensor) -> list[Tensor]:
    """Partition the chains of `draws` (chains, rows, size). A network's sit in different modes."""
    variances = draws.var(1).sort(0).values  # `median` along an axis has no deterministic kernel
    deviation = variances[(len(draws) - 1) // 2].sqrt().clamp(min=1e-300)
    means = draws.mean(1) / deviation
    groups, left = [], torch.arange(len(draws), device=draws.device)
    while len(left):
        close = (means[left] - means[left[0]]).abs().amax(1) < _AGREEMENT
        close[0] = True
        groups.append(left[close])
        left = left[~close]
    return groups


def widest(rows: Tensor) -> float:
    """The largest standard deviation along any direction, less the inflation from few rows."""
    centred = rows - rows.mean(0)
    direction = centred[centred.square().sum(1).argmax()]
    for _ in range(_POWER_ITERATIONS):
        direction = centred.T @ (centred @ direction)
        direction = direction / direction.norm().clamp(min=1e-300)
    total = float(centred.square().sum()) / len(rows)
    top = float((centred @ direction).square().mean()) - total / len(rows)
    return math.sqrt(max(top, total / rows.shape[1], 1e-300))


def diagonal_scale(kind: str, draws: Tensor, gradients: Tensor, walls: bool) -> Tensor:
    """ISG, the standard deviation, or (any other `kind`) the geometric mean of the two."""
    variance = draws.var(0)
    if kind == "variance":
        return variance.sqrt()
    if kind == "isg":
        return (gradients.square().mean(0) + _FLOOR[walls] / variance).rsqrt()
    return (variance / (gradients.var(0) + _FLOOR[walls] / variance)).pow(0.25)


def allow_for_time(scale: Tensor, old: Tensor, draws: Tensor, time: float) -> Tensor:
    """Shrink from the `old` scale only as far as a window of this `time` could show a width.

    In a short time t a free value has the variance t^2 / 12, which shows its speed and not its
    width. Only one that turns, and stays far closer than that, is plainly confined. `draws` is
    (chains, rows, size).
    """
    moves = draws.diff(dim=1)
    turned = ((moves > 0).any(1) & (moves < 0).any(1)).any(0)
    trusted = (scale >= old) | (turned & (scale < _CONFINED * time * old))
    return torch.where(trusted, scale, old * (scale / old) ** min(time**2 / 12, 1.0))


def by_tensor(values: Tensor, sizes: list[int]) -> Tensor:
    """(..., size), with each element replaced by the mean over its parameter tensor."""
    parts = values.split(sizes, -1)
    return torch.cat([part.mean(-1, keepdim=True).expand_as(part) for part in parts], -1)


def mean_squares(values: Tensor, axis: int) -> Tensor:
    """With no copy of `values`, which for a large network is most of a run's memory."""
    return torch.linalg.vector_norm(values, dim=axis).square_().div_(values.shape[axis])  # type: ignore[no-any-return]


def layer_scale(
    draws: Tensor, gradients: Tensor, walls: bool, sizes: list[int], stiffness: Tensor | float
) -> Tensor:
    """ISG, with one scale for each parameter tensor, but for a known relative `stiffness`."""
    squares = by_tensor(mean_squares(gradients, 0).div_(stiffness**2), sizes)
    variance = by_tensor(draws.var(0).mul_(stiffness**2), sizes)
    return squares.add_(_FLOOR[walls] / variance).rsqrt_().div_(stiffness)


def tame(gradients: Tensor) -> Tensor:
    """Clip outliers: next to a wall a gradient, such as 1/x, can have infinite variance."""
    limit = _OUTLIER * gradients.abs().kthvalue(math.ceil(_BULK * len(gradients)), 0).values
    return gradients.clamp(-limit, limit)


def _power(matrix: Tensor, exponent: float, floor: float = 0.0) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * (values.clamp(min=0.0) + floor).pow(exponent)) @ vectors.T  # type: ignore[no-any-return]


def correlated(scale: Tensor, draws: Tensor, gradients: Tensor, walls: bool, rank: int) -> Metric:
    """The geometric mean of the draws' covariance and the inverse of the gradients'.

    It is exact for a Gaussian once the draws span the space, however badly they have mixed. Only
    the `rank` directions that differ most from the diagonal metric `scale` are kept.
    """
    size = len(scale)
    span = None
    x, g = (draws - draws.mean(0)) / scale, (gradients - gradients.mean(0)) * scale
    ridge = _RIDGE + _FEW_DRAWS_RIDGE * min(size / len(x), 1.0) ** 2
    if size > 2 * _MOST_ROWS and rank < size:
        x, g = (rows[:: math.ceil(len(x) / _MOST_ROWS)] for rows in (x, g))
        span = torch.linalg.qr(torch.cat([x, g]).T).Q
        x, g = x @ span, g @ span
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    root = _power(x.T @ x / len(x) + ridge * identity, 0.5)
    inner = root @ (g.T @ g / len(g) + ridge * identity) @ root
    values, vectors = torch.linalg.eigh(root @ _power(inner, -0.5, _FLOOR[walls]) @ root)
    sizes = values.clamp(min=1e-12).sqrt()
    kept = sizes.log().abs().argsort(descending=True)[:rank]
    basis = (vectors[:, kept] if span is None else span @ vectors[:, kept]).T
    padding = rank - len(kept)
    pad = torch.nn.functional.pad
    return Metric(scale, pad(basis, (0, 0, 0, padding)), pad(sizes[kept] - 1, (0, padding)))
