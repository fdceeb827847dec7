"""Gives up float32 sums over rows as soon as their rounding could matter."""

import torch

from .._dynamics import metric
from .._engine.process import Process
from .._graph.nodes import run

_CHAINS = 2  # the better counts, since rounding now and then puts one row beyond a kink
# Rounding may be this share of the energy error that the steps aim at, and of the force.
_ENERGY_SHARE, _FORCE_SHARE = 0.1, 0.01


def check_precision(process: Process) -> None:
    if not (process.is_single and process.prepare().single):
        return
    s, graph = process.chains, process.model.gradient
    points = process.parameters()
    values, gradients = process.prepare().call(graph, points, s.bits)
    true_values, true_gradients = values.clone(), gradients.clone()
    for chain in range(min(_CHAINS, len(s))):
        true_values[chain], true_gradients[chain] = run(graph, [points[chain], s.bits[chain]])
    missed, force = (
        metric.to_force(s, v).norm(dim=1) for v in (gradients - true_gradients, gradients)
    )
    errors = torch.maximum(
        ((values - true_values).abs() / (_ENERGY_SHARE * s.tolerance)).flatten(),
        missed / (_FORCE_SHARE * force.clamp(min=1.0)),
    )
    process.single = bool((errors[:_CHAINS] < 1).any())
