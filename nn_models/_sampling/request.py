"""What the user asked of the run, as opposed to the model."""

import dataclasses
import math
import numbers
import time
from typing import Any

from torch import nn

from torch_grhmc import adapters

# Any other option belongs to the exact sampler.
SHARED_OPTIONS = frozenset(
    "alone chains checkpoint device draws dtype max_seconds progress seed store".split()
)


@dataclasses.dataclass(frozen=True)
class Request:
    """`options` are those of `torch_grhmc.sample`, and `notes` are for a checkpoint to keep."""

    minibatch: bool | int | str
    epochs: float | None
    temperature: Any  # a number, once "auto" has been resolved
    rows_at_once: int | None
    options: dict[str, Any]
    began: float = dataclasses.field(default_factory=time.perf_counter)
    effort: float = 1.0  # the share of the usual work, where nothing else sets the length
    notes: dict[str, Any] = dataclasses.field(default_factory=dict)
    stored: adapters.StoredRun | None = None  # what the checkpoint holds, if there is one yet

    def __post_init__(self) -> None:
        adapters.check_options(self.options)
        if not (self.minibatch in ("auto", True, False) or _is_count(self.minibatch)):
            raise ValueError(
                "minibatch must be 'auto', True, False or the rows for each step, not "
                f"{self.minibatch!r}."
            )
        if self.epochs is not None and not _is_positive(self.epochs):
            raise ValueError(f"epochs must be a positive number, not {self.epochs!r}.")
        if self.epochs is not None and self.minibatch is False:
            raise ValueError("epochs counts passes of mini-batches. Leave out minibatch=False.")
        if self.temperature != "auto" and not _is_positive(self.temperature):
            raise ValueError(
                f"temperature must be a positive number or 'auto', not {self.temperature!r}."
            )
        if self.rows_at_once is not None and not _is_count(self.rows_at_once):
            raise ValueError(
                f"batch_size must be a whole number of at least 1, not {self.rows_at_once!r}."
            )

    @property
    def budget(self) -> float | None:
        return self.options.get("max_seconds")

    def ranks(self, module: nn.Module) -> adapters.Ranks:
        device = adapters.resolve_device(self.options.get("device"), module)
        return adapters.Ranks(device, self.options.get("alone", False))

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began


def _is_count(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and int(value) > 0


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf
