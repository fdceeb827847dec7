"""Captures a block of steps once as a CUDA graph, and replays it.

A graph replays fixed kernels on fixed addresses. So the block reads its registers from buffers that
outlive it, and copies its results back into them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._dynamics.state import Chains

STEPS = 4  # in a block: a replay's launch then costs nothing beside it, and a capture is quick

Block = Callable[[], None]


def capture_on_cuda(block: Block, device: torch.device) -> Block:
    """Runs `block` once on a side stream, for libraries to set up, and then records it."""
    with torch.cuda.device(device):
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            block()
        torch.cuda.current_stream().wait_stream(side)
        graph = torch.cuda.CUDAGraph()
        # torch's own stream for this is on the first GPU used, and stays current after a failure.
        with torch.cuda.stream(side), torch.cuda.graph(graph, stream=side):
            block()
    return graph.replay


class Replay:
    """`advance(chains, steps)` must read no value on the host."""

    def __init__(
        self,
        advance: Callable[[Chains, int], None],
        chains: Chains,
        capture: Callable[[Block, torch.device], Block] = capture_on_cuda,
    ) -> None:
        self.buffers: dict[str, Tensor] = {name: t.clone() for name, t in chains.tensors.items()}

        def block() -> None:
            working = Chains(dict(self.buffers))
            advance(working, STEPS)
            # Cloned first, since one register's result may be another's buffer.
            changed = {n: t.clone() for n, t in working.tensors.items() if t is not self.buffers[n]}
            for name, result in changed.items():
                self.buffers[name].copy_(result)

        self._replay = capture(block, chains.position.device)

    def fits(self, chains: Chains) -> bool:
        return all(chains.tensors[name].shape == t.shape for name, t in self.buffers.items())

    def advance(self, chains: Chains, steps: int) -> None:
        """`steps` is rounded up to whole blocks."""
        for name, buffer in self.buffers.items():
            buffer.copy_(chains.tensors[name])
        for _ in range(-(-steps // STEPS)):
            self._replay()
        for name, buffer in self.buffers.items():
            setattr(chains, name, buffer)
