"""One Runge-Kutta step for every chain, which stops at a surface and treats it exactly."""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from .._regions.frozen import Frozen
from . import controller, crossings, draws, metric, random
from .boundary import Boundary, clearance
from .integrators import INTEGRATORS, Arc
from .state import Fault, Machine, dot

_SURFACE_TOLERANCE = 1e-3  # the loosest error, in time, of an interpolated crossing
_STALLED_SHARE = 0.25  # of a draw's time: a path that covers less between checks has stalled
_CHECKS_IN_CAP = 8  # so that a stall is found well before the draw is cut short
_STEPS_BETWEEN_CHECKS = 2500  # if the cap allows: a healthy path then covers tens of times as much
_FREE_REVERSALS = 3  # which rounding at a wall explains
_REVERSAL_SHARE = 1e-3  # of refreshes and reflections, in addition
_SAME_DENSITY = 1e-2  # a draw whose log density is off by more lies in another region
_DENSITY_ROUNDING = 1e-5  # relative, in addition: float32 rounds a long sum by this much
_NEWTON_REACH = 0.1  # of a step; a longer correction of a crossing is not trusted


@dataclasses.dataclass
class Step:
    model: Frozen
    integrator: str
    reflection: str
    adaptive: bool = True

    def __post_init__(self) -> None:
        self._pair = INTEGRATORS[self.integrator]
        self._boundary = Boundary(self.model, self.reflection)
        self._tie = torch.finfo(self.model.target.position.dtype).eps ** 0.7

    def __call__(self, s: Machine) -> None:
        """Beside its pair's three gradients a step has one more, for all chains: at a draw that
        the last step passed, or else at a stale position. A chain that needs both waits a step."""
        drawing, stale = s.draw_due > 0, s.stale > 0
        s.when(drawing | stale, self._evaluate, drawing)
        s.when(~(drawing & (stale | (s.slot >= s.quota))), self._advance)

    def _advance(self, s: Machine) -> None:
        self._track_energy(s)
        s.when(s.until_refresh <= 0, self._refresh)
        if self.model.surfaces:
            s.when(s.stale > 0, self._measure)
        s.stale = 0
        if self.model.has_jumps:
            s.when(s.step_size < clearance(s) / 2, self._boundary.meet_stalled)
        s.when(s.stale == 0, self._attempt)
        s.steps = s.steps + 1
        s.steps_in_draw = s.steps_in_draw + 1
        if self.model.surfaces:
            period = (s.step_cap // _CHECKS_IN_CAP).clamp(min=_STEPS_BETWEEN_CHECKS)
            due = (s.steps_in_draw == s.step_cap) | (s.steps_in_draw % period == 0)
            s.when(due & (s.refresh_rate > 0), _break_stall)
        s.when(s.steps_in_draw == s.step_cap, _cut_draw_short)

    def _margins(self, s: Machine, position: Tensor, momentum: Tensor) -> tuple[Tensor, Tensor]:
        point, velocity = metric.to_parameters(s, position), metric.to_velocity(s, momentum)
        margins, rates = s.call(self.model.margins, point, velocity, s.bits)
        return margins, rates

    def _evaluate(self, s: Machine, drawing: Tensor) -> None:
        point = metric.to_parameters(s, torch.where(drawing, s.draw_position, s.position))
        bits = torch.where(drawing, s.draw_bits, s.bits)
        value, gradient = s.call(self.model.gradient, point, bits)
        force = metric.to_force(s, gradient)
        s.gradients = s.gradients + 1
        s.log_density = torch.where(drawing, s.log_density, value)
        s.force = torch.where(drawing, s.force, force)
        s.when(drawing, self._record_draw, point, value, force)

    def _measure(self, s: Machine) -> None:
        s.margins, s.rates = self._margins(s, s.position, s.momentum)

    def _track_energy(self, s: Machine) -> None:
        energy = _energy(s)
        change = energy - s.energy
        change = torch.where(controller.is_finite(change), change, 0.0)
        s.drift = s.drift + change
        s.drift_squares = s.drift_squares + change * change
        s.recent_drift = s.recent_drift + change.to(s.tolerance.dtype)
        s.recent_squares = s.recent_squares + (change * change).to(s.tolerance.dtype)
        s.energy = energy

    def _refresh(self, s: Machine) -> None:
        controller.guard_drift(s)
        s.momentum = random.normal(s)
        s.until_refresh = random.exponential(s) / s.refresh_rate
        s.energy = _energy(s)
        s.anchor = s.position
        s.outbound = 1
        s.refreshes = s.refreshes + 1
        s.stale = 1

    def _attempt(self, s: Machine) -> None:
        # Land on the refresh, and stop short of a second draw.
        limit = torch.minimum(s.until_refresh, s.until_draw + 0.99 * s.spacing)
        h = torch.minimum(s.step_size, limit)
        field = functools.partial(metric.field, s, self.model)
        arc = self._pair(field, s.position, s.momentum, s.force, h)
        s.gradients = s.gradients + arc.gradients
        ratio = controller.error_ratio(arc, s.tolerance)
        ends: tuple[Tensor, ...] = ()
        if self.model.surfaces:
            ends = self._margins(s, arc.position, arc.momentum)
        if self.model.curved and self.adaptive:
            middle, slope = self._margins(s, *arc.at(torch.full_like(h, 0.5)))
            samples = s.margins, h * s.rates, ends[0], h * ends[1], middle, h * slope
            allowed = (s.tolerance.clamp(max=_SURFACE_TOLERANCE) + clearance(s)) / h
            ratio = torch.maximum(ratio, crossings.interpolation_ratio(*samples, allowed))
        if self.model.divisions and self.adaptive:
            ratio = torch.where(controller.energy_jumps(s, arc), math.inf, ratio)
        if self.adaptive:
            accepted = ratio <= 1
            proposed = controller.next_step_size(h, ratio, arc.error_order)
            s.step_size = torch.where(accepted & (h < s.step_size), s.step_size, proposed)
            hopeless = torch.where(ratio < math.inf, h < 1e-30, h < s.resolution)
        else:
            accepted = ratio < math.inf
            hopeless = ~accepted
        s.when(accepted, self._accept, arc, ends)
        s.rejections = s.rejections + ~accepted
        s.when(hopeless, self._turn_back)

    def _turn_back(self, s: Machine) -> None:
        """No step is short enough. Reversing the momentum keeps the distribution, so rounding
        at a wall is survived; but a chain that often needs it has met an undeclared edge."""
        s.reversals = s.reversals + 1
        allowed = _FREE_REVERSALS + _REVERSAL_SHARE * (s.refreshes + s.reflections)
        often = s.reversals > allowed * self.adaptive
        s.fault = torch.where(often, int(Fault.NOT_FINITE), s.fault)
        s.momentum = -s.momentum
        if self.model.has_jumps:
            s.when(~controller.is_finite(s.log_density), self._boundary.recover)
        s.step_size = 4 * clearance(s)
        s.stale = 1

    def _accept(self, s: Machine, arc: Arc, ends: tuple[Tensor, ...]) -> None:
        if not ends:
            return self._finish(s, arc, ends)
        cubics = s.margins, arc.h * s.rates, ends[0], arc.h * ends[1]
        fractions = s.rarely(crossings.lower_bound(*cubics) < 0, crossings.first_crossing, *cubics)
        first = fractions.amin(1, keepdim=True)
        soft = self.model.soft
        at_kink = first <= 1
        if self.model.has_jumps:
            hard = fractions[:, soft:]
            at_jump = at_kink & (hard.amin(1, keepdim=True) <= first + self._tie)
            at_kink = at_kink & ~at_jump
            s.when(at_jump, self._stop_at_jump, arc, hard)
        if soft:
            s.when(at_kink, self._stop_at_kink, arc, first, fractions[:, :soft])
        if self.adaptive:
            s.step_size = controller.after_event(s.step_size, first * arc.h, 4 * clearance(s))
        s.when(first > 1, self._finish, arc, ends)

    def _finish(self, s: Machine, arc: Arc, ends: tuple[Tensor, ...]) -> None:
        self._move(s, arc, arc.h, arc.position, arc.momentum)
        s.force, s.log_density = arc.force, arc.log_density
        if ends:
            s.margins, s.rates = ends

    def _stop_at_kink(self, s: Machine, arc: Arc, first: Tensor, fractions: Tensor) -> None:
        self._move(s, arc, first * arc.h, *arc.at(first))
        soft = self.model.soft
        bits = s.bits[:, :soft]
        flipped = torch.where(fractions <= first + self._tie, 1 - bits, bits)
        s.bits = torch.cat([flipped, s.bits[:, soft:]], 1) if self.model.bits > soft else flipped
        s.crossings = s.crossings + 1
        s.stale = 1

    def _stop_at_jump(self, s: Machine, arc: Arc, fractions: Tensor) -> None:
        fraction = fractions.amin(1, keepdim=True)
        s.surface = self.model.soft + fractions.argmin(1, keepdim=True)
        # Newton's method on the true surface, unless the cubic was already exact.
        for _ in range(2 * self.model.curved or arc.error_order - 3):
            margin, rate = (v.gather(1, s.surface) for v in self._margins(s, *arc.at(fraction)))
            shift = -margin / (rate * arc.h)
            trusted = (rate < 0) & (shift.abs() < _NEWTON_REACH)
            fraction = torch.where(trusted, fraction + shift, fraction).clamp(0.0, 1.0)
        z, p = arc.at(fraction)
        near = self._boundary.look_back(s, z - clearance(s) * p)

        def arrive(s: Machine) -> None:
            self._move(s, arc, fraction * arc.h, z, p)
            self._boundary.meet(s, near, clearance(s))

        # A step can graze a wall beyond which the density is NaN, and be interpolated past it.
        usable = controller.is_finite(near.log_density) | (not self.adaptive)
        s.step_size = torch.where(usable, s.step_size, controller.LEAST_FACTOR * arc.h)
        s.rejections = s.rejections + ~usable
        s.when(usable, arrive)

    def _move(self, s: Machine, arc: Arc, elapsed: Tensor, z: Tensor, p: Tensor) -> None:
        s.when(s.until_draw <= elapsed, self._pass_draw, arc)
        s.until_draw = s.until_draw - elapsed
        s.until_refresh = s.until_refresh - elapsed
        s.time = s.time + elapsed
        s.outbound_time = s.outbound_time + elapsed * s.outbound
        turned = (dot(z - s.anchor, p) < 0) & (s.outbound > 0) & (elapsed > 0)
        s.uturns = s.uturns + turned
        s.outbound = torch.where(turned, 0, s.outbound)
        s.position, s.momentum = z, p

    def _pass_draw(self, s: Machine, arc: Arc) -> None:
        """Note the position at the draw's own time. A step's end would be a biased draw."""
        z, p = arc.at(s.until_draw / arc.h)
        s.draw_due, s.draw_position, s.draw_bits, s.draw_heat = 1, z, s.bits, dot(p, p)
        draws.wait_for_next(s)
        s.stall_checked = s.until_draw

    def _record_draw(self, s: Machine, point: Tensor, value: Tensor, force: Tensor) -> None:
        if self.model.bits:  # interpolation can put a draw a hair beyond a surface
            true_value, _ = s.call(self.model.locate, point)
            agrees = (true_value - value).abs() < _SAME_DENSITY + _DENSITY_ROUNDING * value.abs()
            s.mismatches = s.mismatches + (~agrees & (self.model.bits > self.model.soft))
            inside = true_value > -math.inf  # beyond a wall, the last draw stands again
            s.last_draw = point = torch.where(inside, point, s.last_draw)
            value = torch.where(inside, true_value, value)
        draws.record(s, point, force, value)
        draws.measure_temperatures(s, s.draw_heat, -dot(s.draw_position, force), s.spacing)
        s.draw_due = 0


def _energy(s: Machine) -> Tensor:
    return dot(s.momentum, s.momentum).double() / 2 - s.log_density.double()


def _break_stall(s: Machine) -> None:
    """Refresh early if the path has all but stopped since the last check.

    Interpolation can drain the motion across a kink that is a ridge of the density, after which
    the path would follow it in tiny hops until the next refresh.
    """
    covered = torch.minimum(s.stall_checked, s.spacing) - s.until_draw
    s.until_refresh = torch.where(covered < _STALLED_SHARE * s.spacing, 0.0, s.until_refresh)
    s.stall_checked = s.until_draw


def _cut_draw_short(s: Machine) -> None:
    s.until_draw = 0.0
    s.truncations = s.truncations + 1
