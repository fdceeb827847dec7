"""Runs the compiled step on the CPU, with the chains shared among threads."""

import ctypes
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph

from .._codegen.build import load_library
from .._codegen.program import write_program
from .._codegen.statements import Arithmetic
from .._dynamics.state import Chains, Machine

_BURSTS = 16  # for each chain in one call


def addresses(tensors: Any) -> Any:
    return (ctypes.c_void_p * len(tensors))(*(tensor.data_ptr() for tensor in tensors))


class NativeEngine:
    compiled = True

    def __init__(
        self, step: Callable[[Machine], None], chains: Chains, arithmetic: Arithmetic
    ) -> None:
        self._program = write_program(step, chains, arithmetic)
        self.single = any(subroutine.single for subroutine in self._program.subroutines)
        library = load_library(self._program.source, arithmetic.exact)
        self._advance, self._evaluate = library.advance, library.evaluate
        self._advance.restype = self._evaluate.restype = None
        self._advance.argtypes = [ctypes.c_void_p] * 5 + [ctypes.c_int64] * 2
        self._evaluate.argtypes = [ctypes.c_int64] + [ctypes.c_void_p] * 3
        self._data = addresses(self._program.constants)
        # Threads that call back into Python would only queue for its lock.
        threads = 1 if self._program.callbacks else min(torch.get_num_threads(), len(chains))
        size = self._program.work_bytes + 64
        self._work = [torch.empty(size, dtype=torch.uint8, device="cpu") for _ in range(threads)]
        self._helpers = ThreadPoolExecutor(max(threads - 1, 1))

    def advance(self, chains: Chains, steps: int) -> None:
        """Take up to `steps` steps with each chain that is short of its quota."""
        registers = list(chains.tensors.values())
        strides = (ctypes.c_int64 * len(registers))(*(r.numel() // len(r) for r in registers))
        places, count = addresses(registers), len(chains)
        allowed, burst = (ctypes.c_int64 * count)(*[steps] * count), steps // _BURSTS + 1

        def work(_: int, memory: int) -> None:
            self._advance(places, strides, self._data, memory, allowed, count, burst)

        self._on_each_thread(work)

    def call(self, graph: Graph, *args: Tensor) -> Sequence[Tensor]:
        """Apply one of the step's functions of the model to each row of `args`."""
        number = [subroutine.source for subroutine in self._program.subroutines].index(graph)
        results, count = self._program.subroutines[number].results, len(args[0])
        outputs = [args[0].new_empty(count, shape.numel(), dtype=kind) for shape, kind in results]
        arrays = [*(arg.contiguous() for arg in args), *outputs]
        layouts = [(array.data_ptr(), array.numel() // count * array.itemsize) for array in arrays]

        def work(thread: int, memory: int) -> None:
            for row in range(thread, count, len(self._work)):
                at = (ctypes.c_void_p * len(arrays))(*(start + row * n for start, n in layouts))
                self._evaluate(number, self._data, memory, at)

        self._on_each_thread(work)
        return outputs

    def _on_each_thread(self, work: Callable[[int, int], None]) -> None:
        first, *rest = enumerate(memory.data_ptr() for memory in self._work)
        others = [self._helpers.submit(work, *each) for each in rest]
        try:
            work(*first)
        finally:
            wait(others)
