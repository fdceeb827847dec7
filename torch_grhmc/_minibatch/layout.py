"""The order of the weights in a flat vector, which makes matrices of one shape a single tensor.

A *block* is a matrix of weights that may move together, such as a layer with its bias. Blocks of
one shape lie side by side as a *stack* (blocks, rows, columns), so that one batched product rotates
them all.

The prior's precision, and much else, is the same down each column of a block. Such a value is kept
once for each *cell*, which is a column, or a single weight if the prior is `elementwise`.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


class Stack(NamedTuple):
    """The weights of a stack that does not `rotate` keep a scale each."""

    blocks: int
    rows: int
    columns: int
    rotates: bool


class _Block(NamedTuple):
    rows: int
    tensors: list[int]  # their numbers, in the order of their columns
    rotates: bool


class Flat(NamedTuple):
    """A vector of weights or of cells, and its parts as views, one for each stack."""

    whole: Tensor
    stacks: list[Tensor]


def biases_of(names: Sequence[str], shapes: Sequence[torch.Size]) -> dict[int, int]:
    """The number of each matrix's bias. A wrong guess costs only speed, since any metric leaves the
    posterior as it is."""
    vectors = {at for at, shape in enumerate(shapes) if len(shape) < 2}
    numbers, found = {name: at for at, name in enumerate(names)}, {}
    for at, shape in enumerate(shapes):
        before, is_named, after = names[at].rpartition("weight")
        bias = numbers.get(f"{before}bias{after}", -1) if is_named else at + 1
        if _is_matrix(shape) and bias in vectors and shapes[bias].numel() == shape[0]:
            vectors.remove(bias)
            found[at] = bias
    return found


def _is_matrix(shape: torch.Size) -> bool:
    return len(shape) > 1 and shape.numel() > 0


def _blocks(shapes: Sequence[torch.Size], biases: dict[int, int], metric: str) -> list[_Block]:
    if metric == "dense":
        return [_Block(1, list(range(len(shapes))), True)]
    blocks, rest = [], []
    for at, shape in enumerate(shapes):
        if _is_matrix(shape):
            tensors = [at, biases[at]] if at in biases else [at]
            blocks.append(_Block(shape[0], tensors, metric == "kronecker"))
        elif at not in biases.values():
            rest.append(at)
    return [*blocks, _Block(1, rest, False)] if rest else blocks


class Layout:
    """For tensors of these names and shapes, and the "dense", "kronecker" or "diagonal" metric."""

    def __init__(
        self, names: Sequence[str], shapes: Sequence[torch.Size], metric: str, elementwise: bool
    ) -> None:
        self.shapes, self.metric, self.elementwise = list(shapes), metric, elementwise
        self.biases = biases_of(names, shapes)
        alike: dict[tuple[int, int, bool], int] = {}
        self._places: dict[int, tuple[tuple[int, int, bool], int, slice]] = {}
        for block in _blocks(shapes, self.biases, metric):
            widths = [shapes[at].numel() // block.rows for at in block.tensors]
            form, first = (block.rows, sum(widths), block.rotates), 0
            for at, width in zip(block.tensors, widths, strict=True):
                self._places[at] = form, alike.get(form, 0), slice(first, first + width)
                first += width
            alike[form] = alike.get(form, 0) + 1
        self.stacks = [Stack(count, *form) for form, count in alike.items()]
        self._numbers = {form: number for number, form in enumerate(alike)}
        self._of_weights = [torch.Size(stack[:3]) for stack in self.stacks]
        self._of_cells = [
            torch.Size([stack.blocks, stack.rows if elementwise else 1, stack.columns])
            for stack in self.stacks
        ]
        self.size = sum(shape.numel() for shape in self._of_weights)
        self.cells = sum(shape.numel() for shape in self._of_cells)

    @property
    def matrices(self) -> int:
        return sum(map(_is_matrix, self.shapes))

    def by_weight(self, whole: Tensor) -> Flat:
        return _split(whole, self._of_weights)

    def by_cell(self, whole: Tensor) -> Flat:
        return _split(whole, self._of_cells)

    def _parts(self, flat: Flat) -> list[Tensor]:
        places = (self._places[at] for at in range(len(self.shapes)))
        return [flat.stacks[self._numbers[form]][block, :, own] for form, block, own in places]

    def tensors(self, weights: Flat) -> list[Tensor]:
        """Views, in the order and the shapes of the parameters."""
        parts = zip(self._parts(weights), self.shapes, strict=True)
        return [part.view(shape) for part, shape in parts]

    @functools.cached_property
    def cells_of(self) -> list[NDArray[np.int64]]:
        """The numbers of each tensor's cells, in a shape that broadcasts to the tensor's."""
        parts, found = self._parts(self.by_cell(torch.arange(self.cells, device="cpu"))), []
        for part, shape in zip(parts, self.shapes, strict=True):
            own = shape if part.numel() == shape.numel() else (1, *shape[1:])
            found.append(part.numpy().reshape(own))
        return found

    def sum_by_cell(self, weights: Tensor | Flat) -> Tensor:
        flat = self.by_weight(weights) if isinstance(weights, Tensor) else weights
        if self.elementwise:
            return flat.whole
        return torch.cat([stack.sum(1).flatten() for stack in flat.stacks])


def _split(whole: Tensor, shapes: Sequence[torch.Size]) -> Flat:
    parts = whole.split_with_sizes([shape.numel() for shape in shapes])
    return Flat(whole, [part.view(shape) for part, shape in zip(parts, shapes, strict=True)])
