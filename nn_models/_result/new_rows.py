"""Reads rows to predict or to score, as the training rows were read."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from _grhmc_shared.encoding.rows import as_terms, checked, new_terms
from torch_grhmc import TargetError

from .._data.batches import Batch, Item, check_has_y, split_items
from .._data.inputs import Inputs, are_several, read_several
from .._data.loaders import Loader
from .._data.reading import read_batch_x
from .._inspection.network import Network
from .record import Record


class RowReader:
    def __init__(self, record: Record, network: Network) -> None:
        self._record, self._network = record, network

    def y(self, y: Any) -> Tensor:
        return self._network.reading.aligned(self._record.labels.read(y))

    def pair(self, x: Any, y: Any) -> tuple[Any, Any]:
        """A dict may hold y itself."""
        if isinstance(x, Mapping):
            x, held = split_items(x, self.item(y))
            y = held if isinstance(y, int | str | None) else y
        if y is None:
            raise ValueError("Give y together with x.")
        return x, y

    def item(self, y: Any) -> Item:
        return y if isinstance(y, int | str) else self._record.item

    def terms(self, x: Any, **given: Any) -> tuple[Any, dict[str, Any]]:
        """x without the terms' columns, and the values of those that are asked for."""
        record = self._record
        return new_terms(x, given, record.terms, record.term_columns)

    def offset(self, given: Any, rows: int) -> Tensor | None:
        """With the columns that the training rows' had."""
        if given is None:
            return None
        offset = checked(as_terms({"offset": given}, rows), range(rows))["offset"]
        offset, columns = offset.reshape(rows, -1), self._record.terms["offset"].shape[1]
        if offset.shape[1] not in (1, columns):
            raise TargetError(f"Give offset one value for each row, or {columns}.")
        return offset.expand(rows, columns)

    def x(self, x: Any) -> Inputs:
        trained, columns = self._record.training.x, self._record.columns
        x = split_items(x, self.item(None))[0] if isinstance(x, Mapping) else x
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
        return Inputs(rows.double() if example.is_floating_point() else rows.to(example.dtype))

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
            self._network.run(self._network.few(Inputs(rows.detach()), 2))
        except RuntimeError:
            return False
        return True

    def stream(
        self, source: Any, rows: float, item: Item, with_y: bool, by_row: bool
    ) -> Iterator[Batch]:
        """A loader's batches, joined up to about that many rows where that changes nothing."""
        waiting: list[Batch] = []
        for raw in Loader(source).in_order(by_row):
            if with_y and not waiting:
                check_has_y(raw, -1 if item is None else item)
            x, y = split_items(raw, item)
            x = self.x(read_batch_x(x).value)
            batch = Batch(x, self.y(y) if with_y else torch.zeros(x.rows))
            full = sum(batch.rows for batch in waiting) >= rows or self._network.rows_interact
            if waiting and (full or batch.form != waiting[0].form):
                yield Batch.joined(waiting)
                waiting = []
            waiting.append(batch)
        if waiting:
            yield Batch.joined(waiting)
