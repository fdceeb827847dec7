"""Which weights may move together: the flat vector, seen as matrices."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor


@dataclasses.dataclass(frozen=True)
class Block:
    """A matrix (rows, columns). Each of `parts` is a stretch of the flat vector with some of its
    columns. The weights of a block that does not `turn` keep a scale each."""

    rows: int
    parts: tuple[slice, ...]
    turns: bool = True

    @property
    def columns(self) -> int:
        return sum(part.stop - part.start for part in self.parts) // self.rows

    def views(self, flat: Tensor) -> list[Tensor]:
        return [flat[part].view(self.rows, -1) for part in self.parts]

    def read(self, flat: Tensor) -> Tensor:
        views = self.views(flat)
        return views[0] if len(views) == 1 else torch.cat(views, 1)

    def write(self, flat: Tensor, matrix: Tensor) -> None:
        first = 0
        for view in self.views(flat):
            view.copy_(matrix[:, first : first + view.shape[1]])
            first += view.shape[1]


def one_block(size: int) -> list[Block]:
    return [Block(1, (slice(0, size),))]


def blocks_by_layer(names: Sequence[str], shapes: Sequence[torch.Size]) -> list[Block]:
    """Each tensor as (outputs, the rest), with its bias as one more column.

    A wrong guess at a bias costs only speed: any metric leaves the posterior as it is.
    """
    places, first = [], 0
    for shape in shapes:
        places.append(slice(first, first + shape.numel()))
        first += shape.numel()
    vectors = {at for at, shape in enumerate(shapes) if len(shape) < 2 and shape.numel()}
    numbers = {name: at for at, name in enumerate(names)}
    blocks = []
    for at, shape in enumerate(shapes):
        if len(shape) < 2 or not shape.numel():
            continue
        before, found, after = names[at].rpartition("weight")
        bias = numbers.get(f"{before}bias{after}") if found else at + 1
        parts = [places[at]]
        if bias in vectors and shapes[bias].numel() == shape[0]:
            vectors.remove(bias)
            parts.append(places[bias])
        blocks.append(Block(shape[0], tuple(parts)))
    if vectors:
        blocks.append(Block(1, tuple(places[at] for at in sorted(vectors)), turns=False))
    return blocks
