"""Sizes a run by counting work, not by the clock, so that a seed gives the same draws."""

import math
import os
from typing import Any

from _grhmc_shared.saved import stored_chains

from .._inspection.size import Size

_TARGET_ESS = 400  # enough for a mean to within a twentieth of its standard deviation
_CORE_SECONDS = 100.0  # the nominal work of a run that has no time budget and does not converge
_BACKSTOP_SECONDS = 900.0
_STORED_NUMBERS, _DRAWS = 60_000_000, (10, 10_000)  # over all draws; and for each chain
# A network's predictions change within a few hundred steps, and its chains find their level within
# a hundred such draws, or else the warm-up goes on for longer.
_DRAW_STEPS, _WARMUP_DRAWS = 256, 100
_CHEAPEST_DRAW, _FEWEST_DRAWS = 16, 50  # steps and draws, however large the network
# A chain's steps. R-hat falls with the length of the chains, so a run to convergence has fewer.
# In a given time, more chains predict better.
_STEPS_TO_CONVERGE, _STEPS_TO_PREDICT = 500_000, 15_000
# Nominal seconds on one core: a step, a product, an activation and a weight.
_STEP, _PRODUCT, _ACTIVATION, _WEIGHT = 3e-7, 6e-11, 3e-10, 3e-9

# In one batch of rows, by whether it is on the CPU. There, larger arrays come fresh from the system
# each time, which is several times slower. A GPU needs more to keep it busy.
_BATCH_ACTIVATIONS = {True: 2_000_000, False: 20_000_000}
_ACTIVATIONS_PER_WEIGHT = 2  # at the least, since each batch also adds up a whole gradient
MOST_BATCHES = 64  # each is traced apart


def batch_size(weights: int, size: Size, rows: int, on_cpu: bool) -> int:
    wanted = max(_BATCH_ACTIVATIONS[on_cpu], _ACTIVATIONS_PER_WEIGHT * weights)
    batches = math.ceil(rows * size.activations / wanted)
    return math.ceil(rows / min(max(batches, 1), MOST_BATCHES))


def _chains(steps: float, wanted_each: int) -> int:
    chains = 8 if steps >= 8 * wanted_each else 4 if steps >= 4 * _STEPS_TO_PREDICT else 2
    return max(chains, int(os.environ.get("WORLD_SIZE", "1")))


def plan(weights: int, size: Size, rows: int, options: dict[str, Any]) -> dict[str, Any]:
    """`options`, with defaults for this network."""
    each_row = size.products * _PRODUCT + size.activations * _ACTIVATION
    step_seconds = _STEP + rows * each_row + weights * _WEIGHT
    budget = options.get("max_seconds")
    timed = isinstance(budget, int | float)
    steps = (options["max_seconds"] if timed else _CORE_SECONDS) / step_seconds
    chains = options.get("chains", stored_chains(options.get("checkpoint")))
    if chains is None:
        chains = _chains(steps, _STEPS_TO_PREDICT if timed else _STEPS_TO_CONVERGE)
    planned: dict[str, Any] = {
        "chains": chains,
        "max_seconds": _BACKSTOP_SECONDS,
        "max_steps": _DRAW_STEPS,
        "warmup": _WARMUP_DRAWS,
        "target_ess": None if "draws" in options else _TARGET_ESS,
    }
    if isinstance(chains, int) and chains > 0:
        fitting = _DRAWS[1] if "store" in options else _STORED_NUMBERS // (chains * weights)
        planned["draws"] = max(_DRAWS[0], min(_DRAWS[1], fitting))
        if not timed:
            each = round(steps / chains / (4 * _WARMUP_DRAWS))
            planned["max_steps"] = max(_CHEAPEST_DRAW, min(_DRAW_STEPS, each))
            affordable = max(_FEWEST_DRAWS, round(steps / chains / planned["max_steps"]))
            planned["draws"] = min(planned["draws"], affordable)
    return planned | options
