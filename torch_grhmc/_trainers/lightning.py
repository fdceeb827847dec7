"""Lightning. It divides each loss by the batches that it accumulates, and averages over ranks."""

import sys
from collections.abc import Mapping, Sized
from typing import Any

from torch import Tensor

from .counting import Census, Counter, labels_in, own_copy, rows_in, take_census

_REMEDY = "Make the sampler with grhmc.for_lightning(self), which gets this right."


def items_in(batch: Any) -> int:
    """Labels that are whole numbers, several to a row, are tokens. Otherwise the rows count."""
    labels = batch.get("labels") if isinstance(batch, Mapping) else None
    if isinstance(batch, list | tuple) and len(batch) > 1:
        labels = batch[-1]
    if not isinstance(labels, Tensor) or labels.is_floating_point() or labels.ndim < 2:
        return rows_in(batch)
    # A causal model of transformers is given its own input as labels, and shifts them itself.
    tokens = batch.get("input_ids") if isinstance(batch, Mapping) else None
    alike = tokens is not None and tokens.shape == labels.shape
    return labels_in(labels, bool(alike and ((tokens == labels) | (labels < 0)).all()))


def weigh_batches(trainer: Any, count: Counter, rows: int | None) -> Census:
    """Adds a callback by which each item has the same weight, whatever its batch."""
    accumulated = trainer.accumulate_grad_batches
    census = take_census(own_copy(trainer.train_dataloader), count, accumulated, rows)
    usual = census.in_a_step / (accumulated * trainer.world_size)
    # The library has two names, and each takes only its own callbacks.
    package = next(c.__module__ for c in type(trainer).__mro__[::-1] if c.__name__ == "Trainer")
    base = sys.modules[package.removesuffix(".trainer.trainer")].Callback

    class Weigher(base):  # type: ignore[misc,valid-type]
        weighs_for_grhmc = True

        def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, number: int) -> None:
            self.weight = count(batch) / usual

        def on_before_backward(self, trainer: Any, module: Any, loss: Tensor) -> None:
            loss.register_hook(lambda gradient: gradient * self.weight)

    others = [c for c in trainer.callbacks if not hasattr(c, "weighs_for_grhmc")]
    trainer.callbacks = [Weigher(), *others]
    return census


def faults(trainer: Any, rows: int) -> list[str]:
    """Of a sampler that was made by hand."""
    if any(hasattr(callback, "weighs_for_grhmc") for callback in trainer.callbacks):
        return []
    found, dataset = [], getattr(trainer.train_dataloader, "dataset", None)
    if trainer.gradient_clip_val:
        found.append(f"The Trainer clips the gradients, at {trainer.gradient_clip_val}.")
    if isinstance(dataset, Sized) and rows <= len(dataset):
        loader = trainer.train_dataloader
        # Not from the loader itself: with persistent workers, that would restart its epoch.
        batch = loader.collate_fn([dataset[0]]) if loader.batch_sampler else None  # type: ignore[index]
        if batch is not None and (each := items_in(batch)) > 1:
            found.append(
                f"A row has about {each} tokens, but rows={rows} counts only the rows. If the loss "
                "is a mean over tokens, the posterior is too wide."
            )
    return [f"{fault} {_REMEDY}" for fault in found]
