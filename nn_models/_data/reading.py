"""The training data, from tensors, tables or a loader."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from _grhmc_shared.encoding.arrays import as_tensor, check_rows
from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.frames import as_pandas
from _grhmc_shared.encoding.labels import Labels
from _grhmc_shared.encoding.rows import Rows, counted, read_rows, warn_of_light_weights
from torch_grhmc import TargetError

from .batches import Batch, Item, check_has_y, split_items
from .inputs import Inputs, are_several, read_several
from .loaders import Loader, chance_of, is_loader

_SAMPLE_ROWS = 2048  # by which a loader is judged: enough for means and scales to within 2%
_SAMPLE_NUMBERS = 16_000_000  # the most in that sample, which bounds its memory
_MOST_CLASSES = 100_000  # that are named by numbers. More are measurements

LabelRule = Callable[[Any], Labels]


@dataclasses.dataclass(frozen=True)
class Data:
    """`batches` hold all `count` rows, or else a sample of those that `loader` has."""

    batches: list[Batch]
    count: int
    labels: Labels
    columns: Columns = dataclasses.field(default_factory=lambda: Columns({}))
    target: str = "y"  # its name
    item: Item = None
    loader: Loader | None = None
    keep: Callable[[float], bool] | None = None  # chooses a loader's rows by their `chance_of`
    outputs: list[str] = dataclasses.field(default_factory=list)  # the names of y's columns
    term_columns: dict[str, str] = dataclasses.field(default_factory=dict)  # see `Rows`
    names: Any = None  # of the rows, for messages

    def term(self, name: str) -> Tensor | None:
        """Of all the rows."""
        has_it = name in self.batches[0].terms
        return torch.cat([batch.terms[name] for batch in self.batches]) if has_it else None

    @functools.cached_property
    def total(self) -> float:
        """The rows, each counted by its weight."""
        return self.count if (weights := self.term("weights")) is None else float(weights.sum())

    @property
    def is_whole(self) -> bool:
        return sum(batch.rows for batch in self.batches) == self.count

    @property
    def numbers_in_a_row(self) -> float:
        return sum(batch.numel for batch in self.batches) / sum(
            batch.rows for batch in self.batches
        )

    def read(self, raw: Any) -> Batch:
        x, y = split_items(raw, self.item)
        return _paired(read_batch_x(x), self.labels.read(y))

    def gives_the_same_x_twice(self) -> bool:
        """A loader does not if it augments with a generator other than torch's."""
        if self.loader is None or self.loader.order is None:
            return self.loader is None
        first = [self.loader.order[0]]
        one, two = (self.read(next(self.loader.in_order_of(first))).x for _ in range(2))
        return one.equals(two)

    def whole(self) -> "Data":
        if self.is_whole or self.loader is None:
            return self
        batches = list(map(self.read, self.loader.in_order()))
        if not batches:
            raise ran_dry()
        return dataclasses.replace(self, batches=batches, count=sum(b.rows for b in batches))

    def epoch(self, seed: int) -> Iterator[Batch]:
        """One pass of the loader."""
        assert self.loader is not None
        keep = self.keep
        for batch in map(self.read, self.loader.epoch(seed, keep)):
            if keep and self.loader.order is None:
                rows = batch.x.tensors[0].contiguous().reshape(batch.rows, -1)
                chances = (chance_of(row.tobytes()) for row in rows.view(torch.uint8).numpy())
                batch = batch.take(torch.tensor(list(map(keep, chances)), device="cpu"))
            if batch.rows:
                yield batch

    def without_indicators(self) -> "Data":
        """Of missing values, for a network that has no inputs for them."""
        (batch,) = self.batches
        x = batch.x.map(lambda table: table[:, : -len(self.columns.flagged)])
        columns = dataclasses.replace(self.columns, flagged=[])
        return dataclasses.replace(self, batches=[batch._replace(x=x)], columns=columns)

    def weighty(self) -> "Data":
        """Without the rows whose weight is zero."""
        if (weights := self.term("weights")) is None or weights.all():
            return self
        batches = [batch.take(batch.terms["weights"] > 0) for batch in self.batches]
        batches, names = [b for b in batches if b.rows], self.names[(weights > 0).numpy()]
        return dataclasses.replace(self, batches=batches, count=len(names), names=names)

    def without_unused_classes(self) -> "Data":
        """For a network that has outputs only for the declared classes that occur."""
        used = torch.cat([batch.y.flatten() for batch in self.batches]).unique()
        used = used[~used.isnan()]
        labels = Labels([self.labels.classes[int(number)] for number in used])
        batches = [
            batch._replace(y=batch.y.where(batch.y.isnan(), torch.searchsorted(used, batch.y)))
            for batch in self.batches
        ]
        return dataclasses.replace(self, batches=batches, labels=labels)


def ran_dry() -> TargetError:
    return TargetError(
        "The loader gave no rows on its second pass, so it can be read only once. Let its "
        "__iter__ start afresh, or pass the rows as tensors."
    )


def read_batch_x(x: Any) -> Inputs:
    several = are_several(x, None) and not isinstance(x, list)
    return read_several(x) if several else Inputs(as_tensor(x, "x", widen=False))


