"""Reads a `Dataset` or a `DataLoader`: each row once and in order, or an epoch at a time.

A batch is always made by the loader's own `collate_fn`, from as many rows as the loader gives it.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any

import torch
from torch.utils import data

from torch_grhmc import TargetError
from torch_grhmc.adapters import on_the_host

_DATASET_BATCH = 256  # rows, for a dataset that comes without a loader


def is_loader(x: Any) -> bool:
    if isinstance(x, Iterator):
        raise TargetError(
            "x is an iterator, which can be read only once. Pass the DataLoader itself, or an "
            "IterableDataset whose __iter__ starts afresh."
        )
    batches = isinstance(x, Iterable) and not hasattr(x, "__getitem__")
    return batches or isinstance(x, data.Dataset)


def chance_of(key: bytes) -> float:
    """A fixed number between 0 and 1 for a row, by which it is held out or not."""
    return zlib.crc32(key) * 2654435761 % 2**32 / 2**32


class Loader:
    """`order` has the indices of each batch, or is None if the source can only be iterated."""

    def __init__(self, source: Any) -> None:
        if isinstance(source, data.Dataset):
            iterable = isinstance(source, data.IterableDataset)
            empty = not iterable and not len(source)  # type: ignore[arg-type]
            source = data.DataLoader(source, _DATASET_BATCH, shuffle=not (iterable or empty))
        self._source = source
        self._plain = type(source).__iter__ is data.DataLoader.__iter__
        self.order: Sequence[Sequence[Any]] | None = None
        self._reshuffles = self._replaced = False
        if self._plain and not isinstance(source.dataset, data.IterableDataset):
            with torch.random.fork_rng(devices=[]):
                own = source.batch_sampler is not None  # a sampler may have no length to test
                self._find_order(source.batch_sampler if own else source.sampler)

    def _find_order(self, sampler: Any) -> None:
        self._sampler = sampler
        if type(sampler) is data.BatchSampler:
            rows, repeats = _rows_of(sampler.sampler)
            self.order = _Chunks(rows, sampler.batch_size)
            # These would favour some rows, leave some out, or shuffle beyond the reach of a seed.
            own_generator = getattr(sampler.sampler, "generator", None) is not None
            uneven = repeats or sampler.drop_last or type(sampler.sampler) in _UNEVEN_OR_SHARED
            self._replaced = uneven or own_generator
        elif self._source.batch_sampler is not None:
            self.order, again = (list(_each_row_once(sampler)) for _ in range(2))
            self._reshuffles = _shuffles(_flat(self.order), _flat(again))

    @property
    def count(self) -> int | None:
        """Of rows, if that is known without a pass."""
        if self.order is not None:
            return sum(map(len, self.order))
        dataset = getattr(self._source, "dataset", None)
        rows = self._plain and self._source.batch_size and isinstance(dataset, Sized)
        return len(dataset) if rows else None  # type: ignore[arg-type]

    def resize(self, rows: int) -> None:
        if not isinstance(self.order, _Chunks):
            raise ValueError(
                f"This loader makes its own batches, so minibatch={rows} cannot set their size. "
                "Give minibatch=True."
            )
        self._replaced |= rows != self.order.size
        self.order = _Chunks(self.order.rows, rows)

    def in_order_of(self, order: Iterable[Sequence[Any]], seed: int = 0) -> Iterator[Any]:
        """The batches of those rows."""
        source = self._source
        how = {name: getattr(source, name) for name in _KEPT_SETTINGS}
        if source.batch_sampler is None:  # the dataset takes a list of rows
            return seeded(data.DataLoader(source.dataset, None, sampler=order, **how), seed)
        return seeded(data.DataLoader(source.dataset, batch_sampler=order, **how), seed)  # type: ignore[arg-type]

    def in_order(self, by_row: bool = False) -> Iterator[Any]:
        """Every row once. With `by_row`, batches that would come in a random order are broken up,
        so that the rows come in the dataset's."""
        source, order = self._source, self.order
        if order is not None and by_row and self._reshuffles:
            order = [[row] for row in sorted(set(_flat(order)))]
        if order is not None:
            return self.in_order_of(order)
        if self._plain:  # in one process: each worker might give all the rows
            iterable = isinstance(source.dataset, data.IterableDataset)
            with torch.random.fork_rng(devices=[]):
                rows = None if iterable else _rows_of(source.sampler)[0]
            source = data.DataLoader(
                source.dataset, source.batch_size, sampler=rows, collate_fn=source.collate_fn
            )
        return seeded(source, 0)

    def epoch(self, seed: int, keep: Callable[[float], bool] | None) -> Iterator[Any]:
        """As the loader gives them, but with no row favoured, and only the rows whose `chance_of`
        passes `keep`. Without an `order`, leaving rows out is up to the caller."""
        source = self._source
        # Kept workers have one iterator for all passes, and a generator's state outlasts the run.
        stateful = self._plain and (source.persistent_workers or source.generator is not None)
        if self.order is None and self._plain and (stateful or source.drop_last):
            how = {name: getattr(source, name) for name in _KEPT_SETTINGS}
            sampler = None if isinstance(source.dataset, data.IterableDataset) else source.sampler
            source = data.DataLoader(source.dataset, source.batch_size, sampler=sampler, **how)
        if self.order is None or (
            isinstance(self.order, _Chunks) and not (keep or self._replaced or stateful)
        ):
            return seeded(source, seed)
        batches: Iterable[Any] = _each_row_once(self._sampler)
        if self._replaced and isinstance(self.order, _Chunks):
            rows, generator = self.order.rows, torch.Generator().manual_seed(seed)
            places = torch.randperm(len(rows), generator=generator, device="cpu")
            batches = ([rows[at] for at in part.tolist()] for part in places.split(self.order.size))
        kept = (
            [row for row in _listed(batch) if not keep or keep(chance_of(repr(row).encode()))]
            for batch in batches
        )
        return self.in_order_of(filter(None, kept), seed)


