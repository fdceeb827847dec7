"""Takes the chain back to a good position after a blow-up. It decides on the device, with no wait.

The kernel shrinks any stride that proves too long. If most of them do so at once, as at a wall of
wrong labels, or if a gradient is not finite, the steps since the last check are undone.
"""

import dataclasses

import torch
from torch import Tensor

PERIOD = 16  # steps between checks
# The most strain is the first of these, which the kernel's limits bear in a few coordinates, and
# the second for each coordinate. A chain in balance has under 0.03 for each.
_BEARABLE_STRAIN, _MOST_STRAIN = 30.0, 0.2
_BRAKES = (0.1, 0.7)  # the range of the factor on the step size, at each return
_LEAST_BRAKE = 0.01  # so that many bad batches cannot stop the chain altogether
# A GradScaler overflows while it finds its scale, and then once in 2,000 steps. More is a fault.
_FIRST_OVERFLOWS, _OVERFLOW_RATE = 24, 0.002


@dataclasses.dataclass(frozen=True)
class Guard:
    position: Tensor  # the last good one
    is_finite: Tensor  # one, if every gradient since the last check has been
    brake: Tensor
    returns: Tensor
    faults: Tensor  # those of the returns that followed a gradient which was not finite
    returns_in_a_row: Tensor
    overflows: Tensor  # that a GradScaler has reported

    @classmethod
    def at(cls, position: Tensor) -> "Guard":
        numbers = (position.new_full((), value) for value in (1, 1, 0, 0, 0, 0))
        return cls(position.clone(), *numbers)

    def excuse(self, gradient: Tensor, overflowed: Tensor, step: int) -> None:
        """Make the gradient zero after a GradScaler's overflow, unless there have been too many."""
        self.overflows.add_(overflowed)
        usual = self.overflows <= _FIRST_OVERFLOWS + _OVERFLOW_RATE * step
        gradient.masked_fill_(overflowed & usual, 0.0)

    def screen(self, gradient: Tensor, factor: float) -> None:
        """Multiply the gradient by `factor`, or by zero if its square would not be finite."""
        largest = torch.finfo(gradient.dtype).max ** 0.5
        is_finite = torch.linalg.vector_norm(gradient).mul_(factor).lt_(largest)
        self.is_finite.mul_(is_finite)
        gradient.nan_to_num_(0.0, 0.0, 0.0).mul_(is_finite.mul_(factor))

    def keep(self, position: Tensor) -> None:
        """After a check, and once the gradient there is known."""
        torch.where(self.is_finite > 0, position, self.position, out=self.position)

    def check(self, position: Tensor, strain: Tensor) -> Tensor:
        """Restore `position` if need be. Returns the factor for the step size: 1 if all is well."""
        strain = strain / (_BEARABLE_STRAIN + _MOST_STRAIN * len(position))
        is_good = (strain <= 1) & (self.is_finite > 0) & (position.sum().abs() < torch.inf)
        torch.where(is_good, position, self.position, out=position)
        # The strain grows with the fourth power of the step size.
        factor = strain.sqrt().rsqrt().nan_to_num(_BRAKES[0]).clamp(*_BRAKES)
        factor = torch.where(is_good, 1.0, factor.maximum(_LEAST_BRAKE / self.brake))
        self.brake.mul_(factor)
        self.returns.add_(~is_good)
        self.faults.add_(1 - self.is_finite)
        self.returns_in_a_row.add_(1).mul_(~is_good)
        self.is_finite.fill_(1.0)
        return factor

    def ease(self) -> None:
        """The curvature has been measured anew, so half of the brake is released."""
        self.brake.sqrt_()


class Bulletin:
    """The guard's counts as the host last heard of them, which on a GPU may be a check late."""

    def __init__(self, device: torch.device) -> None:
        self._counts = torch.zeros(2, device="cpu", pin_memory=device.type == "cuda")

    def read(self, guard: Guard) -> tuple[int, int]:
        """The faults in all, and the returns in a row."""
        counts = torch.stack([guard.faults, guard.returns_in_a_row]).float()
        self._counts.copy_(counts, non_blocking=True)
        faults, in_a_row = self._counts.numpy()
        return int(faults), int(in_a_row)
