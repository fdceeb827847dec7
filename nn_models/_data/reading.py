"""The training data, from tensors, tables or a loader."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from _grhmc_shared.encoding.arrays import as_tensor, check_rows
from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.frames import as_pandas
from _grhmc_shared.encoding.missing import drop_rows_without_target
from torch_grhmc import TargetError

from . import inputs
from .batches import Batch, Item, check_has_y, split_items
from .inputs import Inputs
from .labels import Labels
from .loaders import Loader, chance_of, is_loader

_SAMPLE_ROWS = 2048  # by which a loader is judged: enough for means and scales to within 2%
_SAMPLE_NUMBERS = 16_000_000  # the most in that sample, which bounds its memory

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

    @property
    def is_whole(self) -> bool:
        return sum(batch.rows for batch in self.batches) == self.count

    @property
    def numbers_in_a_row(self) -> float:
        return sum(map(_numbers, self.batches)) / sum(batch.rows for batch in self.batches)

    def read(self, raw: Any) -> Batch:
        x, y = split_items(raw, self.item)
        return _paired(read_batch_x(x), self.labels.read(y))

    def gives_the_same_x_twice(self) -> bool:
        """A loader does not if it augments with a generator other than torch's."""
        if self.loader is None or self.loader.order is None:
            return self.loader is None
        first = [self.loader.order[0]]
        one, two = (self.read(next(self.loader.in_order_of(first))).x for _ in range(2))
        return all(map(torch.equal, inputs.tensors(one), inputs.tensors(two)))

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
                rows = inputs.tensors(batch.x)[0].contiguous().reshape(batch.rows, -1)
                chances = (chance_of(row.tobytes()) for row in rows.view(torch.uint8).numpy())
                batch = batch.take(torch.tensor(list(map(keep, chances)), device="cpu"))
            if batch.rows:
                yield batch

    def without_indicators(self) -> "Data":
        """Of missing values, for a network that has no inputs for them."""
        (batch,) = self.batches
        x = inputs.tensors(batch.x)[0][:, : -len(self.columns.flagged)]
        columns = dataclasses.replace(self.columns, flagged=[])
        return dataclasses.replace(self, batches=[batch._replace(x=x)], columns=columns)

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
    several = inputs.are_several(x, None) and not isinstance(x, list)
    return inputs.read_several(x) if several else as_tensor(x, "x", widen=False)


def read_data(x: Any, y: Any, label_rule: LabelRule, **reading: bool) -> Data:
    """`y` may name an item of the batches of `x`. `reading` is for `Columns.of`."""
    x = as_pandas(x)
    item = y if isinstance(y, int | str) else None
    if is_loader(x):
        loader = Loader(x)
        if y is None or item is not None:
            return _survey(loader, item, label_rule)
        return _beside(loader, y, label_rule)
    if inputs.are_several(x, None) and not isinstance(x, list | tuple):
        x, held = split_items(x, item)
        y = held if y is None or item is not None else y
    if y is None or isinstance(y, int | str):
        raise TargetError("Give y, or a Dataset or DataLoader of pairs (x, y).")
    x, y = drop_rows_without_target(x, y)
    labels = label_rule(y)
    observed = labels.read(y)
    several = inputs.are_several(x, len(observed))
    columns = Columns({}) if several else Columns.of(x, fill=True, **reading)
    columns.note_ignored()
    rows = inputs.read_several(x) if several else columns.encode(x, widen=False)
    target = str(getattr(y, "name", None) or "y")
    return Data([_paired(rows, observed)], len(observed), labels, columns, target, item)


def _paired(x: Inputs, y: Tensor) -> Batch:
    check_rows(inputs.count(x), y)
    return Batch(x, y)


def _numbers(batch: Any) -> int:
    return sum(part.numel() for part in inputs.tensors(tuple(batch)))


def _beside(loader: Loader, y: Any, label_rule: LabelRule) -> Data:
    """The loader's rows, with a y that was given apart."""
    labels = label_rule(y)
    observed = labels.read(y)
    parts = [read_batch_x(split_items(raw, None)[0]) for raw in loader.in_order(by_row=True)]
    counts = list(map(inputs.count, parts))
    check_rows(sum(counts), observed)
    return Data(list(map(Batch, parts, observed.split(counts))), len(observed), labels)


def _survey(loader: Loader, item: Item, label_rule: LabelRule) -> Data:
    """Count the rows, find the classes, and keep an even sample."""
    order, count = loader.order, loader.count
    stride = 1 if order is None else max(1, (count or 0) // _SAMPLE_ROWS)
    raws: Iterable[Any] = loader.in_order()
    if order is not None and stride > 1:
        raws = loader.in_order_of([order[at] for at in range(0, len(order), stride)])
    kept: list[tuple[Inputs, Any]] = []
    texts: set[str] = set()
    every, seen, numbers = 1, 0, 0
    for number, raw in enumerate(raws):
        if not number:
            check_has_y(raw, item)
        x, y = split_items(raw, item)
        seen += len(y)
        texts.update(y if isinstance(y[0], str) else ())
        if number % every == 0:
            kept.append((read_batch_x(x), y))
            numbers += _numbers(kept[-1][:1])
        if numbers > _SAMPLE_NUMBERS and len(kept) > 1:
            if count is not None and order is None and not texts:
                break  # its length is known, so no pass is needed
            kept, every, numbers = kept[::2], 2 * every, math.ceil(numbers / 2)
    else:
        count = count if stride > 1 else seen
    if not kept:
        raise TargetError("The loader gives no rows. Check its dataset, and its sampler.")
    if texts and stride > 1:
        for raw in loader.in_order():
            texts.update(split_items(raw, item)[1])
    known = pd.Series(sorted(texts)) if texts else _all_of([y for _, y in kept])
    labels = label_rule(known)
    batches = [_paired(x, labels.read(y)) for x, y in kept]
    return Data(batches, count or seen, labels, item=item, loader=loader)


def _all_of(parts: list[Any]) -> Any:
    if not isinstance(parts[0], Tensor):
        return list(itertools.chain(*parts))
    return torch.cat(parts) if len({part.shape[1:] for part in parts}) == 1 else parts[0]
