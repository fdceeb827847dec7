"""Finds the trainer that is calling a sampler's first step, and says what it gets wrong."""

import contextlib
import sys
from typing import Any, NamedTuple

from .._errors import warn
from . import hugging_face, lightning
from .counting import all_ranks

_LIGHTNING = ("lightning.pytorch", "pytorch_lightning")


class Setting(NamedTuple):
    ranks: Any  # the process group that holds the one chain
    closure_share: float  # of the mean loss, in what a closure returns


def _library_of(caller: Any) -> str:
    for kind in type(caller).__mro__:
        if kind.__name__ == "Trainer" and kind.__module__.startswith(("transformers", *_LIGHTNING)):
            return kind.__module__
    return ""


def in_callers(rows: int) -> Setting | None:
    """Neither library tells an optimiser of itself, so the call stack is searched."""
    frame: Any = sys._getframe()
    while frame and not _library_of(frame.f_locals.get("self")):
        frame = frame.f_back
    if not frame:
        return None
    trainer = frame.f_locals["self"]
    is_lightning = _library_of(trainer).startswith(_LIGHTNING)
    faults: list[str] = []
    # Batches of a form that cannot be counted are left to the user, and must not stop the run.
    with contextlib.suppress(AttributeError, TypeError, StopIteration, NotImplementedError):
        faults = (lightning if is_lightning else hugging_face).faults(trainer, rows)
    for fault in faults:
        warn(fault)
    return Setting(all_ranks(), 1 / trainer.accumulate_grad_batches if is_lightning else 1.0)
