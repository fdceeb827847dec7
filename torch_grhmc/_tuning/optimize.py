"""A warm start: each chain climbs the log density by its own run of Adam."""

import math
import time
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from .._engine.functions import batched
from .._engine.process import Process
from .._regions.frozen import frozen
from .adapt import operations

_LEARNING_RATE = 0.01  # ten times Adam's usual, which a full batch allows
_DECAYS = (0.9, 0.999)  # Adam's usual
_MOST_OPERATIONS = 3e10  # over all steps and chains, a few seconds; a larger model takes fewer
_LEAST_STEPS = 50  # Adam's averages need some tens of steps to mean anything


def _gradient(process: Process, points: Tensor) -> Callable[[Tensor], Sequence[Tensor]]:
    """The log density and its gradient at any points, in whichever region they lie."""
    if not process.model.bits:
        engine = process.prepare()
        return lambda points: engine.call(process.model.gradient, points, process.chains.bits)
    model = frozen(process.target, absorb=True)
    bits = points.new_zeros(len(points), model.bits)
    gradient = batched(model.gradient, [points, bits], process.accelerator)
    if not model.bits:
        return lambda points: gradient(points, bits)
    locate = batched(model.locate, [points], process.accelerator)
    return lambda points: gradient(points, locate(points)[1])


def climb(process: Process, steps: int, seconds: float, held: Mapping[str, Tensor]) -> None:
    """Move each chain to the best point of up to `steps` steps, and of up to `seconds`.

    `held` marks elements that stay where they are, as a scale must: its mode is a funnel's neck.
    """
    s = process.chains
    point = best = process.parameters()
    gradient = _gradient(process, point)
    affordable = _MOST_OPERATIONS / (operations(process.target) * len(s))
    steps = min(steps, max(_LEAST_STEPS, round(affordable)))
    free = torch.ones_like(point[0])
    for name, part in process.target.layout.split(free).items():
        if name in held:
            part.masked_fill_(held[name].to(part.device), 0.0)
    mean, square = torch.zeros_like(point), torch.zeros_like(point)
    highest, deadline = torch.full_like(s.log_density, -math.inf), time.perf_counter() + seconds
    for step in range(1, steps + 1):
        value, slope = gradient(point)
        usable = value.isfinite() & slope.isfinite().all(1, keepdim=True)
        better = usable & (value > highest)
        best, highest = torch.where(better, point, best), torch.where(better, value, highest)
        if time.perf_counter() > deadline:
            break
        slope = torch.where(usable, slope, 0.0) * free
        mean = torch.where(usable, mean, 0.0).lerp(slope, 1 - _DECAYS[0])
        square = square.lerp(slope.square(), 1 - _DECAYS[1])
        size = (square / (1 - _DECAYS[1] ** step)).sqrt() + 1e-8
        ahead = point + _LEARNING_RATE * mean / (1 - _DECAYS[0] ** step) / size
        point = torch.where(usable, ahead, best)  # from beyond a wall, go back
    s.center = s.last_draw = best
    s.position = 0.0
    process.set_kinks(process.absorb)
