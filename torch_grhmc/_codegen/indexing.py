"""Every gather and scatter, as `take` and `put` at flat places.

The places are ordinary tensor arithmetic, so with constant indices they are computed only once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_FEW = 256  # classes, up to which a pass over all of them costs no more than the softmax before it


def _flat_places(x: Tensor) -> Tensor:
    return torch.arange(x.numel()).reshape(x.shape)


def _offset(x: Tensor, axis: int, index: Tensor) -> Tensor:
    wrapped = torch.where(index < 0, index + x.shape[axis], index).long()
    return wrapped * x.shape[axis % x.ndim + 1 :].numel()


def _advanced_places(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    """The flat place of each element of `x[indices]`."""
    plain: list[Tensor | None] = []
    for index in indices:
        is_mask = index is not None and index.dtype == torch.bool
        plain += index.nonzero().unbind(1) if is_mask else [index]  # type: ignore[union-attr]
    given = {axis: index for axis, index in enumerate(plain) if index is not None}
    offsets: Any = sum(_offset(x, axis, index) for axis, index in given.items())
    zeros = [None if i is None else torch.zeros(i.shape, dtype=torch.int64) for i in plain]
    base: Tensor = torch.ops.aten.index(_flat_places(x), zeros)
    # Indexed axes stay in place if they are neighbours, and go first if they are not.
    leading = min(given) if max(given) - min(given) + 1 == len(given) else 0
    trailing = base.ndim - leading - offsets.ndim
    return base + offsets.reshape((*offsets.shape, *[1] * trailing))  # type: ignore[no-any-return]


def _gather_places(x: Tensor, dim: int, index: Tensor) -> Tensor:
    base = _flat_places(x).gather(dim, torch.zeros(index.shape, dtype=torch.int64))
    return base + _offset(x, dim, index) if x.ndim else base


def _select_places(x: Tensor, dim: int, index: Tensor) -> Tensor:
    if not x.ndim:
        return index.reshape(()) * 0
    return _advanced_places(x, [None] * (dim % x.ndim) + [index.reshape(-1)])


def _put(x: Tensor, places: Tensor, values: Any, add: bool) -> Tensor:
    values = values if isinstance(values, Tensor) else x.new_full((), values)
    values = values.reshape(values.shape[max(values.ndim - places.ndim, 0) :])
    return x.put(places, values.to(x.dtype).expand(places.shape), add)


def _scatter(x: Tensor, dim: int, index: Tensor, source: Any, reduce: str | None = None) -> Any:
    if reduce not in (None, "add"):
        return NotImplemented
    if isinstance(source, Tensor) and source.ndim:
        source = source[tuple(slice(length) for length in index.shape)]
    return _put(x, _gather_places(x, dim, index), source, reduce == "add")


def _chosen(x: Tensor, dim: int, index: Tensor) -> Tensor | None:
    """If `index` picks one of a few elements in each row, as a label does: which, as a mask.

    Unlike flat places, a mask vectorises, and leaves the rows plainly independent.
    """
    one_each = [*x.shape[: dim % x.ndim], 1, *x.shape[dim % x.ndim + 1 :]] if x.ndim else None
    if list(index.shape) != one_each or x.shape[dim] > _FEW:
        return None
    return index == torch.arange(x.shape[dim]).reshape(-1, *[1] * (x.ndim - 1 - dim % x.ndim))


def _gather(x: Tensor, dim: int, index: Tensor, **_: Any) -> Tensor:
    chosen = _chosen(x, dim, index) if x.is_floating_point() else None
    if chosen is None:
        return x.take(_gather_places(x, dim, index))
    return torch.where(chosen, x, 0.0).sum(dim, keepdim=True)


def _scatter_add(x: Tensor, dim: int, index: Tensor, source: Tensor) -> Any:
    chosen = _chosen(x, dim, index) if x.is_floating_point() else None
    if chosen is None or source.shape != index.shape:
        return _scatter(x, dim, index, source, "add")
    return x + torch.where(chosen, source, 0.0)


def _index(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    return x.take(_advanced_places(x, indices))


def _index_put(x: Tensor, indices: Any, values: Tensor, accumulate: bool = False) -> Tensor:
    return _put(x, _advanced_places(x, indices), values, accumulate)


def _index_add(x: Tensor, dim: int, index: Tensor, source: Tensor, alpha: float = 1) -> Tensor:
    return _put(x, _select_places(x, dim, index), source * alpha, add=True)


def _roll(x: Tensor, *args: Any) -> Tensor:
    return x.take(torch.ops.aten.roll(_flat_places(x), *args))


RULES: dict[str, Callable[..., Any]] = {
    "index": _index,
    "_unsafe_index": _index,
    "index_put": _index_put,
    "_unsafe_index_put": _index_put,
    "index_select": lambda x, dim, index: x.take(_select_places(x, dim, index)),
    "index_add": _index_add,
    "roll": _roll,
    "gather": _gather,
    "scatter": _scatter,
    "scatter_add": _scatter_add,
}