_KEPT_SETTINGS = ("collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context")
_UNEVEN_OR_SHARED = (data.WeightedRandomSampler, data.DistributedSampler)


class _Chunks(Sequence[Any]):
    def __init__(self, rows: Sequence[Any], size: int) -> None:
        self.rows, self.size = rows, size

    def __len__(self) -> int:
        return -(-len(self.rows) // self.size)

    def __getitem__(self, at: Any) -> Any:
        first = range(0, len(self.rows), self.size)[at]
        return list(self.rows[first : first + self.size])


def seeded(batches: Iterable[Any], seed: int) -> Iterator[Any]:
    """They shuffle and augment with torch's global generator, which is lent to them."""
    state, iterator, end = torch.Generator().manual_seed(seed).get_state(), None, object()
    while True:
        outer = torch.get_rng_state()
        torch.set_rng_state(state)
        try:
            with on_the_host():
                iterator = iter(batches) if iterator is None else iterator
                batch = next(iterator, end)
            state = torch.get_rng_state()
        finally:
            torch.set_rng_state(outer)
        if batch is end:
            return
        yield batch


def _each_row_once(batches: Iterable[Any]) -> Iterator[list[Any]]:
    seen: set[str] = set()
    for batch in batches:
        rows = {repr(row): row for row in _listed(batch) if repr(row) not in seen}
        seen.update(rows)
        yield from [list(rows.values())] if rows else []


def _rows_of(sampler: Any) -> tuple[Sequence[Any], bool]:
    """The rows that `sampler` can give, whatever it shuffles, and whether it repeats some."""
    if type(sampler) is data.DistributedSampler:  # every rank samples the one posterior
        return range(len(sampler.dataset)), False  # type: ignore[arg-type]
    if type(sampler) in (data.RandomSampler, data.SequentialSampler):
        return range(len(sampler.data_source)), False
    if type(sampler) is data.WeightedRandomSampler:
        return sampler.weights.nonzero().flatten().tolist(), True
    first, second = ([_listed(row) for row in sampler] for _ in range(2))
    if first and isinstance(first[0], list):
        return first, False
    shuffles = _shuffles(first, second) or type(sampler) is data.SubsetRandomSampler
    once = list(dict.fromkeys(first))
    return sorted(once) if shuffles else once, len(once) < len(first)


def _shuffles(first: list[Any], second: list[Any]) -> bool:
    if second and set(first) != set(second):
        raise TargetError(
            "The loader's sampler gives other rows on each pass, so it is not clear which are the "
            "training rows. Pass torch.utils.data.Subset(dataset, rows) instead."
        )
    return first != (second or first)


def _listed(item: Any) -> Any:
    return item.tolist() if hasattr(item, "tolist") else item


def _flat(batches: Iterable[Sequence[Any]]) -> list[Any]:
    return [row for batch in batches for row in batch]
