"""Which graph node each tensor holds, through views and in-place writes."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fx import Node
from torch.multiprocessing.reductions import StorageWeakRef


def layout_key(tensor: Tensor) -> Hashable:
    """Equal for two tensors on one storage when they show the same elements in the same shape."""
    shape, strides = tensor.shape, tensor.stride()
    if 1 in shape or 0 in shape:
        strides = tuple([s if n > 1 else 0 for n, s in zip(shape, strides, strict=True)])
    return tensor.storage_offset(), shape, strides, tensor.dtype, tensor.is_conj(), tensor.is_neg()


def natural_order(shape: Sequence[int]) -> list[int]:
    """The axes of compiled code's arrays. The longest goes last, where it vectorises."""
    longest = max(range(len(shape)), key=lambda axis: (shape[axis], axis), default=0)
    return sorted(range(len(shape)), key=lambda axis: axis == longest)


class Layout(NamedTuple):
    shape: torch.Size
    strides: tuple[int, ...]
    offset: int

    @classmethod
    def of(cls, tensor: Tensor) -> "Layout":
        return cls(tensor.shape, tensor.stride(), int(tensor.storage_offset()))


class Memory:
    """The history of one storage: the value that created it, then each write into it."""

    def __init__(self, tensor: Tensor, node: Node) -> None:
        # A weak reference lets the values be freed, and keeps the storage's id from being reused.
        self._claim = StorageWeakRef(tensor.untyped_storage())
        self.writes: list[tuple[Layout, Node]] = []
        self._views: dict[Hashable, tuple[Node, int]] = {}
        self._size = tensor.untyped_storage().nbytes() // tensor.element_size()
        self._owners: Tensor | None = None
        self._applied = 0
        self.write(tensor, node)

    def write(self, tensor: Tensor, node: Node) -> None:
        self.writes.append((Layout.of(tensor), node))
        self.remember(tensor, node)

    def remember(self, view: Tensor, node: Node) -> None:
        self._views[layout_key(view)] = node, len(self.writes)

    def current(self, view: Tensor) -> Node | None:
        """The node that `view` holds, unless it is unknown or has been written over since."""
        node, seen = self._views.get(layout_key(view), (None, 0))
        if node is None or seen == len(self.writes) or not view.numel():
            return node
        return node if int(self.owners(view)[0].max()) < seen else None

    def owners(self, view: Tensor) -> tuple[Tensor, Tensor]:
        """For each element of `view`: the last write to it, and its flat place in that write."""
        if self._owners is None:
            self._owners = torch.zeros(2, self._size, dtype=torch.int64)
        for number in range(self._applied, len(self.writes)):
            places = self._places(self.writes[number][0])
            self._owners[0, places] = number
            self._owners[1, places] = torch.arange(len(places))
        self._applied = len(self.writes)
        owner, place = self._owners[:, self._places(Layout.of(view))]
        return owner, place

    def _places(self, layout: Layout) -> Tensor:
        return torch.arange(self._size).as_strided(*layout).reshape(-1)
