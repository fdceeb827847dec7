"""The dynamics: leapfrog steps with friction, whose size is set by the noise of the gradient.

With K batches in the data, the squared gradient of a batch, scaled to all rows, is about
K - 1 + T times the curvature at temperature T: K - 1 from the choice of rows and T from the
posterior's own spread. A coordinate's scale is the inverse root of its curvature, and the momentum
is in units of those scales. Noise of variance V in each kick raises the temperature by
h V / (2 friction), which is called the *heat* here. docs/method.md has the reasons.
"""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .metric import Metric

LEG = 4  # steps that share one refresh, since random numbers cost more than all the rest
_LONGEST_STEP = 0.25  # radians: a Gaussian is exact at any stable step, but other shapes are not
# Of the step, at the start of the tuning; halfway through, it is whole. A network that fits its
# rows exactly has no gradient, so it shows its curvature only once it has warmed up.
_FIRST_SHARE = 0.02
_MOST_FRICTION = 3.0  # at the same heat, more friction allows a longer step; beyond this, no gain
_LEAST_FRICTION = 0.5  # less would let a well-scaled weight swing to and fro, and mix no faster
_HEAT_PER_ROW = 0.1  # over all weights. It costs at most half of this in each row's log likelihood
# The mean heat as a share of the temperature. The thermostat takes it out evenly though it enters
# unevenly, which shows in a small model's sds but not in a large network's predictions.
# So many have the metric's `heat_of_few`. For more it grows with the root of their number,
_FEW_WEIGHTS = 1000
_HEAT_OF_MANY = 0.35  # up to this, which leaves the thermostat room for a curvature that grows
_MOST_GROWTH = 1.2  # of a scale in one leg, so that a flat spot cannot throw the chain
_LARGEST_KICK = 10.0  # standard deviations; only a blow-up reaches it
# Of a governed chain, in standard deviations. One in balance reaches neither.
_LARGEST_CHANGE = 3.0  # of a kick, from the last. Its usual sd is under 0.5
_FASTEST = 6.0  # so that a chain which is still falling does not fly far up the other side
_MOST_STEP_GROWTH = 2.0  # of such a chain's shortest strides, from one window to the next
_JOLT = 0.2  # the mean square of a kick's change, over that of its limit. Usually it is under 0.03
_AFTER_JOLT = 0.7  # on every scale, so that jolts cannot go on
_THERMOSTAT_GAIN = 0.1  # of the friction's own rate, so that it follows trends and not chance
_MOST_THERMOSTAT_STEP = 0.02  # the most gain at one look, so that it cannot overshoot
_MOST_COOLING = 2.0  # times the expected heat, which may have grown since it was measured


@dataclasses.dataclass
class Registers:
    """All that the dynamics remember, on the parameters' device."""

    momentum: Tensor
    squares: Tensor  # the running mean of the squared gradient, scaled to all rows
    scale: Tensor
    step_size: Tensor
    friction: Tensor
    cooling: Tensor  # the share of the expected heat that is left out of the refreshes
    kinetic: Tensor  # the temperature at the last refresh, over its target
    # Since the tuning ended:
    kinetic_sum: Tensor
    removed_sum: Tensor  # of the heat left out of the refreshes, over the temperature
    refreshes: Tensor
    # Of a governed chain:
    stiff_stride: Tensor
    jolt: Tensor  # the largest change of a kick since the last look, squared and over its limit
    last_gradient: Tensor

    @classmethod
    def like(cls, position: Tensor) -> "Registers":
        momentum, squares, scale = (torch.zeros_like(position) for _ in range(3))
        numbers = (position.new_full((), value) for value in (0, 1, 0.5, 0, 0, 0, 0, 0, 0))
        return cls(momentum, squares, scale, *numbers, last_gradient=position.new_empty(0))  # type: ignore[misc]


