"""Coordinates for all the weights: a unit for each, and then each block turned on both sides.

A move of the coordinates by M moves a block by unit * (L M R'), and its gradient G is
L' (unit * G) R in them.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .axes import Axes, first_axes
from .blocks import Block

Sides = tuple[Axes | None, Axes | None]  # of a block's rows, and of its columns


class Basis:
    def __init__(self, blocks: Sequence[Block], sides: Sequence[Sides], unit: Tensor) -> None:
        self.blocks, self.sides, self.unit = blocks, sides, unit
        self._sizes = [block.rows * block.columns for block in blocks]

    @classmethod
    def first(cls, blocks: Sequence[Block], unit: Tensor) -> "Basis":
        sides = [(first_axes(b, b.rows, unit), first_axes(b, b.columns, unit)) for b in blocks]
        return cls(blocks, sides, unit)

    @property
    def axes(self) -> list[Axes]:
        return [side for pair in self.sides for side in pair if side]

    def with_axes(self, axes: Sequence[Axes], unit: Tensor) -> "Basis":
        new = iter(axes)
        sides = [(left and next(new), right and next(new)) for left, right in self.sides]
        return Basis(self.blocks, sides, unit)

    def along_each(self, flat: Tensor) -> Iterator[Tensor]:
        """For each of `axes`, its block of `flat` with that side last."""
        for block, (left, right) in zip(self.blocks, self.sides, strict=True):
            if left or right:
                matrix = block.read(flat)
                yield from [matrix.T] if left else []
                yield from [matrix] if right else []

    def turned(self, flat: Tensor, how: str = "into") -> Tensor:
        """By that method of each side. `flat` is in the basis's units already."""
        coordinates = torch.empty_like(flat)
        for block, sides, place in self._places(coordinates):
            matrix = torch.cat(block.views(flat), 1, out=place)
            for axis, side in enumerate(sides):
                matrix = getattr(side, how)(matrix, axis) if side else matrix
            if matrix is not place:
                place.copy_(matrix)
        return coordinates

    def turned_back(self, coordinates: Tensor) -> Tensor:
        """`coordinates` are used up."""
        flat = torch.empty_like(coordinates)
        for block, sides, matrix in self._places(coordinates):
            for axis, side in enumerate(sides):
                matrix = side.out_of(matrix, axis) if side else matrix
            block.write(flat, matrix)
        return flat

    def split(self, coordinates: Tensor) -> list[Tensor]:
        """Each block's, as a matrix."""
        parts = zip(self.blocks, coordinates.split(self._sizes), strict=True)
        return [part.view(block.rows, -1) for block, part in parts]

    def _places(self, coordinates: Tensor) -> Iterator[tuple[Block, Sides, Tensor]]:
        return zip(self.blocks, self.sides, self.split(coordinates), strict=True)

    def state(self) -> dict[str, Any]:
        """A basis never changes, so nothing is copied."""
        return {"unit": self.unit, "axes": [axes.numbers for axes in self.axes]}

    def restored(self, state: dict[str, Any]) -> "Basis":
        pairs = zip(self.axes, state["axes"], strict=True)
        axes = [type(own)(numbers.to(self.unit, copy=True)) for own, numbers in pairs]
        return self.with_axes(axes, state["unit"].to(self.unit, copy=True))
