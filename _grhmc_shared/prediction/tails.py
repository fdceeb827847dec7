"""The logarithm of the chance that y is at least, or at most, a value.

It stays finite far out, is differentiable in every argument of the distribution, and has no jump
for the sampler to stop at. torch has no such form of the incomplete gamma and beta functions. But
in the logarithm or the logit of y those distributions are log-concave, and a few nodes of Gauss and
Legendre integrate a tail that leads away from the mode. The other tail is its complement.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist

from torch_grhmc import TargetError

# The chance is within 0.03% for shapes from 0.5 up, and 1% at 0.05. With twice the nodes, 0.0001%
# and 0.02%.
NODES = 16
_REACH = 1.25  # lengths of the tail, for each node
_EVEN = 2.0  # lengths. Beyond them the nodes lie ever further apart
# The logarithm of the area beyond a distance from the mode, under a density that is one there.
Side = Callable[[Tensor], Tensor]


@functools.cache
def _rule(nodes: int) -> tuple[list[float], list[float]]:
    places, weights = np.polynomial.legendre.leggauss(nodes)
    half = math.asinh(_REACH * nodes / _EVEN) / 2
    angles = half * (places + 1)
    return (_EVEN * np.sinh(angles)).tolist(), (_EVEN * half * np.cosh(angles) * weights).tolist()


def _log_area(log_height: Side, steepness: Tensor, nodes: int) -> Tensor:
    """Of a tail that falls from one by about a factor of e in 1 / `steepness`."""
    places, weights = (steepness.new_tensor(values) for values in _rule(nodes))
    log_length = -steepness.log()
    heights = log_height(log_length.exp()[..., None] * places).exp()
    return log_length + (heights * weights).sum(-1).log()


def _normal_side(nodes: int, distance: Tensor) -> Tensor:
    def log_height(step: Tensor) -> Tensor:
        return -step * (distance[..., None] + step / 2)

    return _log_area(log_height, distance + 1, nodes) - distance.square() / 2


def _gamma_side(shape: Tensor, sign: int, nodes: int, distance: Tensor) -> Tensor:
    """In log(y), upwards or downwards by `sign`."""
    change = (sign * distance).expm1()
    x = shape * (sign * distance).exp()

    def log_height(step: Tensor) -> Tensor:
        return shape[..., None] * (sign * step) - x[..., None] * (sign * step).expm1()

    # Upwards, the fall is never slower than that of exp(-exp(step)).
    steepness = sign * shape * change + shape.sqrt() * (sign * distance / 2).exp() + (sign > 0)
    return shape * (sign * distance - change) + _log_area(log_height, steepness, nodes)


def _beta_side(a: Tensor, b: Tensor, nodes: int, distance: Tensor) -> Tensor:
    """In logit(y), downwards."""
    total = a + b
    level = (b + a * (-distance).exp()).log() - total.log()
    log_y = a.log() - total.log() - distance - level
    y = log_y.exp()

    def log_height(step: Tensor) -> Tensor:
        return -a[..., None] * step - total[..., None] * (y[..., None] * (-step).expm1()).log1p()

    steepness = a - total * y + b.sqrt() * ((log_y - level) / 2).exp()
    return _log_area(log_height, steepness, nodes) - a * distance - total * level


def _beyond(distance: Tensor, outer: Side, inner: Side) -> Tensor:
    """The log chance beyond `distance`, which is positive on the `outer` side of the mode."""
    zero, out = distance.new_zeros(()), distance.relu()
    outer_half, inner_half = outer(zero), inner(zero)
    whole = torch.logaddexp(outer_half, inner_half)
    # On either side of the mode, one of the two terms is zero.
    return outer(out) - outer_half + (-(inner(out - distance) - whole).exp()).log1p()


def _gamma(shape: Tensor, log_x: Tensor, sign: int, nodes: int) -> Tensor:
    outer, inner = (functools.partial(_gamma_side, shape, s, nodes) for s in (sign, -sign))
    return _beyond(sign * (log_x - shape.log()), outer, inner)


def _beta_below(a: Tensor, b: Tensor, logit: Tensor, nodes: int) -> Tensor:
    outer, inner = (functools.partial(_beta_side, *pair, nodes) for pair in ((a, b), (b, a)))
    return _beyond(a.log() - b.log() - logit, outer, inner)


def _wide(values: Tensor) -> Tensor:
    """Without the copies that broadcasting made, and in float64: large terms cancel here."""
    for axis in range(values.ndim):
        values = values if values.stride(axis) else values.narrow(axis, 0, 1)
    return values if values.device.type == "mps" else values.double()


def _of_counts(each: Any, y: Tensor, sign: int, nodes: int) -> Tensor:
    """A count reaches k if k waits end in time."""
    k = _wide(y).clamp(min=1) if sign > 0 else _wide(y) + 1
    if isinstance(each, dist.Poisson):
        found = _gamma(k, _wide(each.rate).log(), -sign, nodes)
    else:
        a, b = (k, _wide(each.total_count))[::sign]
        found = _beta_below(a, b, sign * _wide(each.logits), nodes)
    return found * (y > 0) if sign > 0 else found


def log_tail(each: Any, y: Tensor, sign: int, nodes: int = NODES) -> Tensor:
    """Of a value from y up if `sign` is 1, and from y down if it is -1."""
    if isinstance(each, dist.MixtureSameFamily):
        parts = log_tail(each.component_distribution, y[..., None], sign, nodes)
        return (parts + each.mixture_distribution.logits).logsumexp(-1)  # type: ignore[no-any-return]
    if isinstance(each, dist.LogNormal):
        return log_tail(each.base_dist, y.log(), sign, nodes)
    if isinstance(each, dist.Normal):  # torch's `log_ndtr` loses its gradient far out
        side = functools.partial(_normal_side, nodes)
        found = _beyond(_wide(sign * (y - each.loc) / each.scale), side, side)
    elif isinstance(each, dist.StudentT):
        df, t = _wide(each.df), _wide((each.loc - y) / each.scale)
        found = _beta_below(df / 2, df / 2, 2 * (sign * t * df.rsqrt()).asinh(), nodes)
    elif isinstance(each, dist.Gamma):
        found = _gamma(_wide(each.concentration), _wide(each.rate.log() + y.log()), sign, nodes)
    elif isinstance(each, dist.Poisson | dist.NegativeBinomial):
        found = _of_counts(each, y, sign, nodes)
    else:
        found = _of_another_family(each, y, sign)
    return found.to(y.dtype)


def _of_another_family(each: Any, y: Tensor, sign: int) -> Tensor:
    if isinstance(each, dist.Exponential):
        each = dist.Weibull(1 / each.rate, torch.ones_like(each.rate), validate_args=False)
    if isinstance(each, dist.Weibull):
        hazard = (y / each.scale) ** each.concentration
        return -hazard if sign > 0 else (-(-hazard).expm1()).log()  # type: ignore[no-any-return]
    try:
        below = each.cdf(y)
    except (AttributeError, NotImplementedError):
        raise TargetError(
            f"censored needs a cumulative distribution function, and {type(each).__name__} has "
            "none. Choose another likelihood, or leave censored out."
        ) from None
    return (-below).log1p() if sign > 0 else below.log()  # type: ignore[no-any-return]


def with_censoring(
    exact: Callable[[], Tensor], each: Any, y: Tensor, censored: Tensor, nodes: int = NODES
) -> Tensor:
    """The `exact` log densities, or a tail where y is a bound. Only the kinds that occur cost."""
    values = None
    for code in (0, 1, -1):
        if (chosen := censored == code).any():
            own = log_tail(each, y, code, nodes) if code else exact()
            values = own if values is None else torch.where(chosen, own, values)
    assert values is not None
    return values
