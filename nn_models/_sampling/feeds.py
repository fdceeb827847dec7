"""The rows of a mini-batch run, epoch by epoch, as the network and the likelihood take them."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._data.batches import Batch
from .._data.reading import ran_dry
from .._model.build import Model
from . import plan

_MOST_ON_A_DEVICE = 250_000_000  # numbers. More stay on the host, and each batch is sent over


class HeldRows:
    """From tensors or a table, shuffled anew in each epoch."""

    def __init__(self, model: Model, rows: int | None, like: Tensor) -> None:
        self.like, self._rows = like, rows or plan.minibatch_rows(model)
        self._blocks = [model.compact(batch, like.dtype) for batch in model.batches]
        if model.data.count * model.data.numbers_in_a_row <= _MOST_ON_A_DEVICE:
            self._blocks = [block.like(like) for block in self._blocks]
        self.count = model.data.count
        self.steps = sum(math.ceil(block.rows / self._rows) for block in self._blocks)

    def of(self, model: Model) -> "HeldRows":
        return HeldRows(model, self._rows, self.like)

    def choices(self, seed: int) -> list[tuple[Batch, Tensor]]:
        """An epoch's batches, each as its block and the numbers of its rows. They are as even as
        can be, since a small last one would be a noisy one."""
        generator = torch.Generator().manual_seed(seed)
        chosen = []
        for block in self._blocks:
            order = torch.randperm(block.rows, generator=generator).to(block.y.device)
            if "weights" in block.terms:
                order = _by_weight(block, order, float(torch.rand((), generator=generator)))
            parts, even = order.tensor_split(math.ceil(block.rows / self._rows)), _evened(block)
            chosen += [(even, rows) for rows in parts]
        return [chosen[at] for at in torch.randperm(len(chosen), generator=generator).tolist()]

    def epoch(self, seed: int) -> Iterator[Batch]:
        return itertools.starmap(self._taken, self.choices(seed))

    @property
    def only_block(self) -> Batch | None:
        """The one of all the `choices`, if the rows have one form."""
        return _evened(self._blocks[0]) if len(self._blocks) == 1 else None

    def every_row(self, seed: int, rows_at_once: int) -> Iterator[Batch]:
        for block in self._blocks:
            for rows in torch.arange(block.rows, device=block.y.device).split(rows_at_once):
                yield self._taken(block, rows)

    def _taken(self, block: Batch, rows: Tensor) -> Batch:
        batch = block.map(lambda part: part.index_select(0, rows))
        return batch if block.y.device == self.like.device else batch.like(self.like)


def _by_weight(block: Batch, order: Tensor, start: float) -> Tensor:
    """Rows come as often as their weights say, and each then has the mean weight. That is far less
    noisy than a heavy row which comes seldom."""
    weights, count = block.terms["weights"], block.rows
    ends = weights[order].cpu().double().cumsum(0)
    places = (torch.arange(count, dtype=torch.float64) + start) * ends[-1] / count
    chosen = torch.searchsorted(ends, places).clamp(max=count - 1).to(order.device)
    return order[chosen[order]]  # so that repeats lie apart


def _evened(block: Batch) -> Batch:
    if (weights := block.terms.get("weights")) is None:
        return block
    return block._replace(terms={**block.terms, "weights": weights.mean().expand(block.rows)})


class StreamedRows:
    """From a loader, as it gives them."""

    def __init__(self, model: Model, rows: int | None, like: Tensor) -> None:
        self._model, self.like, loader = model, like, model.data.loader
        assert loader is not None
        self.count = model.data.count
        if rows:
            loader.resize(rows)
        if loader.order is not None:
            self.steps = len(loader.order)
        else:
            self.steps = math.ceil(model.data.count / max(b.rows for b in model.data.batches))

    def of(self, model: Model) -> "StreamedRows":
        return StreamedRows(model, None, self.like)

    def epoch(self, seed: int) -> Iterator[Batch]:
        model, batch = self._model, None
        for batch in model.data.epoch(seed):
            yield model.prepared(model.conformed(batch)).like(self.like)
        if batch is None:
            raise ran_dry()

    def every_row(self, seed: int, rows_at_once: int) -> Iterator[Batch]:
        return self.epoch(seed)


Feed = HeldRows | StreamedRows
