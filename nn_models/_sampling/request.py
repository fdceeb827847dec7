"""What the user asked of the run, as opposed to the model."""

import dataclasses
import time
from typing import Any

from torch import nn

from torch_grhmc import adapters

from .._formats import Rules

# Any other option belongs to the exact sampler.
SHARED_OPTIONS = frozenset(
    "alone chains checkpoint device draws dtype max_seconds progress seed store".split()
)
_SAMPLER_SHARE = 0.96  # of a time budget; the rest is for judging the draws
_LEAST_SHARE = 0.25
# To choose a temperature, the exact path makes up to five trials, each of this length beside the
# last run. All the runs then take at most three times as long as that one.
TRIAL_LENGTH = 0.4
TRIAL_SHARE = TRIAL_LENGTH / (1 + 5 * TRIAL_LENGTH)  # of a time budget


@dataclasses.dataclass(frozen=True)
class Request:
    """`options` are those of `torch_grhmc.sample`, and `notes` are for a checkpoint to keep."""

    minibatch: bool | int | str
    epochs: float | None
    temperature: Any  # a number, or on mini-batches "auto"
    rows_at_once: int | None
    options: dict[str, Any]
    began: float = dataclasses.field(default_factory=time.perf_counter)
    effort: float = 1.0  # the share of the usual work, where nothing else sets the length
    notes: dict[str, Any] = dataclasses.field(default_factory=dict)
    stored: adapters.StoredRun | None = None  # what the checkpoint holds, if there is one yet

    def __post_init__(self) -> None:
        adapters.check_options(self.options)
        if self.minibatch not in ("auto", False):
            adapters.check_count("minibatch, unless 'auto', True or False,", self.minibatch, 1)
        if adapters.check_positive("epochs", self.epochs) and self.minibatch is False:
            raise ValueError("epochs counts passes of mini-batches. Leave out minibatch=False.")
        if self.temperature != "auto":
            adapters.check_positive("temperature, unless 'auto',", self.temperature or 0)
        if self.rows_at_once is not None:
            adapters.check_count("batch_size", self.rows_at_once, 1)

    def resuming(self, stored: adapters.StoredRun | None) -> "Request":
        notes = {**((stored and stored.notes) or {}), "format": Rules.of(stored).format}
        return dataclasses.replace(self, stored=stored, notes=notes)

    @property
    def rules(self) -> Rules:
        return Rules.of(self.stored)

    @property
    def budget(self) -> float | None:
        return self.options.get("max_seconds")

    def ranks(self, module: nn.Module) -> adapters.Ranks:
        device = adapters.resolve_device(self.options.get("device"), module)
        return adapters.Ranks(device, self.options.get("alone", False))

    def seconds_left(self, budget: float) -> float:
        """For the sampler. It gets some time however long the reading took."""
        return max(_SAMPLER_SHARE * budget - self.elapsed, _LEAST_SHARE * budget)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began
