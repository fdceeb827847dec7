"""Hugging Face's `Trainer`.

It gives a model the number of labels in a whole step, as `num_items_in_batch`, and trusts any
model that takes keywords to divide by it. Many do not, and then accumulation and ranks add up
their means. So the model is tried on a batch, and not trusted.
"""

import math
from collections.abc import Callable
from typing import Any

from .counting import Census, rows_in, take_census
from .trial import Trial

_REMEDY = "Make the sampler with grhmc.for_trainer(trainer), which gets this right."
_SAME_LOSS = 1e-6  # relative


def own_compute_loss(trainer: Any) -> Any:
    """As it was before any sampler was made."""
    compute = trainer.compute_loss
    return compute.trial.compute if isinstance(compute, CountedLoss) else compute


def _divides_by_accumulation(trainer: Any, has_items: bool) -> bool:
    """As `Trainer.training_step` decides."""
    scaled = getattr(trainer, "loss_is_scaled_for_ga", None)
    if scaled is None:
        scaled = (trainer.model_accepts_loss_kwargs and has_items) or trainer.compute_loss_func
    return not scaled


class CountedLoss:
    """Takes the place of `trainer.compute_loss`. Each label then has the same weight, whatever
    batch, step and rank it falls in."""

    def __init__(self, trainer: Any, trial: Trial, rows: int | None) -> None:
        self._trainer, self.trial, self._rows = trainer, trial, rows
        self.count_again()

    def count_again(self) -> Census:
        trainer, accumulated = self._trainer, self._trainer.args.gradient_accumulation_steps
        loader = trainer.get_train_dataloader()
        self.census: Census = take_census(loader, self.trial.count, accumulated, self._rows)
        return self.census

    def __call__(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        trainer, trial = self._trainer, self.trial
        if return_outputs or not model.training:
            return trial.compute(
                model, inputs, return_outputs, num_items_in_batch=num_items_in_batch
            )
        count = trial.count(inputs)
        with trial.whole_gradient():
            mean = trial.loss(model, inputs, count) / (max(count, 1) if trial.is_summed else 1)
        weight = count * trainer.args.world_size / self.census.in_a_step  # ranks are averaged
        if _divides_by_accumulation(trainer, num_items_in_batch is not None):
            weight *= trainer.current_gradient_accumulation_steps
        return mean * weight if count else mean.nan_to_num() * 0.0


def follow_batch_size(trainer: Any, loss: CountedLoss, plan: Callable[[float, int], None]) -> None:
    """With `auto_find_batch_size`, the trainer starts again with smaller batches until they fit."""
    from transformers import TrainerCallback  # noqa: PLC0415

    class Recount(TrainerCallback):
        recounts_for_grhmc = True

        def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
            plan(loss.count_again().in_a_step, state.max_steps)

    callbacks = trainer.callback_handler.callbacks
    callbacks[:] = [each for each in callbacks if not hasattr(each, "recounts_for_grhmc")]
    if trainer.args.auto_find_batch_size:
        callbacks.insert(0, Recount())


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
    trial = Trial(trainer, trainer.compute_loss)
    args, batch, found = trainer.args, trial.batch, []
    if args.max_grad_norm:
        found.append(f"The Trainer clips the gradients, at max_grad_norm={args.max_grad_norm}.")
    has_items = "labels" in batch and trainer.model_accepts_loss_kwargs
    times = args.world_size if has_items and args.average_tokens_across_devices else 1
    if not _divides_by_accumulation(trainer, has_items):
        times *= args.gradient_accumulation_steps
    if times > 1 and has_items and not trainer.compute_loss_func:
        one, two = (trial.tried(batch, items=n) for n in (1, 2))
        if math.isclose(one, two, rel_tol=_SAME_LOSS):
            found.append(
                "The model ignores num_items_in_batch, so with accumulated gradients or several "
                f"ranks the Trainer counts each row {times} times."
            )
    if trial.is_summed:
        found.append("The loss is a sum over the batch, so each row counts many times.")
    each = trial.count(batch) / rows_in(batch)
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
