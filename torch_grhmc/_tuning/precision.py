"""Gives up float32 sums over rows as soon as their rounding could matter."""

from .._dynamics import metric
from .._engine.process import Process
from .._graph.nodes import run

_CHAINS = 2  # the better counts, since rounding now and then puts one row beyond a kink
_ENERGY_SHARE = 0.1  # of the error that the steps aim at: rounding then adds 1% to its variance
_FORCE_SHARE = 0.01  # of the force, which then heats the chain by far less than its kinks do


def check_precision(process: Process) -> None:
    if not (process.is_single and process.prepare().single):
        return
    s, graph = process.chains, process.model.gradient
    points = process.parameters()
    values, gradients = process.prepare().call(graph, points, s.bits)
    forces = metric.to_force(s, gradients).norm(dim=1).clamp(min=1.0)
    for chain in range(min(_CHAINS, len(s))):
        value, gradient = run(graph, [points[chain], s.bits[chain]])
        missed = metric.to_force(s, gradients - gradient)[chain].norm()
        energy_is_right = (values[chain] - value).abs() < _ENERGY_SHARE * s.tolerance[chain]
        if energy_is_right and missed < _FORCE_SHARE * forces[chain]:
            return
    process.single = False
