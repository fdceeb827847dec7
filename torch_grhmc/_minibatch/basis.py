"""Coordinates for all the weights: a unit for each, and then each block rotated on both sides.

A move of the coordinates by M moves a block by unit * (L M R'), and its gradient G is
L' (unit * G) R in them.
"""

from collections.abc import Iterator

from torch import Tensor

from .axes import Axes, first_axes
from .layout import Flat
from .weights import Weights


def multiply(weights: Flat, cells: Flat) -> None:
    for stack, factors in zip(weights.stacks, cells.stacks, strict=True):
        stack.mul_(factors)


class Basis:
    def __init__(self, weights: Weights) -> None:
        self.unit = weights.cells(1.0)
        self._sides = [first_axes(stack, self.unit.whole) for stack in weights.layout.stacks]
        self.axes = [side for sides in self._sides for side in sides]

    def rotate(self, weights: Flat, back: bool = False) -> None:
        """In place, and with no regard to the units."""
        for sides, stack in zip(self._sides, weights.stacks, strict=True):
            rotated = stack
            for side in sides:
                rotated = side.out_of(rotated) if back else side.into(rotated)
            if rotated is not stack:
                stack.copy_(rotated)

    def diagonal(self, cells: Flat) -> Iterator[Tensor]:
        """For each stack, the diagonal that a diagonal matrix has in these coordinates."""
        for sides, stack, unit in zip(self._sides, cells.stacks, self.unit.stacks, strict=True):
            stack = stack * unit.square()
            for side in sides:
                if stack.shape[side.axis] > 1:  # a multiple of the identity stays as it is
                    stack = side.diagonal(stack)
            yield stack

    def beside(self, weights: Flat) -> Iterator[tuple[Axes, Tensor]]:
        """Each of `axes`, with its stack."""
        for sides, stack in zip(self._sides, weights.stacks, strict=True):
            for side in sides:
                yield side, stack

    def tensors(self) -> dict[str, Tensor]:
        axes = {f"axes {at}": side.numbers for at, side in enumerate(self.axes)}
        return {"unit": self.unit.whole} | axes
