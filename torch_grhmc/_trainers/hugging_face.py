"""Hugging Face's `Trainer`.

It gives a model the number of labels in a whole step, as `num_items_in_batch`, and trusts any
model that takes keywords to divide by it. Many do not, and then accumulation and ranks add up
their means. So the model is tried on a batch, and not trusted.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .counting import IGNORED, Census, Counter, labels_in, rows_in, some_batches, take_census

_REMEDY = "Make the sampler with grhmc.for_trainer(trainer), which gets this right."
_SAME_LOSS = 1e-6  # relative


def _loss(model: Any, batch: Any, **more: Any) -> float:
    """NaN if the model leaves its loss to the trainer."""
    device, modes = next(model.parameters()).device, {m: m.training for m in model.modules()}
    inputs = {n: v.to(device) if isinstance(v, Tensor) else v for n, v in batch.items()}
    try:
        with torch.no_grad():
            output = model.eval()(**inputs, **more)
    except TypeError:
        return math.nan
    finally:
        for layer, mode in modes.items():
            layer.training = mode
    loss = output.get("loss") if isinstance(output, dict) else output[0]
    return float(loss) if isinstance(loss, Tensor) and loss.numel() == 1 else math.nan


def _first_batch(trainer: Any) -> Any:
    (batch,) = some_batches(trainer.get_train_dataloader(), 1)
    return batch


def _counter(trainer: Any, batch: Any) -> Counter:
    """The losses of transformers are means over all the labels."""
    labels = batch.get("labels")
    if not isinstance(labels, Tensor):
        return rows_in
    shifted = False
    if labels.ndim > 1 and labels.shape[-1] > 1 and not labels.is_floating_point():
        # A causal model's loss does not depend on the first label.
        losses = []
        for first in (int(labels.max()), IGNORED):
            changed = labels.clone()
            changed[..., 0] = first
            losses.append(_loss(trainer.model, {**batch, "labels": changed}))
        shifted = losses[0] == losses[1]
    return lambda batch: labels_in(batch["labels"], shifted)


def _divides_by_accumulation(trainer: Any, has_items: bool) -> bool:
    """As `Trainer.training_step` decides."""
    scaled = getattr(trainer, "loss_is_scaled_for_ga", None)
    if scaled is None:
        scaled = (trainer.model_accepts_loss_kwargs and has_items) or trainer.compute_loss_func
    return not scaled


class CountedLoss:
    """Takes the place of `trainer.compute_loss`. Each label then has the same weight, whatever
    batch, step and rank it falls in."""

    def __init__(self, trainer: Any, rows: int | None) -> None:
        self._trainer, self._compute = trainer, trainer.compute_loss
        if isinstance(self._compute, CountedLoss):
            self._compute = self._compute._compute
        self._count = _counter(trainer, _first_batch(trainer))
        loader, accumulated = (
            trainer.get_train_dataloader(),
            trainer.args.gradient_accumulation_steps,
        )
        self.census: Census = take_census(loader, self._count, accumulated, rows)

    def __call__(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        trainer = self._trainer
        if return_outputs or not model.training:
            return self._compute(model, inputs, return_outputs, num_items_in_batch)
        count = self._count(inputs)
        own = torch.tensor(max(count, 1)) if trainer.compute_loss_func else None
        mean = self._compute(model, inputs, num_items_in_batch=own)
        weight = count * trainer.args.world_size / self.census.in_a_step  # ranks are averaged
        if _divides_by_accumulation(trainer, num_items_in_batch is not None):
            weight *= trainer.current_gradient_accumulation_steps
        return mean * weight if count else mean.nan_to_num() * 0.0


def total_steps(trainer: Any) -> int:
    args, loader = trainer.args, trainer.get_train_dataloader()
    if args.max_steps > 0:
        return int(args.max_steps)
    epoch = math.ceil(len(loader) / args.gradient_accumulation_steps)
    return math.ceil(float(args.num_train_epochs) * epoch)


def faults(trainer: Any, rows: int) -> list[str]:
    """Of a sampler that was made by hand."""
    if isinstance(trainer.compute_loss, CountedLoss):
        return []
    args, batch, found = trainer.args, _first_batch(trainer), []
    if args.max_grad_norm:
        found.append(f"The Trainer clips the gradients, at max_grad_norm={args.max_grad_norm}.")
    has_items = "labels" in batch and trainer.model_accepts_loss_kwargs
    times = args.world_size if has_items and args.average_tokens_across_devices else 1
    if not _divides_by_accumulation(trainer, has_items):
        times *= args.gradient_accumulation_steps
    if times > 1 and has_items and not trainer.compute_loss_func:
        one, two = (_loss(trainer.model, batch, num_items_in_batch=n) for n in (1, 2))
        if math.isclose(one, two, rel_tol=_SAME_LOSS):
            found.append(
                "The model ignores num_items_in_batch, so with accumulated gradients or several "
                f"ranks the Trainer counts each row {times} times."
            )
    each = _counter(trainer, batch)(batch) / rows_in(batch)
    if (
        each > 1
        and hasattr(trainer.train_dataset, "__len__")
        and rows <= len(trainer.train_dataset)
    ):
        found.append(
            f"The loss is a mean over tokens, about {each:.0f} for each row, but rows={rows} "
            "counts only the rows, so the posterior is too wide."
        )
    return [f"{fault} {_REMEDY}" for fault in found]
