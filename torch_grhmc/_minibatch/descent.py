"""The way down to a good fit: Adam, at a rate that it finds itself.

The rate is Prodigy's (Mishchenko and Defazio, 2024): a lower bound on the distance to the minimum,
from how well the gradients so far agree with the way that has been travelled.
"""

import dataclasses
import math

import torch
from torch import Tensor

_FIRST_RATE = 1e-5  # too small to harm a trained model; it grows as far as it must
_RAMP = 1000.0  # the most growth of the rate in one ramp: a rate that leaps up kills ReLU units
_RAMP_SHARE = 0.2  # of the descent, which leaves most of it at the full rate
_LONGEST_RAMP = 200  # steps, which are gentle enough however long the descent
_MEAN_DECAY = 0.9  # as in Adam
_SQUARE_DECAY = 0.999  # as in Adam
_EPSILON = 1e-8  # as in Adam, for the gradient of a mean loss


@dataclasses.dataclass
class Descent:
    origin: Tensor
    mean: Tensor
    square: Tensor
    total: Tensor  # of the gradients, each weighted by its rate squared
    agreement: Tensor
    rate: Tensor

    @classmethod
    def at(cls, position: Tensor) -> "Descent":
        mean, square, total = (torch.zeros_like(position) for _ in range(3))
        zero = position.new_zeros(())
        return cls(position.clone(), mean, square, total, zero, zero + _FIRST_RATE)

    def step(
        self, position: Tensor, gradient: Tensor, step: int, steps: int, brake: Tensor
    ) -> None:
        """The `step`-th of `steps`, from 0. `gradient` is of the mean loss, and is used up."""
        unbiased = math.sqrt(1 - _SQUARE_DECAY ** (step + 1)) / (1 - _MEAN_DECAY ** (step + 1))
        pace = brake * (unbiased * (1 + math.cos(math.pi * min(step / steps, 1.0))) / 2)
        scaled = gradient.mul_(self.rate / _FIRST_RATE)  # in these units no square underflows
        self.mean.lerp_(scaled, 1 - _MEAN_DECAY)
        self.square.mul_(_SQUARE_DECAY).addcmul_(scaled, scaled, value=1 - _SQUARE_DECAY)

        weight, decay = self.rate * pace, math.sqrt(_SQUARE_DECAY)
        self.agreement.mul_(decay).addcmul_(weight, torch.dot(scaled, self.origin - position))
        self.total.mul_(decay).addcmul_(weight, scaled)
        distance = (self.agreement / self.total.abs().sum()).nan_to_num(0.0, 0.0, 0.0)

        size = self.square.sqrt().add_(self.rate * (_EPSILON / _FIRST_RATE))
        position.addcmul_(weight, torch.div(self.mean, size, out=size), value=-1)
        growth = _RAMP ** (1 / min(max(_RAMP_SHARE * steps, 1), _LONGEST_RAMP))
        self.rate = distance.clamp(self.rate, growth * self.rate)
