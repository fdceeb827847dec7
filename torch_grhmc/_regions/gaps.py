"""Missing data, written as NaN under a mask or a `torch.where`.

torch's own gradient is NaN there, from 0 * NaN. A value that the density does not depend on may as
well be any other, so each is replaced by one that is present.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._graph.nodes import run

_SPREADS = (0.0, 0.1, 1.0)  # about the start, at which the density must not notice the change


def nan_constants(graph: Graph) -> list[Node]:
    constants = [node for node in graph.nodes if node.op == "get_attr"]
    return [node for node in constants if node.meta["value"].isnan().any()]


def _values_near(graph: Graph, start: Sequence[Tensor]) -> Tensor:
    generator, values = torch.Generator().manual_seed(0), []
    for spread in _SPREADS:
        noises = (torch.randn(part.shape, generator=generator).to(part) for part in start)
        values.append(run(graph, [p + spread * n for p, n in zip(start, noises, strict=True)]))
    return torch.stack(values)


def fill_gaps(graph: Graph, start: Sequence[Tensor]) -> bool:
    """Returns False if the NaN in the constants reach the log density."""
    gapped = {node: node.meta["value"] for node in nan_constants(graph)}
    before = _values_near(graph, start)
    for node, value in gapped.items():
        present = value[value.isfinite()]
        node.meta["value"] = torch.where(value.isnan(), present[0] if len(present) else 1.0, value)
    after = _values_near(graph, start)
    if not torch.allclose(before, after, 1e-12, 0.0, equal_nan=True):
        # The density looks for the NaN itself, as `nansum` does.
        for node, value in gapped.items():
            node.meta["value"] = value
    return not (before.isnan() & ~after.isnan()).any()
