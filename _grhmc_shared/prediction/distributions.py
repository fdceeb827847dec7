"""Distribution functions, for the distributions where torch has none."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from .tails import NODES, log_tail

Function = Callable[[Tensor], Tensor]
# Student's t is tabulated against asinh(t), and interpolated by cubics to about 1e-7.
_CELLS = 512
_REACH = 24.0  # of asinh(t). Beyond it, even a Cauchy distribution has only 1e-11
_MOST_SUMMED = 200  # counts, which cost as much as one integral
_MOST_TABLES = 20_000  # 330 MB
_GAUSS = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18))  # on (0, 1)


def cdf_of(each: Any) -> Function | None:
    """From values with the batch shape, or one that broadcasts to it. None if it is not known."""
    if isinstance(each, dist.MixtureSameFamily):
        inner, weights = cdf_of(each.component_distribution), each.mixture_distribution.probs
        return inner and (lambda y: (inner(y[..., None]) * weights).sum(-1))
    if isinstance(each, dist.StudentT):
        return _student_cdf(each)
    if isinstance(each, dist.Poisson):
        return lambda y: (
            torch.special.gammaincc((y.floor() + 1).clamp(min=0.5), each.rate) * (y >= 0)
        )
    if isinstance(each, dist.NegativeBinomial):
        return functools.partial(_negative_binomial_cdf, each)
    if not isinstance(each, dist.Distribution) or each.event_shape:
        return None
    each = copy.copy(each)
    each._validate_args = False
    try:
        each.cdf(torch.ones((), dtype=torch.float64))
    except NotImplementedError:
        return None
    # Below its support, a distribution's formula gives NaN or less than zero.
    return lambda y: each.cdf(y).nan_to_num(0.0).clamp(0.0, 1.0)


def _negative_binomial_cdf(each: dist.NegativeBinomial, y: Tensor) -> Tensor:
    """Small counts are summed, which is far quicker than the integral."""
    size, chance, y = each.total_count, each.probs, y.floor().expand(each.batch_shape[1:])
    mass = (size * torch.nn.functional.logsigmoid(-each.logits)).exp()
    total, large = torch.zeros_like(mass), y > _MOST_SUMMED
    for count in range(int(y.masked_fill(large, -1).max()) + 1):
        total.addcmul_(mass, (y >= count).to(mass))
        mass = mass * chance * ((size + count) / (count + 1))
    if large.any():
        rest = rebuilt(each, lambda _, values: values[:, large])
        total[:, large] = log_tail(rest, y[large], -1, 3 * NODES // 2).exp()
    return total.clamp(max=1.0)


def _student_cdf(each: dist.StudentT) -> Function | None:
    """With a table for each value of the degrees of freedom: one for each draw and output."""
    df = each.df
    for axis in range(df.ndim):
        first = df.narrow(axis, 0, 1)
        df = first if not df.stride(axis) or bool((df == first).all()) else df
    if df.numel() > _MOST_TABLES:
        return None
    cubics = _student_table(tuple(df.flatten().tolist()))
    starts = _CELLS * torch.arange(df.numel()).view(df.shape)

    def cdf(y: Tensor) -> Tensor:
        t = (y - each.loc) / each.scale
        size = t.abs().nan_to_num_(0.0, 1e100)
        asinh = (size + (size.square() + 1).sqrt_()).log_()  # torch's own is slower
        place = asinh.mul_(_CELLS / _REACH).clamp_(max=_CELLS - 1e-9)
        cell = place.floor()
        within, (a, b, c, d) = place.sub_(cell), cubics[cell.long() + starts].unbind(-1)
        half = torch.addcmul(a, within, torch.addcmul(b, within, torch.addcmul(c, within, d)))
        return half.copysign_(t).add_(0.5)

    return cdf


@functools.lru_cache(2)
def _student_table(dfs: tuple[float, ...]) -> Tensor:
    """(tables * cells, 4): the coefficients of Hermite's cubic for F - 1/2 in each cell."""
    df, width = torch.tensor(dfs, dtype=torch.float64)[:, None], _REACH / _CELLS
    constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (df * math.pi).log() / 2

    def slope(cells: Tensor) -> Tensor:
        v = cells * width
        return (constant - (df + 1) / 2 * (v.sinh().square() / df).log1p()).exp() * v.cosh() * width

    edges = torch.arange(_CELLS + 1, dtype=torch.float64)
    rise: Any = sum(weight * slope(edges[:-1] + node) for node, weight in _GAUSS)
    slopes = slope(edges)
    left, right = slopes[:, :-1], slopes[:, 1:]
    cubic = rise.cumsum(1) - rise, left, 3 * rise - 2 * left - right, left + right - 2 * rise
    return torch.stack(cubic, -1).flatten(0, 1)


def rebuilt(each: Any, change: Callable[[str, Tensor], Tensor]) -> Any:
    """The same kind of distribution, with each of its arguments changed by name. A mixture's have
    their components along the last axis."""
    if isinstance(each, dist.MixtureSameFamily):
        chances = dist.Categorical(
            logits=change("logits", each.mixture_distribution.logits), validate_args=False
        )
        parts = rebuilt(each.component_distribution, change)
        return dist.MixtureSameFamily(chances, parts, validate_args=False)
    names = dict(each.arg_constraints)
    if "logits" in names:  # which say the same as the probabilities
        names.pop("probs", None)
    given = {name: change(name, getattr(each, name)) for name in names}
    return type(each)(**given, validate_args=False)
