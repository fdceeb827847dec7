"""Rows in batches, and the items of a loader's batch told apart."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from _grhmc_shared.encoding.rows import NO_TERMS, Terms
from torch_grhmc import TargetError

from .inputs import Inputs

Item = int | str | None  # which item of a batch is y; None leaves it to the usual rule
_LABELS = ("labels", "label")
_MADE_UP_ROWS = 4


class Batch(NamedTuple):
    """`features` are what a frozen front of the network has made of `x`."""

    x: Inputs
    y: Tensor
    features: tuple[Tensor, ...] = ()
    terms: Terms = NO_TERMS

    @classmethod
    def _of(cls, whole: Inputs) -> "Batch":
        x, *rest = whole.value
        return cls(Inputs(x), *rest)

    @property
    def _whole(self) -> Inputs:
        return Inputs((self.x.value, self.y, self.features, dict(self.terms)))

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        return cls._of(Inputs.joined([batch._whole for batch in batches]))

    @property
    def form(self) -> str:
        return self._whole.form

    @property
    def numel(self) -> int:
        return self._whole.numel

    def map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        return self._of(self._whole.map(function))

    def for_tracing(self) -> dict[str, Any]:
        """In float64. The keys then name a fault in the data."""
        return dict(zip(self._fields, self._whole.widened().value, strict=True))

    @property
    def rows(self) -> int:
        return len(self.y)

    def take(self, rows: Any) -> "Batch":
        return self.map(lambda part: part[rows])

    def like(self, weight: Tensor) -> "Batch":
        return self._of(self._whole.like(weight))


def in_pieces(batches: Iterable[Batch], rows: int | None) -> Iterator[Batch]:
    """Of at most that many rows, or whole."""
    for batch in batches:
        if rows is None or 0 < batch.rows <= rows:
            yield batch
        else:
            yield from (batch.take(slice(at, at + rows)) for at in range(0, batch.rows, rows))


def merged(batches: Iterable[Batch]) -> list[Batch]:
    """Neighbours of one form as one batch. No row is padded, and none changes its place."""
    runs = itertools.groupby(batches, lambda batch: batch.form)
    return [Batch.joined(list(run)) for _, run in runs]


def split_items(batch: Any, item: Item) -> tuple[Any, Any]:
    """x and y. Unless `item` names another, y is a dict's labels or a tuple's last item."""
    if isinstance(batch, Mapping):
        name = item if isinstance(item, str) else next((n for n in _LABELS if n in batch), None)
        if name is None or name not in batch:
            return batch, None
        return {key: value for key, value in batch.items() if key != name}, batch[name]
    if not isinstance(batch, list | tuple):
        return batch, None
    parts = [_with_tuples(part) for part in batch]
    place = item if isinstance(item, int) else -1
    has_y = len(parts) > 1 and -len(parts) <= place < len(parts)
    y = batch[place] if has_y else None
    if has_y:
        del parts[place]
    return parts[0] if len(parts) == 1 else tuple(parts), y


def _with_tuples(part: Any) -> Any:
    """Collating turns tuples into lists, which elsewhere hold rows."""
    if isinstance(part, Mapping):
        return {key: _with_tuples(value) for key, value in part.items()}
    if isinstance(part, list | tuple) and part and isinstance(part[0], Tensor | Mapping):
        return tuple(map(_with_tuples, part))
    return part


def check_has_y(batch: Any, item: Item) -> None:
    if split_items(batch, item)[1] is None:
        held = f"the keys {list(batch)}" if isinstance(batch, Mapping) else "no such item"
        raise TargetError(
            f"Give y, or a Dataset or DataLoader of pairs (x, y). A batch has {held}; name the one "
            "that holds the targets by its key or its place, as in y='target' or y=1."
        )
    if item is not None or not isinstance(batch, list | tuple):
        return
    sizes = [part.numel() if isinstance(part, Tensor) else None for part in batch]
    if sizes[-1] is not None and sizes[-1] in sizes[1:-1]:
        other = sizes.index(sizes[-1], 1)
        warnings.warn(
            f"A batch has {len(batch)} items. The last is taken for y, but item {other} could be "
            f"y too. Name it by its place: y={other} or y=-1.",
            stacklevel=5,
        )


def made_up(rows: Batch) -> Batch:
    """Rows of the same shapes and types, which let `load` try the network."""
    generator = torch.Generator().manual_seed(0)

    def like(values: Tensor) -> Tensor:
        shape = (_MADE_UP_ROWS, *values.shape[1:])
        if not values.is_floating_point():  # tokens and masks: all have a 0, and most a 1
            return values.new_full(shape, int(values.max().clamp(0, 1)))
        # A column of whole numbers may be codes, of which only 0 is sure to be valid.
        is_whole = (values.nan_to_num() % 1 == 0).all(0)
        return (torch.rand(shape, generator=generator) * ~is_whole).to(values.dtype)

    blank = rows.map(lambda values: values.new_zeros(_MADE_UP_ROWS, *values.shape[1:]))
    return blank._replace(x=rows.x.map(like))
