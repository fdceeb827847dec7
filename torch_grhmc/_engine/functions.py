"""The model's functions for all chains at once, as the torch engine calls them."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.fx import Graph

from .._dynamics import metric
from .._dynamics.state import Chains
from .._graph.nodes import over_rows, run, to_callable
from .._graph.recorder import Recorder, record
from .._graph.simplify import simplifying
from .._regions.frozen import Frozen
from .._regions.fused import fused_gradient
from .accelerator import Accelerator

Batched = Callable[..., Sequence[Tensor]]

# Chains go through the model in groups whose intermediate values hold about this many elements. On
# the CPU, more would leave the cache and gain nothing. A device needs more to keep it busy.
_ELEMENTS_AT_ONCE = {True: 4_000_000, False: 500_000_000}
_LARGE_MODEL = 1_000_000  # elements, from which its kernels take longer than their calls


def _elements(graph: Graph) -> int:
    return sum(math.prod(node.meta.get("shape", ())) for node in graph.nodes)


def is_large(model: Frozen) -> bool:
    return _elements(model.gradient) > _LARGE_MODEL


def _in_turn(function: Batched, *args: Tensor) -> list[Tensor]:
    results = [function(*row) for row in zip(*args, strict=True)]
    return [torch.stack(parts).reshape(len(parts), -1) for parts in zip(*results, strict=True)]


def _in_groups(function: Batched, group: int, *args: Tensor) -> list[Tensor]:
    results = map(function, *(arg.split(group) for arg in args))
    return [torch.cat(parts) for parts in zip(*results, strict=True)]


def _simplified(graph: Graph, examples: Sequence[Tensor]) -> Graph:
    recorder = Recorder()
    return record(lambda *args: run(graph, args, simplifying(recorder)), *examples, by=recorder)


def batched(
    graph: Graph, examples: Sequence[Tensor], accelerator: Accelerator | None = None
) -> Batched:
    """`graph` over a leading axis of chains, traced once: `vmap` is slow to call."""
    if any(node.meta.get("opaque") for node in graph.nodes):
        return functools.partial(_in_turn, to_callable(graph))
    runnable = accelerator.running if accelerator else to_callable
    chains = len(examples[0])
    fitting = max(1, _ELEMENTS_AT_ONCE[examples[0].is_cpu] // _elements(graph))
    group = max(size for size in range(1, min(chains, fitting) + 1) if chains % size == 0)
    if group == 1:
        return functools.partial(_in_turn, runnable(_simplified(graph, [e[0] for e in examples])))

    def function(*args: Tensor) -> list[Tensor]:
        outputs = over_rows(graph)(*args)
        return [output.unsqueeze(1) if output.ndim == 1 else output for output in outputs]

    few = [example[:group] for example in examples]
    forward = runnable(_simplified(record(function, *few), few))
    return forward if group == chains else functools.partial(_in_groups, forward, group)


def _in_precision(function: Batched, dtype: torch.dtype, *args: Tensor) -> list[Tensor]:
    return [result.to(args[0].dtype) for result in function(*(arg.to(dtype) for arg in args))]


class Functions:
    """A `fused` gradient keeps torch's own layers, and if `single` it works in float32."""

    def __init__(
        self,
        model: Frozen,
        s: Chains,
        accelerator: Accelerator | None = None,
        fused: bool = False,
        single: bool = False,
    ) -> None:
        self.device, self._chains = s.position.device, len(s)
        self.single = fused and single and s.position.dtype != torch.float32
        self.batched: dict[Graph, Batched] = {}
        points = metric.to_parameters(s, s.position)
        if fused:
            dtype = torch.float32 if self.single else points.dtype
            examples = [points.to(dtype), s.bits.to(dtype)]
            gradient = batched(fused_gradient(model, dtype), examples, accelerator)
            self.batched[model.gradient] = functools.partial(_in_precision, gradient, dtype)
            return
        arguments = {model.gradient: [points, s.bits]}
        if model.surfaces:
            arguments[model.margins] = [points, s.momentum, s.bits]
        if model.bits:
            arguments[model.locate] = [points]
        if model.has_jumps:
            arguments[model.density] = [points, s.bits]
            arguments[model.normal] = [points, s.bits, s.margins[:, model.soft :]]
        for graph, examples in arguments.items():
            self.batched[graph] = batched(graph, examples, accelerator)

    def optimise(self) -> None:
        for graph, function in self.batched.items():
            self.batched[graph] = torch.compile(function, dynamic=False)

    def call(self, graph: Graph, *args: Tensor) -> Sequence[Tensor]:
        """Apply one of the functions to each row of `args`, however many they are."""
        count, parts = len(args[0]), []
        for first in range(0, count, self._chains):  # the function is traced for that many rows
            rows = torch.arange(first, first + self._chains, device=args[0].device) % count
            parts.append(self.batched[graph](*(arg[rows] for arg in args)))
        return [torch.cat(results)[:count] for results in zip(*parts, strict=True)]
