"""Takes the chain back to a good state after a blow-up. It decides on the device, with no wait."""

import dataclasses
import math

import torch
from torch import Tensor

PERIOD = 16  # steps between looks
_BLOW_UP = 8.0  # times the temperature, beyond what chance gives
_CALM = 2.0  # times the temperature: a state that is worth going back to
_CHANCE = 40.0  # a squared momentum that one weight reaches once in a billion looks
_BRAKE = 0.7  # on the step size, at each return
_LEAST_BRAKE = 0.01  # so that many bad batches cannot stop the chain altogether
# A GradScaler overflows while it finds its scale, and then once in 2,000 steps. More is a fault.
_FIRST_OVERFLOWS, _OVERFLOW_RATE = 24, 0.002


@dataclasses.dataclass
class Guard:
    position: Tensor  # the last good one
    norms: Tensor  # squared, of the gradients since the last look
    brake: Tensor
    returns: Tensor
    returns_in_a_row: Tensor
    overflows: Tensor  # that a GradScaler has reported

    @classmethod
    def at(cls, position: Tensor) -> "Guard":
        numbers = (position.new_full((), value) for value in (1, 0, 0, 0))
        return cls(position.clone(), position.new_zeros(PERIOD), *numbers)

    def screen(self, gradient: Tensor, step: int) -> Tensor:
        """Returns the gradient's squared norm, and makes it zero if that is not finite."""
        norm = torch.dot(gradient, gradient, out=self.norms[step % PERIOD])
        if not gradient.is_cpu or self.has_bad_gradient:
            gradient.masked_fill_(~norm.isfinite(), 0.0)
        return norm

    @property
    def has_bad_gradient(self) -> bool:
        """On the CPU, where asking costs nothing. Elsewhere the next look will show it."""
        return self.norms.is_cpu and not math.isfinite(sum(self.norms.tolist()))

    def excuse(self, gradient: Tensor, overflowed: Tensor, step: int) -> None:
        """Make the gradient zero after a GradScaler's overflow, unless there have been too many."""
        self.overflows = self.overflows + overflowed
        usual = self.overflows <= _FIRST_OVERFLOWS + _OVERFLOW_RATE * step
        gradient.masked_fill_(overflowed & usual, 0.0)

    def go_back(self, position: Tensor, wanted: Tensor) -> None:
        torch.where(wanted, self.position, position, out=position)

    def look(self, position: Tensor, kinetic: Tensor, is_tuning: bool) -> Tensor:
        """Restore `position` if need be. Returns whether it was good. A step that proves too long
        is part of the tuning, and is not counted there."""
        chance = _CHANCE / len(position)
        finite = (self.norms.sum() + position.sum()).isfinite()
        good = finite & (kinetic < _BLOW_UP + chance)
        self.go_back(position, ~good)
        torch.where(kinetic < _CALM + chance, position, self.position, out=self.position)
        self.brake = torch.where(good, self.brake, (_BRAKE * self.brake).clamp(min=_LEAST_BRAKE))
        self.returns = self.returns + ~(finite if is_tuning else good)
        self.returns_in_a_row = (self.returns_in_a_row + 1) * ~good
        self.norms.zero_()
        return good


class Bulletin:
    """The guard's counts as the host last heard of them, which on a GPU may be a look late."""

    def __init__(self, device: torch.device) -> None:
        self._counts = torch.zeros(2, device="cpu", pin_memory=device.type == "cuda")

    def read(self, guard: Guard) -> tuple[int, int]:
        """The returns in all, and in a row."""
        counts = torch.stack([guard.returns, guard.returns_in_a_row]).float()
        self._counts.copy_(counts, non_blocking=True)
        in_all, in_a_row = self._counts.numpy()
        return int(in_all), int(in_a_row)
