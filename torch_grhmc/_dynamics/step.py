"""One step of the process, for every chain, on fixed shapes and with no read by the host."""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from .._trace.frozen import Frozen
from . import controller, crossings, metric, random
from .boundary import Boundary, clearance
from .integrators import INTEGRATORS, Arc
from .state import Fault, Machine, dot

_SURFACE_TOLERANCE = 1e-3  # the loosest error, in time, of an interpolated crossing
_LEAST_STALL = 2500  # steps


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
        s.when(s.stale > 0, self._evaluate)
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
        s.when((s.steps_in_draw >= _LEAST_STALL) & (s.refresh_rate > 0), _break_stall)
        s.when(s.steps_in_draw == s.step_cap, self._cut_draw_short)

    def _cut_draw_short(self, s: Machine) -> None:
        if self.model.soft:
            # In warm-up the cap comes before `_break_stall`, and a stall would ruin the metric.
            stalled = s.until_draw > 0.99 * s.spacing
            s.until_refresh = torch.where(stalled, 0.0, s.until_refresh)
        s.until_draw = 0.0
        s.truncations = s.truncations + 1

    def _field(self, s: Machine, position: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = s.call(self.model.gradient, metric.to_parameters(s, position), s.bits)
        return value, metric.to_force(s, gradient)

    def _margins(self, s: Machine, position: Tensor, momentum: Tensor) -> tuple[Tensor, Tensor]:
        point, velocity = metric.to_parameters(s, position), metric.to_velocity(s, momentum)
        margins, rates = s.call(self.model.margins, point, velocity, s.bits)
        return margins, rates

    def _evaluate(self, s: Machine) -> None:
        s.log_density, s.force = self._field(s, s.position)
        s.gradients = s.gradients + 1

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
        arc = self._pair(functools.partial(self._field, s), s.position, s.momentum, s.force, h)
        s.gradients = s.gradients + 3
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
        often = s.reversals > (3 + 1e-3 * (s.refreshes + s.reflections)) * self.adaptive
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
            fraction = torch.where((rate < 0) & (shift.abs() < 0.1), fraction + shift, fraction)
            fraction = fraction.clamp(0.0, 1.0)
        z, p = arc.at(fraction)
        near = self._boundary.look_back(s, z - clearance(s) * p)

        def arrive(s: Machine) -> None:
            self._move(s, arc, fraction * arc.h, z, p)
            self._boundary.meet(s, near, clearance(s))

        # A step can graze a wall beyond which the density is NaN, and be interpolated past it.
        usable = controller.is_finite(near.log_density) | (not self.adaptive)
        s.step_size = torch.where(usable, s.step_size, 0.2 * arc.h)
        s.rejections = s.rejections + ~usable
        s.when(usable, arrive)

    def _move(self, s: Machine, arc: Arc, elapsed: Tensor, z: Tensor, p: Tensor) -> None:
        s.when(s.until_draw <= elapsed, self._draw, arc)
        s.until_draw = s.until_draw - elapsed
        s.until_refresh = s.until_refresh - elapsed
        s.time = s.time + elapsed
        s.outbound_time = s.outbound_time + elapsed * s.outbound
        turned = (dot(z - s.anchor, p) < 0) & (s.outbound > 0) & (elapsed > 0)
        s.uturns = s.uturns + turned
        s.outbound = torch.where(turned, 0, s.outbound)
        s.position, s.momentum = z, p

    def _draw(self, s: Machine, arc: Arc) -> None:
        """Record the position at the draw's own time. A step's end would be a biased draw."""
        point = metric.to_parameters(s, arc.at(s.until_draw / arc.h)[0])
        value, gradient = s.call(self.model.gradient, point, s.bits)
        if self.model.bits > self.model.soft:
            # Interpolation can put a draw a hair beyond a wall; the last draw then stands again.
            true_value, _ = s.call(self.model.locate, point)
            agrees = (true_value - value).abs() < 1e-2 + 1e-5 * value.abs()
            s.mismatches = s.mismatches + ~agrees
            point = torch.where(true_value > -math.inf, point, s.last_draw)
            s.last_draw = point
        s.write_row("draws", point)
        s.write_row("draw_gradients", gradient)
        s.write_row("draw_densities", value)
        s.slot = s.slot + 1
        s.gradients = s.gradients + 1
        s.until_draw = s.until_draw + s.spacing
        s.steps_in_draw = 0


def _energy(s: Machine) -> Tensor:
    return dot(s.momentum, s.momentum).double() / 2 - s.log_density.double()


def _break_stall(s: Machine) -> None:
    """Refresh early, now and then, in a draw that is taking many times the usual steps.

    Interpolation can drain the motion across a kink that is a ridge of the density, after which
    the path would follow it in tiny hops until the next refresh.
    """
    period = (s.step_cap // 8).clamp(min=_LEAST_STALL)
    due = s.steps_in_draw // period * period == s.steps_in_draw
    s.until_refresh = torch.where(due, 0.0, s.until_refresh)
