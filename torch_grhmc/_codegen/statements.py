"""Records the step for one chain, with its branches, as a graph."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Graph

from .._dynamics.state import Chains, Machine
from .._graph.internals import suspended
from .._graph.recorder import record
from .blocks import block_rows
from .decompose import Decomposer, decompose
from .masks import read_masks_off_outputs


class Arithmetic(NamedTuple):
    single: bool = False  # sums over rows may be worked in float32
    exact: bool = False  # no rewrite may change how a result is rounded


class Subroutine:
    """A graph that becomes a function of its own."""

    def __init__(self, graph: Graph, examples: Sequence[Tensor], arithmetic: Arithmetic) -> None:
        self.source = graph
        self.graph = decompose(graph, examples, arithmetic.exact)
        read_masks_off_outputs(self.graph)
        self.single = block_rows(self.graph, examples[0].dtype, arithmetic.single)
        outputs: Any = self.graph.output_node().args[0]
        self.results = [(node.meta["shape"], node.meta["dtype"]) for node in outputs]


# The statements, as graph nodes. Their results are placeholders: only shapes matter here.


def load(name: str, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return torch.zeros(shape, dtype=dtype)


def store(name: str, value: Any) -> None: ...


def store_row(name: str, slot: Tensor, value: Tensor) -> None: ...


def begin(condition: Tensor) -> None: ...


def end() -> None: ...


def invoke(subroutine: Any, *args: Tensor) -> list[Tensor]:
    return [torch.zeros(1, shape.numel(), dtype=dtype) for shape, dtype in subroutine().results]


def invoke_rarely(subroutine: Any, mask: Tensor, *args: Tensor) -> Tensor:
    return torch.zeros_like(args[0])


@functools.cache
def _for_one_element(function: Callable[..., Tensor], count: int, dtype: torch.dtype) -> Subroutine:
    scalars = [torch.zeros((), dtype=dtype) for _ in range(count)]
    return Subroutine(record(lambda *xs: [function(*xs)], *scalars), scalars, Arithmetic())


class _Recording(Machine):
    _tensors: dict[str, Tensor]
    _recorder: Decomposer
    _subroutines: dict[Any, Callable[[], Subroutine]]
    _arithmetic: Arithmetic

    def __init__(self, chains: Chains, recorder: Decomposer, arithmetic: Arithmetic) -> None:
        vars(self).update(
            _tensors=chains.tensors, _recorder=recorder, _subroutines={}, _arithmetic=arithmetic
        )

    def __getattr__(self, name: str) -> Any:
        register = self._tensors[name]
        return self._recorder.record(load, name, [1, *register.shape[1:]], register.dtype)

    def __setattr__(self, name: str, value: Any) -> None:
        self._recorder.record(store, name, value, effect=True)

    def when(self, condition: Tensor, body: Callable[..., None], *args: Any) -> None:
        self._recorder.record(begin, condition, effect=True)
        body(self, *args)
        self._recorder.record(end, effect=True)

    def call(self, graph: Graph, *args: Tensor) -> Any:
        self._define(graph, lambda: Subroutine(graph, [arg[0] for arg in args], self._arithmetic))
        return self._recorder.record(invoke, self._subroutines[graph], *args)

    def rarely(self, mask: Tensor, function: Callable[..., Tensor], *args: Tensor) -> Any:
        self._define(function, lambda: _for_one_element(function, len(args), args[0].dtype))
        return self._recorder.record(invoke_rarely, self._subroutines[function], mask, *args)

    def write_row(self, name: str, value: Tensor) -> None:
        self._recorder.record(store_row, name, self.slot, value, effect=True)

    def _define(self, key: Any, build: Callable[[], Subroutine]) -> None:
        if key not in self._subroutines:
            with suspended():
                subroutine = build()
            self._subroutines[key] = lambda: subroutine


def record_step(step: Callable[[Machine], None], chains: Chains, arithmetic: Arithmetic) -> Graph:
    recorder = Decomposer()
    with torch.no_grad():
        return record(lambda: step(_Recording(chains, recorder, arithmetic)), by=recorder)
