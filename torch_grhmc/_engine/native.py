"""Runs the compiled step on the CPU, with the chains shared among threads."""

import ctypes
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import torch

from .._codegen.build import load_library
from .._codegen.program import write_program
from .._dynamics.state import Chains
from .._dynamics.step import Step

_TURNS = 16  # for each chain in one call


def _addresses(tensors: Any) -> Any:
    return (ctypes.c_void_p * len(tensors))(*(tensor.data_ptr() for tensor in tensors))


class NativeEngine:
    compiled = True

    def __init__(self, step: Step, chains: Chains) -> None:
        self._program = write_program(step, chains)
        self._advance = load_library(self._program.source).advance
        self._advance.restype = None
        self._advance.argtypes = [ctypes.c_void_p] * 5 + [ctypes.c_int64] * 2
        self._data = _addresses(self._program.constants)
        # Threads that call back into Python would only queue for its lock.
        threads = 1 if self._program.callbacks else min(torch.get_num_threads(), len(chains))
        size = self._program.work_bytes + 64
        self._work = [torch.empty(size, dtype=torch.uint8, device="cpu") for _ in range(threads)]
        self._helpers = ThreadPoolExecutor(max(threads - 1, 1))

    def advance(self, chains: Chains, steps: int) -> None:
        """Take up to `steps` steps with each chain that is short of its quota."""
        registers = list(chains.tensors.values())
        strides = (ctypes.c_int64 * len(registers))(*(r.numel() // len(r) for r in registers))
        addresses, count = _addresses(registers), len(chains)
        allowed, turn = (ctypes.c_int64 * count)(*[steps] * count), steps // _TURNS + 1

        def work(memory: torch.Tensor) -> None:
            self._advance(addresses, strides, self._data, memory.data_ptr(), allowed, count, turn)

        others = [self._helpers.submit(work, memory) for memory in self._work[1:]]
        try:
            work(self._work[0])
        finally:
            wait(others)
