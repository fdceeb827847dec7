"""Reads rows to predict or to score, as the training rows were read."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from _grhmc_shared.encoding.columns import Columns
from torch_grhmc import TargetError

from .._data import inputs
from .._data.batches import Item, check_has_y, form_of, joined, split_items
from .._data.inputs import Inputs
from .._data.labels import Labels
from .._data.loaders import Loader
from .._data.reading import read_batch_x
from .._inspection.inspected import conformed
from .._inspection.network import Network


class RowReader:
    def __init__(self, attrs: Mapping[str, Any], network: Network) -> None:
        self._attrs, self._network = attrs, network

    def y(self, y: Any) -> Tensor:
        labels = Labels(self._attrs["classes"], self._attrs.get("by_value", False))
        return self._network.reading.aligned(labels.read(y))

    def pair(self, x: Any, y: Any) -> tuple[Any, Any]:
        """A dict may hold y itself."""
        if isinstance(x, Mapping):
            x, held = split_items(x, self.item(y))
            y = held if isinstance(y, int | str | None) else y
        if y is None:
            raise ValueError("Give y together with x.")
        return x, y

    def item(self, y: Any) -> Item:
        return y if isinstance(y, int | str) else self._attrs.get("item")

    def x(self, x: Any) -> Inputs:
        trained = self._attrs["x"]
        x = split_items(x, self.item(None))[0] if isinstance(x, Mapping) else x
        if not isinstance(trained, Tensor):
            if not inputs.are_several(x, None):
                parts = list(trained) if isinstance(trained, dict) else f"{len(trained)} parts"
                raise TargetError(
                    f"Give x as the fit had it: a {type(trained).__name__} of {parts}."
                )
            return inputs.widened(inputs.read_several(x, detach=False))  # type: ignore[no-any-return]
        columns = Columns.from_attrs(dict(self._attrs))
        rows = conformed(columns.encode(x, detach=False), trained)
        columns.note_gaps(x)
        if rows.ndim != trained.ndim or not self._suits(rows, trained):
            raise TargetError(
                f"x has shape {tuple(rows.shape)}, but the fit's rows "
                f"have {tuple(trained.shape[1:])}."
            )
        return rows.double() if trained.is_floating_point() else rows.to(trained.dtype)  # type: ignore[no-any-return]

    def _suits(self, rows: Tensor, trained: Tensor) -> bool:
        """A sequence or an image may have another size, if the network takes it. A table not."""
        if rows.shape[1:] == trained.shape[1:]:
            return True
        slides = (nn.modules.conv._ConvNd, nn.RNNBase)
        is_table = trained.ndim == 2 and trained.is_floating_point()
        if is_table and not any(isinstance(part, slides) for part in self._network.modules()):
            return False
        scale = self._attrs["x_scaling"]["scale"]
        if scale.ndim and scale.shape != rows.shape[-scale.ndim :]:
            return False
        few = self._network.arguments(rows.detach(), (), slice(2))[0]
        try:
            self._network.run(few, self._network.front.evaluate(few))
        except RuntimeError:
            return False
        return True

    def stream(
        self, source: Any, rows: int, item: Item, with_y: bool
    ) -> Iterator[tuple[Inputs, Tensor | None]]:
        """A loader's batches, joined up to about that many rows where that changes nothing."""
        waiting: list[Any] = []
        for raw in Loader(source).in_order(by_row=not with_y):
            if with_y and not waiting:
                check_has_y(raw, -1 if item is None else item)
            x, y = split_items(raw, item)
            pair = self.x(read_batch_x(x)), self.y(y) if with_y else None
            full = sum(inputs.count(x) for x, _ in waiting) >= rows or self._network.rows_interact
            if waiting and (full or form_of(pair) != form_of(waiting[0])):
                yield joined(waiting)
                waiting = []
            waiting.append(pair)
        if waiting:
            yield joined(waiting)
