"""Makes a `Trainer` use all the draws once its training has ended."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._errors import warn
from .._minibatch.optimizer import MiniBatchGRHMC
from .._posterior.posterior import Posterior
from .readings import Reading

_FILE = "posterior.pt"
_REPLACED = ("train", "prediction_step", "save_model")


def _as_list(parts: Any) -> list[Any]:
    return list(parts) if isinstance(parts, tuple | list) else [parts]


class Afterwards:
    """Takes the place of some of the trainer's methods. While it trains, they are as they were."""

    def __init__(self, trainer: Any, sampler: MiniBatchGRHMC, reading: Reading) -> None:
        self._trainer, self._sampler, self._reading = trainer, sampler, reading
        earlier = getattr(trainer.train, "__self__", None)
        own = {name: getattr(trainer, name) for name in _REPLACED}
        self._own: dict[str, Any] = earlier._own if isinstance(earlier, Afterwards) else own
        self._is_training = False
        self._posterior: Posterior | None = None
        for name in _REPLACED:
            setattr(trainer, name, getattr(self, name))

    def train(self, *args: Any, **kwargs: Any) -> Any:
        sampler, self._is_training, self._posterior = self._sampler, True, None
        try:
            result = self._own["train"](*args, **kwargs)
        finally:
            self._is_training = False
        if sampler.steps_taken < sampler.total_steps:
            lacks = f"It has {sampler.draws_taken} of the draws, which are kept and used."
            if not sampler.draws_taken:
                lacks = "It has no draw yet, so the model is a single fit with no uncertainty."
            warn(
                f"Training stopped at step {sampler.steps_taken} of {sampler.total_steps}. {lacks} "
                "Resume it from a checkpoint, and leave early stopping out: a chain's held-out "
                "loss rises as its draws spread, while their average improves."
            )
        return result

    def _draws(self) -> Posterior | None:
        if self._is_training or not self._sampler.draws_taken:
            return None
        if self._posterior is None:
            self._posterior = self._sampler.posterior(judge=False)
        return self._posterior

    def prediction_step(
        self, model: Any, inputs: Any, prediction_loss_only: bool, *args: Any, **kwargs: Any
    ) -> Any:
        step, posterior, reading = self._own["prediction_step"], self._draws(), self._reading
        is_generating = getattr(self._trainer.args, "predict_with_generate", False)
        if posterior is not None and is_generating and not prediction_loss_only:
            warn("Generated text cannot be averaged, and is the last draw's. Use each_draw.")
            posterior = None
        if posterior is None:
            return step(model, inputs, prediction_loss_only, *args, **kwargs)
        sums: list[Any] = []
        losses, scored = [], max(len(self._trainer.label_names), 1)
        for _ in posterior.each_draw(self._trainer.model):
            loss, outputs, labels = step(model, dict(inputs), False, *args, **kwargs)
            losses.append(loss)
            parts = [
                self._to_add(part, is_logits=at < scored)
                for at, part in enumerate(_as_list(outputs))
            ]
            sums = list(map(_added, sums, parts)) if sums else parts
        means = [v.div_(len(losses)) if _is_real(v) else v for v in sums]
        means[:scored] = [reading.from_mean(v) if _is_real(v) else v for v in means[:scored]]
        if loss is not None:
            is_known = reading.loss is not None and labels is not None
            loss = (
                reading.loss_of(means, _as_list(labels)) if is_known else torch.stack(losses).mean()
            )
        if prediction_loss_only:
            return loss, None, None
        return loss, tuple(means) if isinstance(outputs, tuple | list) else means[0], labels

    def _to_add(self, output: Any, is_logits: bool) -> Any:
        if not _is_real(output):
            return output
        output = output.to(torch.promote_types(output.dtype, torch.float32))
        return self._reading.to_mean(output) if is_logits else output.clone()

    def save_model(self, output_dir: Any = None, _internal_call: bool = False) -> None:
        self._own["save_model"](output_dir, _internal_call=_internal_call)
        posterior = None if _internal_call else self._draws()
        if posterior is not None and self._trainer.args.should_save:
            posterior.save(Path(output_dir or self._trainer.args.output_dir) / _FILE)


def _is_real(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def _added(total: Any, part: Any) -> Any:
    """What cannot be averaged is the last draw's."""
    return total.add_(part) if _is_real(total) else part
