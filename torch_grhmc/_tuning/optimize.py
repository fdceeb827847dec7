"""A warm start: each chain climbs the log density by its own run of Adam."""

import math
import time

import torch

from .._engine.eager import batched
from .._engine.process import Process
from .._trace.frozen import Frozen
from .adapt import operations

_LEARNING_RATE, _DECAYS = 0.01, (0.9, 0.999)
_MOST_OPERATIONS = 1e10  # over all steps and chains; a larger model takes fewer steps
_LEAST_STEPS = 50


def climb(process: Process, steps: int, seconds: float) -> None:
    """Move each chain to the best point of up to `steps` steps, and of up to `seconds`."""
    s, model = process.chains, Frozen(process.target, absorb=True)
    point = best = process.parameters()
    bits = point.new_zeros(len(s), model.bits)
    gradient = batched(model.gradient, [point, bits])
    locate = batched(model.locate, [point]) if model.bits else lambda _: [bits, bits]
    affordable = _MOST_OPERATIONS / (operations(process.target) * len(s))
    steps = min(steps, max(_LEAST_STEPS, round(affordable)))
    mean, square = torch.zeros_like(point), torch.zeros_like(point)
    highest, deadline = torch.full_like(s.log_density, -math.inf), time.perf_counter() + seconds
    for step in range(1, steps + 1):
        value, slope = gradient(point, locate(point)[1])
        usable = value.isfinite() & slope.isfinite().all(1, keepdim=True)
        better = usable & (value > highest)
        best, highest = torch.where(better, point, best), torch.where(better, value, highest)
        if time.perf_counter() > deadline:
            break
        slope = torch.where(usable, slope, 0.0)
        mean = torch.where(usable, mean, 0.0).lerp(slope, 1 - _DECAYS[0])
        square = square.lerp(slope.square(), 1 - _DECAYS[1])
        size = (square / (1 - _DECAYS[1] ** step)).sqrt() + 1e-8
        ahead = point + _LEARNING_RATE * mean / (1 - _DECAYS[0] ** step) / size
        point = torch.where(usable, ahead, best)  # from beyond a wall, go back
    s.center = s.last_draw = best
    s.position = 0.0
    process.set_kinks(process.absorb)
