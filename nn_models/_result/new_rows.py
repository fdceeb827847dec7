"""Reads rows to predict or to score, as the training rows were read."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from _grhmc_shared.encoding.arrays import check_rows
from _grhmc_shared.encoding.missing import note
from _grhmc_shared.encoding.ranges import Ranges
from _grhmc_shared.encoding.rows import Terms, new_terms, read_terms, warn_of_other_order
from torch_grhmc import TargetError, adapters

from .._data.batches import Batch, Item, check_has_y, split_items
from .._data.inputs import Inputs, are_several, read_several
from .._data.loaders import Loader, is_loader
from .._data.reading import read_batch_x
from .._inspection.network import Network
from .record import Record

_LISTED_COLUMNS = 8


class RowReader:
    """A loader's batches are joined up to about `rows_at_once`, where that changes nothing. A fit
    that has seen no rows yet is completed by `inspect_on`, which returns its new record."""

    def __init__(
        self,
        record: Record,
        network: Network,
        rows_at_once: int,
        inspect_on: Callable[[Inputs], Record],
    ) -> None:
        self._record, self._network, self._rows_at_once = record, network, rows_at_once
        self._inspect_on = inspect_on

    def y(self, y: Any) -> Tensor:
        return self._network.reading.aligned(self._record.labels.read(y))

    def pair(self, x: Any, y: Any) -> tuple[Any, Any]:
        """A dict may hold y itself."""
        if isinstance(x, Mapping):
            x, held = split_items(x, self._item(y))
            y = held if isinstance(y, int | str | None) else y
        if y is None:
            raise ValueError("Give y together with x.")
        warn_of_other_order(x, {"y": y})
        return x, y

    def _item(self, y: Any) -> Item:
        return y if isinstance(y, int | str) else self._record.item

    def find_terms(self, x: Any, **given: Any) -> tuple[Any, dict[str, Any]]:
        """x without the terms' columns, and the values of those that are asked for."""
        record = self._record
        return new_terms(x, given, record.terms, record.term_columns)

    def terms(self, given: Mapping[str, Any], rows: int) -> Terms:
        """An offset gets the columns that the training rows' had."""
        terms = read_terms(given, range(rows))
        if "offset" not in terms:
            return terms
        offset, columns = terms["offset"].reshape(rows, -1), self._record.terms["offset"].shape[1]
        if offset.shape[1] not in (1, columns):
            raise TargetError(f"Give offset one value for each row, or {columns}.")
        return terms | {"offset": offset.expand(rows, columns)}

    def x(self, x: Any) -> Inputs:
        x = split_items(x, self._item(None))[0] if isinstance(x, Mapping) else x
        if not self._record.has_seen_rows:
            self._record = self._inspect_on(read_batch_x(x))
        trained, columns = self._record.training.x, self._record.columns
        if (example := trained.single) is None:
            if not are_several(x, None):
                value = trained.value
                parts = list(value) if isinstance(value, dict) else f"{len(value)} parts"
                raise TargetError(f"Give x as the fit had it: a {type(value).__name__} of {parts}.")
            return read_several(x, detach=False).widened()
        rows = Inputs(columns.encode(x, detach=False)).conformed(trained).value
        columns.note_gaps(x)
        if rows.ndim != example.ndim or not self._suits(rows, trained):
            raise TargetError(
                f"x has shape {tuple(rows.shape)}, but the fit's rows "
                f"have {tuple(example.shape[1:])}."
            )
        self._note_outside(x, rows)
        return Inputs(rows.double() if example.is_floating_point() else rows.to(example.dtype))

    def _note_outside(self, x: Any, codes: Tensor) -> None:
        record = self._record
        if record.ranges is None:
            return
        outside = Ranges(*record.ranges).clearly_outside(codes.detach().reshape(len(codes), -1))
        names = record.columns.names or range(outside.shape[1])
        columns = [repr(names[at]) for at in outside.any(0).nonzero().flatten().tolist()]
        listed = ", ".join(columns[:_LISTED_COLUMNS]) + ", ..." * (len(columns) > _LISTED_COLUMNS)
        rows = x.index if isinstance(x, pd.DataFrame) else pd.RangeIndex(len(codes))
        note(
            f"x lies outside the training range in column{'s' * (len(columns) > 1)} {listed}. "
            "The fit knows little there, which widens the prediction of {}",
            rows[outside.any(1).numpy()],
        )

    def _suits(self, rows: Tensor, trained: Inputs) -> bool:
        """A sequence or an image may have another size, if the network takes it. A table not."""
        if rows.shape[1:] == trained.value.shape[1:]:
            return True
        slides = (nn.modules.conv._ConvNd, nn.RNNBase)
        is_table = trained.table is not None
        if is_table and not any(isinstance(part, slides) for part in self._network.modules()):
            return False
        scale = self._record.x_scaling["scale"]
        if scale.ndim and scale.shape != rows.shape[-scale.ndim :]:
            return False
        try:
            with adapters.evaluating():
                self._network.run(self._network.few(Inputs(rows.detach()), 2))
        except RuntimeError:
            return False
        return True

    def first_batch(self, x: Any, y: Any, given: Mapping[str, Any]) -> Batch:
        """Which has all the rows, unless they come from a loader."""
        if not is_loader(x):
            x, y = self.pair(x, y)
            x = self.x(x).map(Tensor.detach)
            return Batch(x, self.y(y), (), self.terms(given, x.rows))
        has_y = isinstance(y, int | str | None)
        batch = next(self.stream(x, y, has_y, given))
        return batch if has_y else batch._replace(y=self.y(y)[: batch.rows])

    def batches(self, x: Any, y: Any, given: Mapping[str, Any]) -> Iterator[Batch]:
        """All the rows, with their y and their terms."""
        if not is_loader(x):
            yield self.first_batch(x, y, given)
        elif isinstance(y, int | str | None):
            yield from self.stream(x, y, True, given)
        else:
            every_y, first = self.y(y), 0
            for batch in self.stream(x, None, False, given):
                rows, first = slice(first, first + batch.rows), first + batch.rows
                yield batch._replace(y=every_y[rows])
            check_rows(first, every_y)

    def stream(self, source: Any, y: Any, has_y: bool, given: Mapping[str, Any]) -> Iterator[Batch]:
        """With terms, all the loader's rows are read at once, in the order of its dataset."""
        if all(value is None for value in given.values()):
            yield from self._joined(source, self._item(y), has_y, by_row=not has_y)
            return
        batches, first = list(self._joined(source, self._item(y), has_y, by_row=True)), 0
        terms = self.terms(given, sum(batch.rows for batch in batches))
        for batch in batches:
            rows, first = slice(first, first + batch.rows), first + batch.rows
            yield batch._replace(terms={name: values[rows] for name, values in terms.items()})

    def _joined(self, source: Any, item: Item, with_y: bool, by_row: bool) -> Iterator[Batch]:
        waiting: list[Batch] = []
        for raw in Loader(source).in_order(by_row):
            if with_y and not waiting:
                check_has_y(raw, -1 if item is None else item)
            x, y = split_items(raw, item)
            x = self.x(read_batch_x(x).value)
            batch = Batch(x, self.y(y) if with_y else torch.zeros(x.rows))
            full = sum(batch.rows for batch in waiting) >= self._rows_at_once
            if waiting and (full or self._network.rows_interact or batch.form != waiting[0].form):
                yield Batch.joined(waiting)
                waiting = []
            waiting.append(batch)
        if waiting:
            yield Batch.joined(waiting)
