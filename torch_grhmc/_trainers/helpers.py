"""A sampler that is made from a trainer's own settings."""

import math
from collections.abc import Callable
from typing import Any

from .._minibatch.anatomy import switch_dropout_off
from .._minibatch.optimizer import MiniBatchGRHMC
from . import hugging_face, lightning
from .afterwards import Afterwards
from .counting import CENSUS_ERROR
from .trial import Trial


def for_trainer(trainer: Any, *, rows: int | None = None, **options: Any) -> MiniBatchGRHMC:
    """Make a sampler the optimiser of Hugging Face's ``Trainer``. Call it before ``train()``.

    It reads the rows, the batch size and the steps from the trainer. It tries the loss on a batch,
    and scales it so that each label counts once, however gradients are accumulated or shared among
    ranks. It switches clipping, Dropout, LayerDrop and NEFTune off.

    Once training has ended, the trainer's ``evaluate`` and ``predict`` average over the draws, and
    its ``save_model`` also writes ``posterior.pt``.

    Args:
        trainer: One that has its ``train_dataset``.
        rows: Those of a training set that has no length.
        **options: Those of :class:`MiniBatchGRHMC`, such as ``draws`` and ``prior_scale``.
    """
    if trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled:
        raise ValueError("A sharded model cannot be sampled. Leave out fsdp and deepspeed.")
    if trainer.args.label_smoothing_factor:
        raise ValueError("A smoothed loss is no likelihood. Give label_smoothing_factor=0.")
    if trainer.model_init is not None:
        raise ValueError(
            "With model_init, train() makes a new model and an AdamW for it. Give the Trainer "
            "model=model_init() instead."
        )
    trial = Trial(trainer, hugging_face.own_compute_loss(trainer))
    loss = hugging_face.CountedLoss(trainer, trial, rows)
    steps, census = hugging_face.total_steps(trainer), loss.census
    sampler = MiniBatchGRHMC(trainer.model, census.items, census.in_a_step, steps, **options)
    sampler._rows_error = CENSUS_ERROR
    switch_dropout_off(trainer.model)
    trainer.neftune_noise_alpha = None
    trial.warn_of_faults()
    trainer.args.max_grad_norm, trainer.args.average_tokens_across_devices = 0.0, False
    trainer.optimizer, trainer.lr_scheduler, trainer.compute_loss = sampler, None, loss
    hugging_face.follow_batch_size(trainer, loss, sampler._plan_again)
    Afterwards(trainer, sampler, trial.reading)
    return sampler


def for_lightning(
    module: Any,
    *,
    rows: int | None = None,
    count: Callable[[Any], float] | None = None,
    **options: Any,
) -> MiniBatchGRHMC:
    """A sampler for a ``LightningModule`` to return from ``configure_optimizers``.

    It reads the rows, the batch size and the steps from the module's trainer, and weighs the
    batches so that each row counts once. It switches clipping off, and sets the Dropout rates to
    zero. ``training_step`` must return the mean negative log likelihood of its batch.

    Args:
        module: The module itself.
        rows: Those of a training set that has no length.
        count: From a batch to the number of terms that its loss is the mean of. By default that
            is its rows, or its labels if they are tokens: whole numbers, several to a row.
        **options: Those of :class:`MiniBatchGRHMC`, such as ``draws`` and ``prior_scale``.
    """
    trainer = module.trainer
    steps = trainer.estimated_stepping_batches  # which also sets up the loader
    if not 0 < steps < math.inf:
        raise ValueError(
            "The run has no end to plan for. Give the Trainer max_epochs or max_steps."
        )
    if trainer.train_dataloader is None:
        trainer.fit_loop.setup_data()
    census = lightning.weigh_batches(trainer, count or lightning.items_in, rows)
    sampler = MiniBatchGRHMC(module, census.items, census.in_a_step, int(steps), **options)
    sampler._rows_error = CENSUS_ERROR
    switch_dropout_off(module)
    trainer.gradient_clip_val = None
    return sampler
