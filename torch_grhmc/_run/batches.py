"""The mini-batch sampler, as the loop drives it. It fits its steps to the time."""

import dataclasses
import functools
import math
import signal
import time
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from .._errors import TargetError
from .._graph.internals import tree_map_only
from .._minibatch.chain import Chain
from .._minibatch.schedule import Schedule
from .._posterior.posterior import Posterior
from .._regions.target import digest
from .._tuning.budget import Budget
from . import identity
from .monitoring import Progress
from .ranks import Ranks

_FEWEST_DRAWS = 4  # for which a time budget is overrun, if need be
_CHECKS = 100  # of the clock and for signals, in a run
_LONGEST_GAP = 0.25  # seconds between two such checks, as far as the steps allow
_ROWS_AT_ONCE = 1024
_SAME_PROBE = 2e-3  # relative, which another device's rounding in float32 stays within
_PROBE_ROUNDINGS = 8  # the same in half precision, in units of its last place


def _digest(data: Tensor) -> Tensor:
    """Of the sums along its rows and its columns, which takes one quick pass."""
    parts = (
        part.cpu().double().nan_to_num()
        for part in data.reshape(len(data), -1).split(_ROWS_AT_ONCE)
    )
    by_row, by_column = zip(*((part.sum(1), part.sum(0)) for part in parts), strict=True)
    return digest(torch.cat([*by_row, torch.stack(by_column).sum(0)]))


def _are_alike(own: Tensor, stored: Tensor) -> bool:
    if own.shape != stored.shape or not own.numel():
        return not (own.numel() and stored.numel())
    share = max(_SAME_PROBE, _PROBE_ROUNDINGS * torch.finfo(own.dtype).eps)
    own, stored = (v.to(own.dtype).double().nan_to_num(0.0, 0.0, 0.0) for v in (own, stored))
    return bool(((own - stored).abs() <= share * (stored.abs() + stored.abs().median())).all())


class Training(Protocol):
    """The model and its batches."""

    @property
    def chains(self) -> Sequence[Chain]: ...

    def prepare(self) -> object:
        """Do what must come before the next step, such as compiling."""

    def advance(self, steps: int) -> None:
        """Move every chain by that many batches."""

    def describe(self) -> dict[str, Any]:
        """Plain values that another model or run would not share, by a name for messages."""

    def probe(self) -> Tensor:
        """Numbers that another likelihood or `forward` would not give, in the model's precision."""

    def data(self) -> list[Tensor]: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: Mapping[str, Any]) -> None: ...

    def posterior(self) -> Posterior: ...


class BatchSampler:
    """`most_steps` may be infinite, and the run then ends with its `seconds`. Those are what is
    left of the time that the user `asked` for, or else a backstop. `seed` is the user's, if any."""

    is_one_chain = True

    def __init__(
        self,
        training: Training,
        ranks: Ranks,
        most_steps: float,
        seconds: float | None,
        asked: float | None,
        seed: int | None,
    ) -> None:
        self._seed = seed
        self._training, self._most_steps, self._asked = training, most_steps, asked
        self.ranks, self.budget = ranks, Budget(seconds)
        self._timed, self._count = 0, 1  # steps: since the loop began, and in the next call
        for words, digests in (
            ranks.gather((training.describe(), self._digests)) if ranks.size > 1 else ()
        ):
            if words != training.describe() or not identity.same_data(self._digests, digests):
                raise TargetError(
                    "The ranks have different data. Give each all the rows: fit shares them out."
                )

    @property
    def _first(self) -> Schedule:
        return self._training.chains[0].schedule

    @functools.cached_property
    def _digests(self) -> dict[str, Tensor]:
        return {str(at): _digest(part) for at, part in enumerate(self._training.data())}

    @functools.cached_property
    def _probe(self) -> Tensor:
        return self._training.probe()

    @property
    def wanted(self) -> int:
        return self._first.draws

    @property
    def drawn(self) -> int:
        return self._first.drawn

    @property
    def warmed_up(self) -> bool:
        return self._first.phase == "sampling"

    def advance(self, count: int) -> str:
        self._training.prepare()
        first, began = self._first, time.perf_counter()
        self._training.advance(steps := min(self._count, first.total - first.step))
        self._timed += steps
        self.budget.working += time.perf_counter() - began
        if first.step < first.total:
            self._fit_to_the_time()
        return ""

    def _fit_to_the_time(self) -> None:
        first, left, pace = self._first, self.budget.seconds_left, self.budget.working / self._timed
        least = 0 if first.drawn else _FEWEST_DRAWS + 2
        total = min(first.step + max(left / pace, least), self._most_steps)
        count = max(1, round(min(total / _CHECKS, _LONGEST_GAP / pace, self._timed)))
        # The first steps are slow, and must not bring the descent to an early end.
        settled = self._timed >= first.total / _CHECKS or left < self.budget.working
        self._count, total, settled = self.ranks.gather((count, total, settled))[0]
        if settled:
            self._plan_for(total)

    def _plan_for(self, steps: float) -> None:
        for chain in self._training.chains:
            chain.schedule.lengthen(round(steps))

    def hurry(self, received: list[signal.Signals]) -> None:
        first = self._first
        if self.drawn < _FEWEST_DRAWS:
            self._plan_for(first.step + _FEWEST_DRAWS)
        while self.drawn < min(_FEWEST_DRAWS, self.wanted) and first.step < first.total:
            self._training.advance(1)

    def progress(self, draws: int) -> Progress:
        first = self._first
        return Progress(first.phase, first.step, first.total, "step")

    def state(self) -> dict[str, Any]:
        own = {
            "fingerprint": self._training.describe(),
            "data": self._digests,
            "probe": self._probe,
            "asked": self._asked,
        }
        state = tree_map_only(Tensor, Tensor.cpu, self._training.state() | own)
        return {"chains": len(self._training.chains), "state": state}

    def restore(self, content: dict[str, Any], source: str) -> None:
        if "sampler" in content:
            raise identity.refusal(source, "the exact sampler")
        state, chains = content["state"], len(self._training.chains)
        then = state["fingerprint"] | {"chains": content["chains"]}
        for name, value in (self._training.describe() | {"chains": chains}).items():
            if then.get(name, value) != value:
                raise identity.refusal(source, f"other settings: it differs in its {name}")
        if not identity.same_data(self._digests, state.get("data", {})):
            raise identity.refusal(source, "other data")
        if self._seed is not None and self._seed % 2**62 != state["place"]["seed"]:
            raise identity.refusal(source, "another seed")
        if not _are_alike(self._probe, state.get("probe", self._probe)):
            raise identity.refusal(source, "another likelihood or another forward")
        self._training.restore(state)
        first = self._first
        more_time = (self._asked or 0) > (state.get("asked") or math.inf)
        if first.step == first.total and first.total < self._most_steps:
            if not self._asked:
                self._plan_for(self._most_steps)
            elif more_time:
                self._plan_for(min(2 * first.total, self._most_steps))

    def posterior(self, count: int, stopped: str) -> Posterior:
        posterior = self._training.posterior()
        stopped = stopped or "max_seconds" * (self._first.total < self._most_steps)
        posterior.stats = dataclasses.replace(posterior.stats, stopped=stopped)
        return posterior
