"""Runs the step as batched torch operations, on any device."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph

from .._dynamics.state import Chains, Machine
from .._errors import first_line
from .._graph.nodes import over_rows, run, to_callable
from .._graph.recorder import Recorder, record
from .._graph.simplify import simplifying
from .accelerator import Accelerator
from .replay import Replay

# Chains go through the model in groups whose intermediate values hold about this many elements:
# on the CPU, and on a device that needs more to keep it busy.
_ELEMENTS_AT_ONCE = {True: 50_000_000, False: 500_000_000}


def _in_turn(function: Callable[..., Sequence[Tensor]], *args: Tensor) -> list[Tensor]:
    results = [function(*row) for row in zip(*args, strict=True)]
    return [torch.stack(parts).reshape(len(parts), -1) for parts in zip(*results, strict=True)]


def batched(
    graph: Graph, examples: Sequence[Tensor], accelerator: Accelerator | None = None
) -> Callable[..., Sequence[Tensor]]:
    """`graph` over a leading axis of chains, traced once: `vmap` is slow to call."""
    if any(node.meta.get("opaque") for node in graph.nodes):
        return functools.partial(_in_turn, to_callable(graph))
    chains = len(examples[0])
    elements = sum(math.prod(node.meta.get("shape", ())) for node in graph.nodes)
    fitting = max(1, _ELEMENTS_AT_ONCE[examples[0].is_cpu] // elements)
    group = max(size for size in range(1, min(chains, fitting) + 1) if chains % size == 0)

    def function(*args: Tensor) -> list[Tensor]:
        outputs = over_rows(graph)(*args)
        return [output.unsqueeze(1) if output.ndim == 1 else output for output in outputs]

    few = [example[:group] for example in examples]
    traced, recorder = record(function, *few), Recorder()
    simple = record(lambda *args: run(traced, args, simplifying(recorder)), *few, by=recorder)
    forward = accelerator.running(simple) if accelerator else to_callable(simple)
    if group == chains:
        return forward

    def in_groups(*args: Tensor) -> list[Tensor]:
        results = map(forward, *(arg.split(group) for arg in args))
        return [torch.cat(parts) for parts in zip(*results, strict=True)]

    return in_groups


class _Masked(Machine):
    """Runs every statement for all chains, and keeps its effect where the mask holds."""

    _tensors: dict[str, Tensor]
    _masks: list[Tensor | None]
    _call: Callable[..., Sequence[Tensor]]
    _may_read: bool

    def __init__(self, chains: Chains, call: Callable[..., Any], may_read: bool) -> None:
        vars(self).update(_tensors=chains.tensors, _masks=[None], _call=call, _may_read=may_read)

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
        return self._call(graph, *args)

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
    it runs them all, and on CUDA is captured as a graph.

    With `optimise`, the functions of the model go through `torch.compile`.
    """

    compiled = single = False

    def __init__(
        self,
        step: Callable[[Machine], None],
        chains: Chains,
        may_read: bool | None = None,
        optimise: bool = False,
        accelerator: Accelerator | None = None,
    ) -> None:
        self._step, self._chains, self._accelerator = step, len(chains), accelerator
        self.functions: dict[Graph, Any] = {}  # of the model, batched
        self._may_read = chains.position.is_cpu if may_read is None else may_read
        self._replay: Replay | None = None
        self._replays = chains.position.is_cuda and may_read is None
        self._trace_functions(chains)
        if optimise:
            for graph, function in self.functions.items():
                self.functions[graph] = torch.compile(function, dynamic=False)

    def skip_branches(self) -> None:
        self._may_read, self._replays = True, False

    def _trace_functions(self, chains: Chains) -> None:
        """By a step with every branch taken for no chain. Only the shapes of results matter."""

        def trace(graph: Graph, *args: Tensor) -> list[Tensor]:
            if graph not in self.functions:
                self.functions[graph] = batched(graph, args, self._accelerator)
            outputs = next(reversed(graph.nodes)).args[0]
            return [args[0].new_zeros(len(chains), node.meta["shape"].numel()) for node in outputs]

        with torch.no_grad():
            idle = _Masked(Chains(dict(chains.tensors)), trace, may_read=False)
            idle.when(torch.zeros_like(chains.slot, dtype=torch.bool), self._step)

    def _apply(self, graph: Graph, *args: Tensor) -> Sequence[Tensor]:
        return self.functions[graph](*args)  # type: ignore[no-any-return]

    def call(self, graph: Graph, *args: Tensor) -> Sequence[Tensor]:
        """Apply one of the step's functions of the model to each row of `args`."""
        count, parts = len(args[0]), []
        for first in range(0, count, self._chains):  # the function is traced for that many rows
            rows = torch.arange(first, first + self._chains, device=args[0].device) % count
            parts.append(self.functions[graph](*(arg[rows] for arg in args)))
        return [torch.cat(results)[:count] for results in zip(*parts, strict=True)]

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
        machine = _Masked(chains, self._apply, self._may_read)
        with torch.no_grad():
            for _ in range(steps):
                running = (chains.slot < chains.quota) & (chains.fault == 0)
                if self._may_read and not running.any():
                    break
                machine.when(running, self._step)
