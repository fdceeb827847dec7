"""The way down to a good fit: Adam in the metric's coordinates, at a rate that it finds itself.

The rate is Prodigy's (Mishchenko and Defazio, 2024): a lower bound on the distance to the minimum,
from how well the gradients so far agree with the way that has been travelled.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .basis import Basis, multiply
from .layout import Flat, Layout
from .prior import Prior
from .scales import Numbers
from .schedule import Schedule
from .tuning import Pace, excess_of_weights
from .weights import Weights

_FIRST_RATE = 1e-5  # too small to harm a trained model; it grows as far as it must
_RAMP = 1000.0  # the most growth of the rate in one ramp: a rate that leaps up kills ReLU units
_RAMP_SHARE = 0.2  # of the descent, for one ramp
# On a plateau the gradients agree, and the rate would run far past what a network bears. So beyond
# a usual rate it grows only at this power of the ramp's pace.
_HIGH_RATE, _HIGH_GROWTH = 0.01, 0.15
_MEAN_DECAY = 0.9  # as in Adam
_EPSILON = 1e-8  # as in Adam, for the gradient of a mean loss
_USUAL_INPUT = 0.2  # a root mean square. Pixels and a ReLU layer's outputs have this or more
_LARGEST_GAIN = 1e4
_MOST_NARROW_GAIN = 3.0  # of a narrow layer's rate, over the widest one's
# With few rows, equal steps along all of a basis's directions fit the noise in the weak ones. So
# this many times a layer's median square is added to each square, times the excess of weights.
_DAMPING = 6.0
_MOST_SORTED = 50_000  # of a block's squares, for that median
# A network's mode under its whole prior fits far worse than its draws do, since the prior silences
# units that a chain keeps in use. So the descent feels only this share of it.
_PRIOR_SHARE = 0.12
# The most that sum((offset / scale)^2) may be for each row, under the descent's share of a learned
# prior. At a fit that predicts well it is about the number of weights that the data determine.
_MOST_PRESSURE = 0.5

Number = float | Tensor  # the latter while a step is being compiled


def input_gains(layout: Layout, squares: Numbers) -> Numbers:
    """For each cell, how many times larger than usual its weights must be because their layer's
    inputs are small. A weight's gradient is its input times its bias's gradient, so the `squares`
    of the gradient, summed in each cell, show their size."""
    gains = np.ones(layout.cells)
    for pair in layout.biases.items():
        of_weights, of_bias = (
            squares[layout.cells_of[at]].sum() / layout.shapes[at].numel() for at in pair
        )
        if 0 < of_weights < math.inf:
            gain = _USUAL_INPUT * math.sqrt(of_bias / of_weights)
            gains[layout.cells_of[pair[0]]] = min(max(1.0, gain), _LARGEST_GAIN)
    return gains


def _medians(stack: Tensor) -> Tensor:
    """Of each block, from entries that are spread over all its columns."""
    every = math.ceil(stack[0].numel() / _MOST_SORTED)
    while math.gcd(every, stack.shape[2]) > 1:
        every += 1
    return stack.flatten(1)[:, ::every].sort().values[:, (stack[0].numel() - 1) // every // 2]


class Descent:
    """It works in three `vectors` that it is lent."""

    def __init__(
        self, weights: Weights, prior: Prior, rows: int, pace: Pace, vectors: list[Flat]
    ) -> None:
        self._weights, self._prior, self._rows, self._pace = weights, prior, rows, pace
        # `total` is of the gradients, each weighted by its rate squared.
        self.mean, self._square, self.total = vectors
        position, layout = weights.position.whole, weights.layout
        self.resume(0, None)
        self._agreement, self.rate = position.new_zeros(()), position.new_full((), _FIRST_RATE)
        self._damping, self._gains = weights.cells(0.0), weights.cells(1.0).whole
        self._input_squares = weights.cells(0.0).whole
        self._is_learned = torch.from_numpy(prior.scales.is_learned).to(position)
        self._rotates = layout.metric != "diagonal"
        self._high_growth = _HIGH_GROWTH if self._rotates and layout.matrices > 1 else 1.0

    def resume(self, steps: int, origin: Tensor | None) -> None:
        """After that many `steps` from `origin`, which by default is where the weights are."""
        position, mean = self._weights.position.whole, self._prior.mean
        origin = position if origin is None else origin.to(position)
        is_mean = mean is not None and torch.equal(origin, mean)  # which spares a large copy
        self.steps, self._origin = steps, mean if mean is not None and is_mean else origin.clone()

    def _ramp(self, schedule: Schedule) -> float:
        steps = schedule.descent_end - schedule.start
        return min(max(_RAMP_SHARE * steps, 1), self._pace.longest_ramp)

    def arguments(self, schedule: Schedule, count: int) -> list[tuple[float, float, float]]:
        """Of `step`, for each of the next `count`."""
        ramp, length, found = self._ramp(schedule), schedule.descent_end - schedule.start, []
        for ahead in range(count):
            step, seen = schedule.step - schedule.start + ahead, self.steps + ahead + 1
            unbiased = math.sqrt(1 - self._pace.square_decay**seen) / (1 - _MEAN_DECAY**seen)
            share = unbiased * (1 + math.cos(math.pi * min(step / length, 1.0))) / 2
            found.append((share, min(max(step / ramp - 1, 0.0), 1.0), _RAMP ** (1 / ramp)))
        return found

    def _precision(self, felt: Number) -> Tensor:
        """A learned scale's first value is only a guess, and must not hold the weights back. So it
        is `felt` only once the rate is found, and it gives way to weights that press on it."""
        precision, layout = _PRIOR_SHARE * self._prior.precision.whole, self._weights.layout
        if not self._prior.scales.layout.places:
            return precision
        learned = precision * self._is_learned / self._gains.square()
        pressure = torch.dot(learned, layout.sum_by_cell(self._prior.offsets().square_()))
        share = (min(_MOST_PRESSURE * self._rows, layout.size) / pressure).clamp(max=1.0) * felt
        return precision * (1 - self._is_learned) + learned * share

    def step(
        self, basis: Basis, brake: Tensor, share: Number, felt: Number, growth: Number
    ) -> None:
        """Replace the weights' `gradient` by a move of the coordinates, at that `share` of the
        rate. The rate may then grow by the factor `growth`."""
        weights, rate, square_decay = self._weights, self.rate, self._pace.square_decay
        self._prior.add_gradient(weights.layout.by_cell(self._precision(felt)))
        # In these units no square underflows.
        scaled = weights.gradient.whole.mul_(rate / (_FIRST_RATE * self._rows))
        slope = (self._origin - weights.position.whole).mul_(scaled).sum()
        multiply(weights.gradient, basis.unit)
        basis.rotate(weights.gradient)
        self.mean.whole.lerp_(scaled, 1 - _MEAN_DECAY)
        self._square.whole.mul_(square_decay).addcmul_(scaled, scaled, value=1 - square_decay)

        weight, decay = rate * brake * share, math.sqrt(square_decay)
        self._agreement.mul_(decay).addcmul_(weight, slope)
        self.total.whole.mul_(decay).addcmul_(weight, scaled)
        length = torch.abs(self.total.whole, out=scaled).sum()
        distance = (self._agreement / length).nan_to_num(0.0, 0.0, 0.0)

        parts = self._square.stacks, self._damping.stacks, weights.gradient.stacks
        for square, damping, damped in zip(*parts, strict=True):
            torch.add(square, damping, out=damped)
        size = scaled.sqrt_().add_(rate * (_EPSILON / _FIRST_RATE))
        torch.div(self.mean.whole, size, out=size).mul_(-weight)
        most = torch.where(rate < _HIGH_RATE, rate * growth, rate * growth**self._high_growth)
        rate.copy_((self._pace.boost * distance).clamp(rate, most))

    def measure_inputs(self) -> None:
        squares = self._weights.gradient.whole.square()
        self._input_squares.add_(self._weights.layout.sum_by_cell(squares))

    def unit(self, schedule: Schedule) -> Tensor:
        """Each cell's rate over the common one, from the inputs that were measured since the last.

        The descent finds the rate that its widest layer bears. A narrower one has larger weights,
        and wants more."""
        layout = self._weights.layout
        squares = self._input_squares.cpu().numpy().astype(np.float64)
        self._gains.copy_(torch.from_numpy(input_gains(layout, squares)))
        self._input_squares.zero_()
        unit = layout.by_cell(self._gains.clone())
        if schedule.step - schedule.start >= self._ramp(schedule):
            widest = max((stack.columns for stack in layout.stacks if stack.rotates), default=1)
            for stack, cells in zip(layout.stacks, unit.stacks, strict=True):
                if stack.rotates:
                    cells.mul_(min((widest / stack.columns) ** 0.5, _MOST_NARROW_GAIN))
        return unit.whole

    def follow(self, squares: Flat) -> None:
        """Into new coordinates, along which the gradient of all the rows has those mean `squares`,
        which are used up. `mean` and `total` have been rotated already."""
        layout, square = self._weights.layout, self._square.whole
        seen = squares.whole.mul_((self.rate / (_FIRST_RATE * self._rows)).square())
        torch.maximum(torch.square(self.mean.whole, out=square), seen, out=square)
        square.mul_(1 - self._pace.square_decay**self.steps)
        strength = _DAMPING * excess_of_weights(layout.size, self._rows)
        parts = zip(layout.stacks, self._square.stacks, self._damping.stacks, strict=True)
        for stack, own, damping in parts if self._rotates else ():
            damping.copy_(_medians(own)[:, None, None] if stack.rotates else own).mul_(strength)

    def tensors(self) -> dict[str, Tensor]:
        return {
            "origin": self._origin,
            "is learned": self._is_learned,
            "agreement": self._agreement,
            "rate": self.rate,
            "damping": self._damping.whole,
            "gains": self._gains,
            "input squares": self._input_squares,
        }
