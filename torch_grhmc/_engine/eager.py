"""Runs the step as batched torch operations, on any device."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph

from .._dynamics.state import Chains, Machine
from .._errors import first_line
from .functions import Functions
from .replay import Replay


class _Masked(Machine):
    """Runs every statement for all chains, and keeps its effect where the mask holds."""

    _tensors: dict[str, Tensor]
    _masks: list[Tensor | None]
    _functions: Functions
    _may_read: bool

    def __init__(self, chains: Chains, functions: Functions, may_read: bool) -> None:
        vars(self).update(
            _tensors=chains.tensors, _masks=[None], _functions=functions, _may_read=may_read
        )

    def __getattr__(self, name: str) -> Tensor:
        return self._tensors[name]

    def __setattr__(self, name: str, value: Any) -> None:
        old, mask = self._tensors[name], self._masks[-1]
        if not isinstance(value, Tensor):
            value = torch.full_like(old, value)
        self._tensors[name] = value if mask is None else torch.where(mask, value, old)

    def when(self, condition: Tensor, body: Callable[..., None], *args: Any) -> None:
        outer = self._masks[-1]
        mask = condition if outer is None else outer & condition
        count = int(mask.sum()) if self._may_read else -1
        if count:
            self._masks.append(None if count == len(mask) else mask)
            body(self, *args)
            self._masks.pop()

    def call(self, graph: Graph, *args: Tensor) -> Sequence[Tensor]:
        return self._functions.batched[graph](*args)

    def rarely(self, mask: Tensor, function: Callable[..., Tensor], *args: Tensor) -> Tensor:
        if not self._may_read:
            return torch.where(mask, function(*args), math.inf)
        result = torch.full_like(args[0], math.inf)
        places = mask.nonzero(as_tuple=True)
        if len(places[0]):
            result[places] = function(*(arg[places] for arg in args))
        return result

    def write_row(self, name: str, value: Tensor) -> None:
        rows, mask = self._tensors[name], self._masks[-1]
        place = self.slot.clamp(max=rows.shape[1] - 1).expand_as(value).unsqueeze(1)
        if mask is not None:
            value = torch.where(mask, value, rows.gather(1, place).squeeze(1))
        rows.scatter_(1, place, value.unsqueeze(1))


class EagerEngine:
    """If it `may_read` values, as on the CPU, it skips the branches that no chain takes. If not,
    it runs them all, and on CUDA is captured as a graph."""

    compiled = False

    def __init__(
        self,
        step: Callable[[Machine], None],
        functions: Functions,
        may_read: bool | None = None,
    ) -> None:
        self._step, self.functions = step, functions
        self.single, self.call = functions.single, functions.call
        self._may_read = functions.device.type == "cpu" if may_read is None else may_read
        self._replay: Replay | None = None
        self._replays = functions.device.type == "cuda" and may_read is None

    def advance(self, chains: Chains, steps: int) -> None:
        """Take up to `steps` steps with each chain that is short of its quota."""
        if self._replays and not (self._replay and self._replay.fits(chains)):
            try:
                self._replay = Replay(self._advance, chains)
            except RuntimeError as error:
                self._replays, self._replay = False, None
                warnings.warn(
                    f"The step could not be captured as a CUDA graph ({first_line(error)}), so it "
                    "runs one kernel at a time, which is slower.",
                    stacklevel=1,
                )
        (self._replay.advance if self._replay else self._advance)(chains, steps)

    def _advance(self, chains: Chains, steps: int) -> None:
        machine = _Masked(chains, self.functions, self._may_read)
        with torch.no_grad():
            for _ in range(steps):
                running = (chains.slot < chains.quota) & (chains.fault == 0)
                if self._may_read and not running.any():
                    break
                machine.when(running, self._step)
