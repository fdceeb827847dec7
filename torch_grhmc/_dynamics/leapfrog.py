"""The leapfrog integrator, for a density with no jumps and with its kinks absorbed.

Across a kink a Runge-Kutta pair loses its order, so its three gradients buy nothing. A leapfrog
step takes one, and being symplectic it loses no energy. A few steps of one length make a *leg*:

    half a kick, half a drift, refresh, half a drift, (kick, drift) ..., half a kick

With the refresh in the middle of a drift, as in BAOAB (Leimkuhler and Matthews, 2013), a Gaussian's
positions are sampled exactly at any stable step size, at the points where the gradient is taken.
"""

import dataclasses
import math

import torch
from torch import Tensor

from .._regions.frozen import Frozen
from . import draws, metric, random
from .state import Fault, Machine, dot

# A leg's refresh and bookkeeping cost as much as a small network's gradient, so several steps
# share them. With more, an instability would grow too far before the leg's error showed it.
LEG = 4
# The rate at which the momentum's length is refreshed. A network needs so little friction that
# friction alone would not remove the heat which its kinks give off. It is a rate in time: by the
# leg, it would act more on a hot chain, whose steps are shorter, and so leave the chains cold.
_THERMOSTAT = 0.3
_BURST = 0.3  # an error that would shrink the log step size by more than this is a burst
_DESCENT = 4  # past this temperature a chain is falling, and its error counts relative to its heat
_JITTER = 0.25  # enough to rotate a resonant direction by an eighth of its period in a leg
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread the most evenly


@dataclasses.dataclass
class Leapfrog:
    """One leg, for every chain. A stale chain takes a leg of no length, with a full refresh."""

    model: Frozen

    def __call__(self, s: Machine) -> None:
        stale, counter = s.stale > 0, s.counter
        h = torch.where(stale, 0.0, torch.minimum(s.step_size, _longest_step(s)))
        half, elapsed = h / 2, LEG * h
        kicked = torch.addcmul(s.momentum, half, s.force)
        p = _refreshed(s, kicked, torch.where(stale, math.inf, elapsed))
        heat = dot(p, p)
        z = torch.addcmul(s.position, half, kicked + p)
        log_density, force = metric.field(s, self.model, z)
        for _ in range(LEG - 1):
            p = torch.addcmul(p, h, force)
            z = torch.addcmul(z, h, p)
            log_density, force = metric.field(s, self.model, z)
        p = torch.addcmul(p, half, force)

        kinetic_change = dot(kicked, kicked) - dot(s.momentum, s.momentum) + dot(p, p) - heat
        error = torch.where(stale, 0.0, kinetic_change / 2 - (log_density - s.log_density))
        accepted = _follow_error(s, error / (heat / (_DESCENT * p.shape[1])).clamp(min=1.0), h)
        # A leg is taken again with the same noise. With new noise, the bursts would select it.
        s.counter = torch.where(accepted, s.counter, counter)
        s.stale = 0
        s.steps, s.gradients = s.steps + LEG, s.gradients + LEG
        s.steps_in_draw = s.steps_in_draw + LEG
        s.refreshes = s.refreshes + 1

        def move(s: Machine) -> None:
            s.position, s.momentum, s.force, s.log_density = z, p, force, log_density
            s.time, s.until_draw = s.time + elapsed, s.until_draw - elapsed
            s.drift = s.drift + error
            s.drift_squares = s.drift_squares + error * error
            draws.measure_temperatures(s, heat, -dot(z, force), elapsed)

        s.when(accepted, move)
        s.when((s.until_draw <= 0) | (s.steps_in_draw >= s.step_cap), _draw)


def _longest_step(s: Machine) -> Tensor:
    """The limit varies, because legs of one length would leave a direction whose period they match
    with the same energy for ever."""
    phase = (s.refreshes * _GOLDEN).frac().to(s.spacing.dtype)
    return torch.addcmul(s.longest_step, s.longest_step, phase, value=-_JITTER)


def _refreshed(s: Machine, momentum: Tensor, time: Tensor) -> Tensor:
    """A partial refresh for this much time, which leaves N(0, I) as it is. The length is refreshed
    faster than the direction (Bussi, Donadio and Parrinello, 2007), which slows no motion."""

    def mixed(rate: Tensor, noise: Tensor) -> Tensor:
        lost = -torch.expm1(-2 * rate * time)
        return torch.addcmul((1 - lost).sqrt() * momentum, lost.sqrt(), noise)

    first, second = random.normal_pair(s)
    refreshed = mixed(s.refresh_rate, first)
    resized = mixed(s.refresh_rate.clamp(min=_THERMOSTAT), second)
    return refreshed * (dot(resized, resized) / dot(refreshed, refreshed)).sqrt()


def _follow_error(s: Machine, error: Tensor, h: Tensor) -> Tensor:
    """Steer the step size so that the root mean square of `error` is the tolerance.

    It grows slowly and shrinks at once in a burst. Returns False for a burst, or a leg that left
    the finite numbers: that leg is taken again with shorter steps, so it heats nothing.
    """
    change = s.gain * (1 - (error / s.tolerance).square())
    accepted = change > -_BURST
    steered = torch.minimum(s.step_size * change.exp(), s.longest_step)
    s.step_size = torch.where(accepted, steered, h * math.exp(-_BURST))
    s.rejections = s.rejections + ~accepted
    s.fault = torch.where(s.step_size < s.resolution, int(Fault.NOT_FINITE), s.fault)
    return accepted


def _draw(s: Machine) -> None:
    """The end of the leg that holds the draw's time, so that short steps weigh no more."""
    s.truncations = s.truncations + (s.until_draw > 0)
    s.until_draw = s.until_draw.clamp(max=0.0)
    draws.record(s, metric.to_parameters(s, s.position), s.force, s.log_density)
    draws.wait_for_next(s)
