"""What a model's outputs mean, and so how those of several draws are averaged."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .counting import IGNORED

CLOSE = 0.02  # relative, which allows for half precision and for a small auxiliary loss


class Reading(NamedTuple):
    """The mean of `to_mean` over the draws goes through `from_mean`. `loss` is by label."""

    to_mean: Callable[[Tensor], Tensor]
    from_mean: Callable[[Tensor], Tensor]
    loss: Callable[[Tensor, Tensor], Tensor] | None = None
    fault: str = ""

    def loss_of(self, logits: Sequence[Tensor], labels: Sequence[Tensor]) -> Tensor:
        """The first outputs have one tensor of labels each."""
        assert self.loss is not None
        pairs = zip(logits, labels, strict=False)
        return torch.stack([self.loss(z.float(), y.to(z.device)) for z, y in pairs]).mean()


def _cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """Labels beyond the classes are ignored, as an answer beyond its passage is."""
    labels = labels.flatten()
    known = labels.where(labels < logits.shape[-1], IGNORED)
    return functional.cross_entropy(logits.reshape(len(labels), logits.shape[-1]), known)


def _log(chances: Tensor) -> Tensor:
    return chances.clamp_(min=torch.finfo(chances.dtype).tiny).log_()


_CLASSES = Reading(lambda z: z.softmax(-1), _log)
_NUMBERS = Reading(torch.clone, torch.clone)
_OF_WHOLE_LABELS = (
    _CLASSES._replace(loss=_cross_entropy),
    _CLASSES._replace(loss=lambda z, y: _cross_entropy(z[..., :-1, :], y[..., 1:])),
    Reading(lambda z: z.softmax(1), _log, functional.cross_entropy),  # as for each pixel
)
_OF_ANY_LABELS = (
    Reading(
        torch.sigmoid,
        lambda chances: chances.logit(1e-7),
        lambda z, y: functional.binary_cross_entropy_with_logits(z, y.view_as(z).to(z)),
    ),
    _CLASSES._replace(loss=lambda z, y: functional.cross_entropy(z, y.view_as(z).to(z))),
    _NUMBERS._replace(
        loss=lambda z, y: functional.mse_loss(z, y.view_as(z).to(z)),
        fault="The loss is a squared error. As a likelihood that fixes the noise sd at 0.71, in "
        "the labels' units, and the posterior is right only if the noise is that large. Scale the "
        "labels to match, or use nn_models.fit, which samples the noise sd.",
    ),
)


def reading_of(loss: float, logits: Sequence[Tensor], labels: Sequence[Tensor]) -> Reading:
    """The one whose formula comes closest to that loss. If none does, the labels' type decides."""
    is_whole, errors = not any(y.is_floating_point() for y in labels), []
    for reading in _OF_WHOLE_LABELS * is_whole + _OF_ANY_LABELS if logits and labels else ():
        with contextlib.suppress(RuntimeError, ValueError, IndexError):
            error = abs(float(reading.loss_of(logits, labels)) - loss)
            if error <= CLOSE * abs(loss):
                errors.append((error, reading))
    usual = _CLASSES if is_whole and labels else _NUMBERS
    return min(errors, key=lambda pair: pair[0], default=(math.nan, usual))[1]
