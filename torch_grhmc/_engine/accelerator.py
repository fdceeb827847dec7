"""Runs only the model's passes on a device, while the chains and the trace stay on the host.

That serves MPS, which lacks the float64 that tracing and tuning need, and data that a GPU cannot
hold, which then go to it a piece at a time.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._graph.nodes import to_callable
from .._graph.recorder import LARGE, tensors_in
from .._graph.simplify import compact

# Of a GPU's memory, for the data in float64. Tracing and its checks hold up to three copies more.
_DATA_SHARE = 1 / 8


@dataclasses.dataclass(frozen=True)
class Accelerator:
    device: torch.device
    streams: bool = False  # large constants stay on the host, and are copied for each use

    def place(self, graph: Graph) -> None:
        """Rewrite `graph` to work on the device, with its inputs and outputs on the host."""
        for node in list(graph.nodes):
            if node.kwargs.get("device") is not None:
                node.update_kwarg("device", self.device)
            if node.op == "get_attr":
                value = node.meta["value"]
                if self.streams and compact(value).numel() >= LARGE:
                    self._copy_for_each_use(node)
                else:
                    node.meta["value"] = compact(value).to(self.device).expand(value.shape)
            elif node.op == "placeholder" and node.users:
                with graph.inserting_before(min(node.users)):
                    copy = graph.call_method("to", (node, self.device))
                node.replace_all_uses_with(copy, lambda user: user is not copy)  # noqa: B023

    def _copy_for_each_use(self, constant: Node) -> None:
        for user in list(constant.users):
            with user.graph.inserting_before(user):
                user.replace_input_with(
                    constant, user.graph.call_method("to", (constant, self.device))
                )

    def running(self, graph: Graph) -> Callable[..., Sequence[Tensor]]:
        self.place(graph)
        function = to_callable(graph)
        return lambda *args: [result.cpu() for result in function(*args)]


def find_accelerator(device: torch.device, args: Any) -> Accelerator | None:
    """None if the whole run can be on `device`."""
    if device.type == "mps":
        return Accelerator(device)  # its memory is the host's, so streaming would save none
    if device.type == "cuda":
        needed = sum(data.numel() * torch.float64.itemsize for data in tensors_in(args))
        if needed > _DATA_SHARE * torch.cuda.get_device_properties(device).total_memory:
            return Accelerator(device, streams=True)
    return None