def read_data(
    x: Any,
    y: Any,
    label_rule: LabelRule,
    terms: Mapping[str, Any] | None = None,
    known: Columns | None = None,
    **reading: bool,
) -> Data:
    """`y` may name an item of the batches of `x`. `reading` is for `Columns.of`, unless the columns
    are `known` from an earlier fit."""
    x, item = as_pandas(x), y if isinstance(y, int | str) else None
    is_held, parts = y is None or item is not None, list[Inputs]()
    if is_loader(x):
        if is_held and not terms:
            return _survey(Loader(x), item, label_rule)
        parts, held = _in_order(Loader(x), item, is_held)
        y = _all_of(held) if is_held else y
    elif isinstance(x, Mapping):
        x, held = split_items(x, item)
        y = held if is_held else y
    if y is None or isinstance(y, int | str):
        raise TargetError("Give y, or a Dataset or DataLoader of pairs (x, y).")
    spreads = known.spreads if known else reading.get("spreads", True)
    rows = read_rows(x, y, terms or {}, stand_alone=not (spreads or parts))
    warn_of_light_weights(rows.terms)
    # A network's rows may interact, so those of its own tensors are left out only later.
    if isinstance(rows.x, pd.DataFrame) or not spreads:
        rows = rows.weighty()
    columns = Columns({})
    if not parts and are_several(rows.x, len(rows.names)):
        parts = [read_several(rows.x)]
    elif not parts and known:
        columns = known.with_levels_of(rows.x)
        parts = [Inputs(columns.encode(rows.x, widen=False))]
    elif not parts:
        columns = Columns.of(rows.x, True, counted=counted(rows.terms.get("weights")), **reading)
        columns.note_ignored()
        parts = [Inputs(columns.encode(rows.x, widen=False))]
    return dataclasses.replace(_of_parts(parts, rows, label_rule), columns=columns, item=item)


def _of_parts(parts: list[Inputs], rows: Rows, label_rule: LabelRule) -> Data:
    labels = label_rule(rows.y)
    y, counts = labels.read(rows.y), [part.rows for part in parts]
    check_rows(sum(counts), y)
    batches = []
    for x, end in zip(parts, itertools.accumulate(counts), strict=True):
        own = slice(end - x.rows, end)
        batches.append(Batch(x, y[own], (), {name: v[own] for name, v in rows.terms.items()}))
    return Data(
        batches,
        len(y),
        labels,
        target=str(getattr(rows.y, "name", None) or "y") if isinstance(rows.y, pd.Series) else "y",
        outputs=list(map(str, getattr(rows.y, "columns", ()))),
        term_columns=rows.term_columns,
        names=rows.names,
    )


def _paired(x: Inputs, y: Tensor) -> Batch:
    check_rows(x.rows, y)
    return Batch(x, y)


def _in_order(loader: Loader, item: Item, with_y: bool) -> tuple[list[Inputs], list[Any]]:
    """All the loader's rows, to stand beside something that was given apart."""
    parts, held = list[Inputs](), []
    for raw in loader.in_order(by_row=True):
        if with_y and not parts:
            check_has_y(raw, item)
        x, y = split_items(raw, item)
        parts.append(read_batch_x(x))
        held.append(y)
    return parts, held


class _Names:
    """The distinct values of y, as long as they may be classes."""

    def __init__(self) -> None:
        self.distinct: set[Any] = set()

    @staticmethod
    def each(y: Any) -> list[Any]:
        return y.flatten().tolist() if hasattr(y, "flatten") else list(y)

    def add(self, y: Any) -> None:
        is_one_for_each = not hasattr(y, "shape") or math.prod(y.shape) == len(y)
        if is_one_for_each and (isinstance(y[0], str) or len(self.distinct) < _MOST_CLASSES):
            self.distinct.update(value for value in self.each(y) if isinstance(value, Hashable))


def _survey(loader: Loader, item: Item, label_rule: LabelRule) -> Data:
    """Count the rows, find the classes, and keep an even sample."""
    order, count = loader.order, loader.count
    stride = 1 if order is None else max(1, (count or 0) // _SAMPLE_ROWS)
    raws: Iterable[Any] = loader.in_order()
    if order is not None and stride > 1:
        raws = loader.in_order_of([order[at] for at in range(0, len(order), stride)])
    kept: list[tuple[Inputs, Any]] = []
    every, seen, numbers, named = 1, 0, 0, _Names()
    is_read_whole = stride == 1
    for number, raw in enumerate(raws):
        if not number:
            check_has_y(raw, item)
        x, y = split_items(raw, item)
        seen += len(y)
        named.add(y)
        if number % every == 0:
            kept.append((read_batch_x(x), y))
            numbers += kept[-1][0].numel
        if numbers > _SAMPLE_NUMBERS and len(kept) > 1:
            if count is not None and order is None:
                is_read_whole = False
                break  # its length is known, so no pass is needed for that
            kept, every, numbers = kept[::2], 2 * every, math.ceil(numbers / 2)
    else:
        count = count if stride > 1 else seen
    if not kept:
        raise TargetError("The loader gives no rows. Check its dataset, and its sampler.")
    sample = _all_of([y for _, y in kept])
    labels = label_rule(sample)
    if labels.classes:  # a rare one may be missing from the sample
        for raw in () if is_read_whole else loader.in_order():
            named.add(split_items(raw, item)[1])
        labels = label_rule(pd.Series([*_Names.each(sample), *named.distinct]))
    batches = [_paired(x, labels.read(y)) for x, y in kept]
    return Data(batches, count or seen, labels, item=item, loader=loader)


def _all_of(parts: list[Any]) -> Any:
    if not isinstance(parts[0], Tensor):
        return list(itertools.chain(*parts))
    return torch.cat(parts) if len({part.shape[1:] for part in parts}) == 1 else parts[0]
