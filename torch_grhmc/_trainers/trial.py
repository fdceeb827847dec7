"""Tries a `Trainer`'s loss on one batch, to find what it is the mean of, and its faults."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import warn
from .._graph.borrow import WithoutDetach, borrowed
from .counting import IGNORED, labels_in, rows_in, some_batches
from .readings import CLOSE, Reading, reading_of

_ROWS = 4  # of the first batch. The trainer may yet find that a whole one does not fit in memory
_SAME = 1e-4  # relative
_PASSES = 3  # in training mode, which must agree
_FAILURES = (RuntimeError, TypeError, ValueError, IndexError, KeyError)


def _rows_of(batch: Any, rows: list[int]) -> dict[str, Any]:
    count = rows_in(batch)

    def taken(value: Any) -> Any:
        if isinstance(value, list) and len(value) == count:
            return [value[row] for row in rows]
        return value[rows] if isinstance(value, Tensor) and value.shape[:1] == (count,) else value

    return {name: taken(value) for name, value in batch.items()}


class Trial:
    """`compute` is the trainer's own `compute_loss`."""

    def __init__(self, trainer: Any, compute: Callable[..., Any]) -> None:
        self._trainer, self.compute = trainer, compute
        (whole,) = some_batches(trainer.get_train_dataloader(), 1)
        self._names = [
            n for n in trainer.label_names or ["labels"] if isinstance(whole.get(n), Tensor)
        ]
        self._names = self._names or ["labels"] * isinstance(whole.get("labels"), Tensor)
        self.is_summed = self._is_shifted = False
        self.batch = _rows_of(whole, list(range(min(rows_in(whole), _ROWS))))
        if math.isnan(self.tried(self.batch)):  # some of its tensors are not by row
            self.batch = dict(whole)
        self._is_shifted = self._ignores_first_label()
        one, twice = (self.tried(_rows_of(self.batch, rows)) for rows in ([0], [0, 0]))
        self._smallest = self.batch if math.isnan(one) else _rows_of(self.batch, [0])
        self.is_summed = one != 0 and math.isclose(twice, 2 * one, rel_tol=CLOSE)

    def count(self, batch: Any) -> int:
        """The terms of which its loss is the mean. A mean of transformers is over all the labels,
        such as an answer's start and its end."""
        if self.is_summed or not self._names:
            return rows_in(batch)
        return sum(labels_in(batch[name], self._is_shifted) for name in self._names)

    def loss(self, model: nn.Module, batch: Any, count: int) -> Any:
        """A loss function of the user's divides by the `count` that it is given."""
        own = torch.tensor(max(count, 1)) if self._trainer.compute_loss_func else None
        return self.compute(model, batch, num_items_in_batch=own)

    @contextlib.contextmanager
    def _model(self, training: bool) -> Iterator[nn.Module]:
        """It is left as it was, with its modes and BatchNorm's statistics."""
        model = self._trainer.model
        statistics = {id(b) for n, b in model.named_buffers() if "running" in n or "tracked" in n}
        with borrowed(model, only=lambda t: id(t) in statistics), torch.random.fork_rng(devices=[]):
            yield model.train(training)

    def _passed(self, model: nn.Module, batch: Any, items: int | None = None) -> Any:
        batch = self._trainer._prepare_inputs(dict(batch))
        if items is None:
            return self.loss(model, batch, self.count(batch))
        return self.compute(model, batch, num_items_in_batch=torch.tensor(items))

    def tried(self, batch: Any, items: int | None = None) -> float:
        """Its loss without training's noise, or NaN if the model cannot take it."""
        with self._model(training=False) as model, torch.no_grad(), contextlib.suppress(*_FAILURES):
            return float(self._passed(model, batch, items))
        return math.nan

    def _ignores_first_label(self) -> bool:
        """As a causal model does, in which each place predicts the next."""
        labels = self.batch.get("labels")
        if not isinstance(labels, Tensor) or labels.is_floating_point() or labels[0].numel() < 2:
            return False
        losses = []
        for first in (int(labels.max()), IGNORED):
            changed = labels.clone()
            changed[..., 0] = first
            losses.append(self.tried({**self.batch, "labels": changed}, items=1))
        return losses[0] == losses[1]

    @functools.cached_property
    def reading(self) -> Reading:
        """Of the model's outputs, by which formula gives its loss from them."""
        labels = [self.batch[name] for name in self._names]
        with self._model(training=False) as model, torch.no_grad(), contextlib.suppress(*_FAILURES):
            batch = self._trainer._prepare_inputs(dict(self.batch))
            own = torch.tensor(self.count(batch)) if self._trainer.compute_loss_func else None
            loss, outputs = self.compute(model, batch, True, num_items_in_batch=own)
            named = outputs.items() if isinstance(outputs, dict) else enumerate(outputs[1:])
            logits = [v for name, v in named if name != "loss" and isinstance(v, Tensor)]
            return reading_of(float(loss), logits, labels)
        return reading_of(math.nan, [], labels)

    @functools.cached_property
    def whole_gradient(self) -> Callable[[], Any]:
        """Makes the context in which a loss gets all of its gradient."""
        if math.isnan(self.tried(self.batch)):
            return contextlib.nullcontext
        with self._model(training=False) as model:
            return WithoutDetach.if_needed(lambda: self._passed(model, self._smallest))

    def warn_of_faults(self) -> None:
        _ = self.whole_gradient
        for fault in (self._noise(), self._interaction(), self.reading.fault):
            if fault:
                warn(fault)

    def _noise(self) -> str:
        losses = []
        with self._model(training=True) as model, torch.no_grad(), contextlib.suppress(*_FAILURES):
            losses = [float(self._passed(model, self.batch)) for _ in range(_PASSES)]
        if all(math.isclose(loss, losses[0], rel_tol=_SAME) or math.isnan(loss) for loss in losses):
            return ""
        return (
            "Two passes over one batch give different losses in training mode, so some dropout, "
            "masking or noise is still on. It changes the model that is sampled, and heats the "
            "chain. Set its rate to 0."
        )

    def _interaction(self) -> str:
        """Whether the batch's loss follows from its rows' own, with one weight for all labels."""
        rows = [_rows_of(self.batch, [row]) for row in range(rows_in(self.batch))]
        pairs = [(self.tried(row), count) for row in rows if (count := self.count(row))]
        whole, total = self.tried(self.batch), sum(loss * count for loss, count in pairs)
        expected = total if self.is_summed else total / max(sum(count for _, count in pairs), 1)
        if not abs(whole - expected) > CLOSE * abs(whole):
            return ""
        return (
            f"The loss of a batch, {whole:.3g}, is not the sum or the mean over its labels, "
            f"{expected:.3g}, so it is no log likelihood, and the posterior will be too wide or "
            'too narrow. Weigh all the labels alike; for CTC, give ctc_loss_reduction="sum".'
        )
