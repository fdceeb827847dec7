"""Shortens the sums of a term that all rows share, so that their number is only data.

Such a term is a scale's logarithm, say. Its gradient is a sum over one number among zeros.
"""

import math
from typing import Any

from torch import Tensor
from torch.fx import Node

from .._graph.nodes import call, name_of
from .kernels import reduced_axes
from .rows import is_zeros


class RowSums:
    """A rule for replaying a graph."""

    def __init__(self) -> None:
        self._among_zeros: dict[Node, tuple[Tensor, int]] = {}  # what was put there, and the axis

    def call(self, node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if name_of(node) == "slice_scatter" and is_zeros(node.all_input_nodes[0]):
            self._among_zeros[node] = args[1], (args[2] if len(args) > 2 else 0) % args[0].ndim
        if name_of(node) != "sum" or kwargs or not args[0].is_floating_point():
            return call(node, args, kwargs)
        (x, *rest), source = args, node.all_input_nodes[0]
        axes = reduced_axes(rest[0] if rest else None, x.ndim)
        while source in self._among_zeros and self._among_zeros[source][1] in axes:
            x, source = self._among_zeros[source][0], source.all_input_nodes[-1]
        repeated = [axis for axis in axes if x.shape[axis] > 1 and not x.stride(axis)]
        count = math.prod(x.shape[axis] for axis in repeated)
        for axis in repeated:
            x = x.narrow(axis, 0, 1)
        total = call(node, (x, *rest), kwargs)
        return total * count if repeated else total
