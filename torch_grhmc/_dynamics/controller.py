"""Control of a Runge-Kutta pair's step size, and of its tolerance while sampling."""

import math

import torch
from torch import Tensor

from .integrators import Arc
from .state import Registers, dot

_AIM = 0.15  # of the tolerance: far enough under it that few steps are rejected
_GAIN = 0.3  # the share of the way to that aim, in the logarithm, that one accepted step goes
LEAST_FACTOR = 0.2  # the most that one error estimate, which can mislead, shrinks a step
_MOST_FACTOR = 3.0  # and grows it
_LARGE_MOMENTUM = 4  # standard deviations, which equilibrium all but never reaches
_STEPS_PER_EVENT = 16  # times the gap between events: a longer step would mostly be thrown away
_EVENT_FACTOR = 0.15  # the most that one event shrinks a step, since two may be close by chance
# A step may change the energy by the next three without being a jump.
_ROUNDINGS = 100  # rounding errors
_SMALLEST_JUMP = 0.02  # an error that no tolerance is held to
_DESCENT_ERROR = 1e-3  # of the kinetic energy, which is vast in a descent

_FEWEST_REFRESHES = 4  # after which a chain's drift is judged
_MOST_REFRESHES = 24  # after which it is forgotten, since the chain has moved on
_TIGHTENED_DRIFT = 0.6  # of the limit: the aim of a chain that has passed it
_TIGHTEN = 0.4  # the most that the tolerance shrinks at once
TIGHTENING = 30  # the most by which a chain may lower its tuned tolerance
# A tolerance that could only fall would cost a long run on a network half as many steps again.
_CALM_DRIFT = 0.5  # of the limit: under this, the chain may loosen again
_RELAX = 1.3  # the most that the tolerance grows at once, which is riskier than shrinking


def is_finite(value: Tensor) -> Tensor:
    return value.abs() < math.inf


def error_ratio(arc: Arc, tolerance: Tensor) -> Tensor:
    """The step's error over the tolerance; infinite if the step left the finite numbers.

    The maximum norm, since a mean would let one stiff direction of many blow up. The momentum's
    error is relative only where the momentum is far above its stationary size, as in a descent.
    """
    relative = arc.momentum_error.abs() / (arc.momentum.abs() / _LARGE_MOMENTUM).clamp(min=1.0)
    errors = torch.maximum(arc.position_error.abs(), relative)
    finite = is_finite(arc.log_density + (arc.position + arc.momentum_error).sum(1, keepdim=True))
    return torch.where(finite, errors.amax(1, keepdim=True) / tolerance, math.inf)


def energy_jumps(s: Registers, arc: Arc) -> Tensor:
    """Whether a step changed the energy by far more than its tolerance, or rounding, explains.

    A quotient can jump with no trace in the gradient, as x / abs(x) does. No step gets across.
    """
    before, after = dot(s.momentum, s.momentum), dot(arc.momentum, arc.momentum)
    change = (after - before) / 2 - (arc.log_density - s.log_density)
    rounding = _ROUNDINGS * s.resolution * (s.log_density.abs() + dot(s.force, s.force).sqrt())
    allowed = s.tolerance.clamp(min=_SMALLEST_JUMP) * (1 + before).sqrt() + _DESCENT_ERROR * before
    return change.abs() > allowed + rounding


def next_step_size(h: Tensor, ratio: Tensor, order: int) -> Tensor:
    """Follow the error slowly. A step size that reacts to every step is rejected more often, above
    all among absorbed kinks, and loses more energy."""
    change = (_AIM / ratio).log() / order
    factor = torch.where(ratio <= 1, _GAIN * change, change).exp()
    return h * factor.clamp(LEAST_FACTOR, _MOST_FACTOR)


def after_event(step_size: Tensor, elapsed: Tensor, least: Tensor) -> Tensor:
    """Keep the step within a multiple of the time between events (`elapsed`, if there was one).

    Interpolated from much longer steps, a path that skips along a surface loses a fixed share of
    its height at each skip, and would come to rest on it after endless events.
    """
    longest = torch.maximum(_STEPS_PER_EVENT * elapsed + least, _EVENT_FACTOR * step_size)
    return torch.minimum(step_size, longest)


def guard_drift(s: Registers) -> None:
    """At a refresh, tighten the tolerance of a chain that is clearly past its drift limit, and
    let it back towards the tuned one when the drift is clearly small again.

    A chain can wander into stiffer places than the warm-up saw. The tolerance affects only the
    accuracy of the path, so changing it does no harm to the distribution.
    """
    count = s.recent_refreshes + 1
    excess = s.recent_drift.abs() - s.recent_squares.sqrt() - s.drift_limit * count
    tighten = (excess > 0) & (count >= _FEWEST_REFRESHES)
    factor = (_TIGHTENED_DRIFT * s.drift_limit * count / s.recent_drift.abs()).clamp(min=_TIGHTEN)
    s.tolerance = torch.where(
        tighten, torch.maximum(factor * s.tolerance, s.least_tolerance), s.tolerance
    )
    restart = tighten | (count >= _MOST_REFRESHES)
    calm = s.recent_drift.abs() + s.recent_squares.sqrt() < _CALM_DRIFT * s.drift_limit * count
    relaxed = torch.minimum(_RELAX * s.tolerance, TIGHTENING * s.least_tolerance)
    s.tolerance = torch.where(restart & calm & (relaxed > s.tolerance), relaxed, s.tolerance)
    s.recent_drift = torch.where(restart, 0.0, s.recent_drift)
    s.recent_squares = torch.where(restart, 0.0, s.recent_squares)
    s.recent_refreshes = torch.where(restart, 0.0, count)