class Chain:
    """It works in the metric's coordinates."""

    def __init__(
        self, registers: Registers, metric: Metric, batches: float, rows: int, temperature: float
    ) -> None:
        self.registers, self._metric = registers, metric
        self._batches, self._rows, self._temperature = batches, rows, temperature

    def _curvature(self) -> Tensor:
        return self.registers.squares / (self._batches - 1 + self._temperature)

    def determined(self) -> Tensor:
        """The likelihood's share of each coordinate's curvature."""
        return self._curvature() * self.registers.scale.square()

    def rescale(self, limit_growth: bool) -> None:
        r, scale = self.registers, self._metric.scale(self._curvature())
        if limit_growth:
            scale = torch.where(r.scale > 0, torch.minimum(scale, _MOST_GROWTH * r.scale), scale)
        r.scale = scale

    def cool(self, temperature: float) -> None:
        r, others = self.registers, self._batches - 1
        r.momentum.mul_(math.sqrt(temperature / self._temperature))
        r.squares.mul_((others + temperature) / (others + self._temperature))
        self._temperature = temperature

    def tune_step(self, progress: float) -> None:
        """`progress` is the share of the tuning that has passed."""
        r, size = self.registers, len(self.registers.scale)
        # This bounds the square of the highest frequency, however the weights are correlated.
        trace = torch.dot(self._curvature(), r.scale.square()).clamp(min=1e-12)
        share = min(
            self._metric.pace.heat_of_few * math.sqrt(max(size / _FEW_WEIGHTS, 1)), _HEAT_OF_MANY
        )
        allowed = min(_HEAT_PER_ROW * self._rows, share * self._temperature * size)
        # A descent that fits its rows exactly leaves no gradient, and so hides the curvature. In
        # balance the data determine about a weight for each row, so no less noise is assumed.
        noise = trace.clamp(min=min(size, self._rows)) * max(self._batches - 1, 1e-6)
        step_over_friction = 2 * allowed / noise
        # Turned coordinates are nearly independent, so for many that bound is far too high.
        slack = (trace**0.25 / 2).clamp(min=1.0) if self._metric.pace.is_governed else 1.0
        stable = (slack * trace.rsqrt()).clamp(max=_LONGEST_STEP)
        r.step_size = torch.minimum(stable, _MOST_FRICTION * step_over_friction)
        r.friction = (r.step_size / step_over_friction).clamp(min=_LEAST_FRICTION)
        r.step_size = r.step_size * _FIRST_SHARE ** max(1 - 2 * progress, 0.0)
        if self._metric.pace.is_governed:
            self._limit_growth()

    def _limit_growth(self) -> None:
        """A network that separates its classes has no gradient until it meets a wall of wrong
        labels. A calm window must not let it leap through that wall."""
        r = self.registers
        shortest = r.scale.square().reciprocal_().mean().rsqrt()  # the stiff directions' scale
        allowed = _MOST_STEP_GROWTH * r.stiff_stride / shortest
        r.step_size = torch.where(r.stiff_stride > 0, r.step_size.minimum(allowed), r.step_size)
        r.stiff_stride = r.step_size * shortest

    def prepare(self, brake: Tensor) -> None:
        """Work out what each step needs from the registers, after any of them has changed."""
        r, temperature = self.registers, self._temperature
        self._step_size = step_size = r.step_size * brake
        self._stride = step_size * r.scale
        self._decay = LEG * step_size * r.friction
        noise = self._curvature().mul_(r.scale.square()).mul_(self._batches - 1)
        heat = noise.mul_(step_size / (2 * r.friction))
        self._heat = heat.mean() / temperature
        added = (temperature - r.cooling * heat).clamp_(min=0.0)
        self._removed = 1 - added.mean() / temperature
        self._kept = (-self._decay).exp()
        self._amplitude = added.mul_(-torch.expm1(-2 * self._decay)).sqrt_()

    def step(
        self, position: Tensor, gradient: Tensor, count: int, noise: Callable[[Tensor], Tensor]
    ) -> None:
        """`gradient` is that of all rows' loss and the prior, and is used up. The refresh is in
        the middle of a drift, as in BAOAB (Leimkuhler and Matthews, 2013)."""
        r, limit = self.registers, _LARGEST_KICK * math.sqrt(self._temperature)
        if self._metric.pace.is_governed:
            self._govern(gradient)
        r.momentum.sub_(gradient.mul_(self._stride).clamp_(-limit, limit))
        if self._metric.pace.is_governed:
            fastest = _FASTEST * math.sqrt(self._temperature)
            r.momentum.clamp_(-fastest, fastest)
        if count % LEG:
            position.addcmul_(self._stride, r.momentum)
            return
        position.addcmul_(self._stride, r.momentum, value=0.5)
        r.momentum.mul_(self._kept).addcmul_(self._amplitude, noise(gradient))
        position.addcmul_(self._stride, r.momentum, value=0.5)
        r.kinetic = torch.dot(r.momentum, r.momentum) / (len(position) * self._temperature)

    def _govern(self, gradient: Tensor) -> None:
        """Shrink at once each scale that proves far too wide. A kick changes from one step to the
        next by the square of the stride, in units of the coordinate's true sd."""
        r = self.registers
        if len(r.last_gradient):
            change = r.last_gradient.sub_(gradient).mul_(self._stride).abs_()
            limit = _LARGEST_CHANGE * math.sqrt(self._temperature)
            r.jolt = torch.maximum(r.jolt, torch.dot(change.div_(limit), change))
            r.scale.mul_(change.clamp_(min=1.0).rsqrt_())
            torch.mul(r.scale, self._step_size, out=self._stride)
        r.last_gradient = gradient.clone()

    def stop_if_jolted(self) -> Tensor:
        """Returns whether it has hit something so hard, since it was last asked, that its path is
        void. It then starts from rest, with smaller scales until they are next measured."""
        r = self.registers
        jolted, r.jolt = r.jolt > 1 + _JOLT * len(r.scale), torch.zeros_like(r.jolt)
        r.momentum.mul_(~jolted)
        r.scale.mul_(torch.where(jolted, _AFTER_JOLT, 1.0))
        return jolted

    def forget_gradient(self) -> None:
        """After a change of the coordinates."""
        self.registers.last_gradient = self.registers.last_gradient.new_empty(0)

    def hold_temperature(self, legs: int, measure: bool) -> None:
        """Leave more or less noise out of the refreshes, by the temperature after `legs`."""
        r = self.registers
        gain = (_THERMOSTAT_GAIN * legs * self._decay).clamp(max=_MOST_THERMOSTAT_STEP)
        change = gain * (r.kinetic - 1) / self._heat.clamp(min=self._metric.pace.heat_of_few)
        r.cooling = (r.cooling + change).clamp(0.0, _MOST_COOLING)
        if measure:
            r.kinetic_sum = r.kinetic_sum + r.kinetic
            r.removed_sum = r.removed_sum + self._removed
            r.refreshes = r.refreshes + 1
