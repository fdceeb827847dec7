"""The way down to a good fit: Adam in the metric's coordinates, at a rate that it finds itself.

The rate is Prodigy's (Mishchenko and Defazio, 2024): a lower bound on the distance to the minimum,
from how well the gradients so far agree with the way that has been travelled.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .blocks import Block
from .metric import TURNED, Metric, Turn
from .prior import Prior
from .schedule import Schedule

_FIRST_RATE = 1e-5  # too small to harm a trained model; it grows as far as it must
_RAMP = 1000.0  # the most growth of the rate in one ramp: a rate that leaps up kills ReLU units
# On a plateau the gradients agree, and the rate would run far past what a network bears. So beyond
# a usual rate it grows only at this power of the ramp's pace.
_HIGH_RATE, _HIGH_GROWTH = 0.01, 0.15
_MEAN_DECAY = 0.9  # as in Adam
_EPSILON = 1e-8  # as in Adam, for the gradient of a mean loss
_USUAL_INPUT = 0.2  # a root mean square. Pixels and a ReLU layer's outputs have this or more
_LARGEST_GAIN = 1e4
# With few rows, equal steps along all of a basis's directions fit the noise in the weak ones. So
# this many times a layer's median square is added to each square, from so many weights for each
# row upwards. With fewer weights it falls off quickly.
_DAMPING, _WEIGHTS_PER_ROW = 6.0, 10.0
# The most that sum((offset / scale)^2) may be for each row, under the descent's share of a learned
# prior. At a fit that predicts well it is about the number of weights that the data determine.
_MOST_PRESSURE = 0.5


def input_gains(layers: Sequence[Block], gradient: Tensor) -> Tensor:
    """For each weight, how many times larger than usual it must be because its layer's inputs are
    small. A weight's gradient is its input times its bias's gradient, which shows their size."""
    gains = torch.ones_like(gradient)
    for layer in layers:
        if layer.turns and len(layer.parts) == 2:
            of_weights, of_bias = (part.square().mean() for part in layer.views(gradient))
            gain = _USUAL_INPUT * (of_bias / of_weights).sqrt().nan_to_num(1.0, 1.0)
            layer.views(gains)[0].mul_(gain.clamp(1.0, _LARGEST_GAIN))
    return gains


@dataclasses.dataclass
class Descent:
    origin: Tensor
    mean: Tensor
    square: Tensor
    total: Tensor  # of the gradients, each weighted by its rate squared
    agreement: Tensor
    rate: Tensor
    damping: Tensor
    gains: Tensor

    @classmethod
    def at(cls, position: Tensor) -> "Descent":
        mean, square, total = (torch.zeros_like(position) for _ in range(3))
        zero = position.new_zeros(())
        return cls(
            position.clone(), mean, square, total, zero, zero + _FIRST_RATE, zero + 0, zero + 1
        )

    def follow(self, turn: Turn, squares: Tensor, step: int) -> None:
        """Into new coordinates, along which the mean loss's gradient has those mean `squares`."""
        self.mean, self.total = turn(self.mean), turn(self.total)
        squares = torch.maximum(squares * (self.rate / _FIRST_RATE) ** 2, self.mean.square())
        self.square = squares.mul_(1 - TURNED.square_decay**step)

    def damp(self, metric: Metric, rows: int) -> None:
        strength = min(len(self.square) / rows / _WEIGHTS_PER_ROW, 1.0) ** 2
        self.damping = _DAMPING * strength * metric.typical(self.square)

    def prior_gradient(
        self, prior: Prior, offsets: Tensor, rows: int, metric: Metric, schedule: Schedule
    ) -> Tensor:
        """A learned scale's first value is only a guess, and must not hold the weights back. So it
        is felt only once the rate is found, and it gives way to weights that press on it."""
        gradient = metric.pace.prior_share * prior.precision * offsets
        if not prior.scales.layout.places:
            return gradient
        learned = gradient * prior.is_learned / self.gains.square()
        most = min(_MOST_PRESSURE * rows, len(offsets))
        ramps = (schedule.step - schedule.start) / metric.pace.ramp(schedule)
        share = (most / torch.dot(learned, offsets)).clamp(max=1.0) * min(max(ramps - 1, 0.0), 1.0)
        return torch.where(prior.is_learned, learned.mul_(share), gradient)

    def step(
        self,
        position: Tensor,
        gradient: Tensor,
        metric: Metric,
        schedule: Schedule,
        brake: Tensor,
        is_deep: bool,
    ) -> None:
        """`gradient` is of the mean loss, and is used up."""
        step, steps = schedule.step - schedule.start, schedule.descent_end - schedule.start
        square_decay = metric.pace.square_decay
        unbiased = math.sqrt(1 - square_decay ** (step + 1)) / (1 - _MEAN_DECAY ** (step + 1))
        pace = brake * (unbiased * (1 + math.cos(math.pi * min(step / steps, 1.0))) / 2)
        scaled = gradient.mul_(self.rate / _FIRST_RATE)  # in these units no square underflows
        slope = torch.dot(scaled, self.origin - position)
        scaled = metric.into(scaled)
        self.mean.lerp_(scaled, 1 - _MEAN_DECAY)
        self.square.mul_(square_decay).addcmul_(scaled, scaled, value=1 - square_decay)

        weight, decay = self.rate * pace, math.sqrt(square_decay)
        self.agreement.mul_(decay).addcmul_(weight, slope)
        self.total.mul_(decay).addcmul_(weight, scaled)
        distance = (self.agreement / self.total.abs().sum()).nan_to_num(0.0, 0.0, 0.0)

        size = (self.square + self.damping).sqrt_().add_(self.rate * (_EPSILON / _FIRST_RATE))
        with metric.moving(position) as coordinates:
            coordinates.addcmul_(weight, torch.div(self.mean, size, out=size), value=-1)
        growth: Any = _RAMP ** (1 / metric.pace.ramp(schedule))
        if metric.pace.is_governed and is_deep:
            growth = torch.where(self.rate < _HIGH_RATE, growth, growth**_HIGH_GROWTH)
        self.rate = (metric.pace.boost * distance).clamp(self.rate, growth * self.rate)
