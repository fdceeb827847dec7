"""Chooses the kernel's step size and friction from the gradient's noise, and holds its temperature.

With K batches in the data, the gradient of a batch, scaled to all rows, has a variance of about
K - 1 times the curvature. A coordinate's scale is the inverse root of its curvature. Noise of
variance V in each kick raises the temperature by h V / (2 friction), which is called the *heat*
here. docs/method.md has the reasons.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .kernel import Settings, State

_LONGEST_STEP = 0.25  # radians: a Gaussian is exact at any stable step, but other shapes are not
# The step has this share of its size at the start of the tuning, and all of it halfway through. A
# network that fits its rows exactly has no gradient, so it shows its curvature only when warm.
_FIRST_SHARE, RAMP_END = 0.02, 0.5
_MOST_FRICTION = 3.0  # at the same heat, more friction allows a longer step; beyond this, no gain
_LEAST_FRICTION = 0.5  # less would let a well-scaled weight swing to and fro, and mix no faster
_HEAT_PER_ROW = 0.1  # over all weights. It costs at most half of this in each row's log likelihood
# The thermostat takes the heat out evenly though it enters unevenly, which shows in a small model's
# sds but not in a large network's predictions. So beyond this many weights, the allowed heat
# grows with the root of their number.
_FEW_WEIGHTS = 1000
_MOST_HEAT = 0.35  # of the temperature, which leaves the thermostat room for a curvature that grows
_WEIGHTS_PER_ROW = 10.0  # from which a descent fits its rows exactly
# By chance alone the cooling wanders up to this far, over the root of the weights. A floor at zero
# would cut off half of that, and leave a small model some percent too cold.
_CHANCE_COOLING = 2.0
_THERMOSTAT_GAIN = 0.1  # of the friction's own rate, so that it follows trends and not chance
_MOST_THERMOSTAT_STEP = 0.02  # the most gain at one check, so that it cannot overshoot


@dataclasses.dataclass(frozen=True)
class Problem:
    """`batches` is K above: the rows over the batch size, unless the gradient has less noise."""

    rows: int
    batches: float
    temperature: float
    seed: int
    metric: str


class Pace(NamedTuple):
    """How boldly the descent and the chain may step, in a metric's coordinates."""

    longest_ramp: int  # steps in which the descent's rate may rise a thousandfold
    square_decay: float  # as in Adam
    boost: float  # on the distance, of which Prodigy's is only a lower bound
    heat_of_few: float  # the share of the temperature that a small model's batches may bring in
    independence: float  # the power of the trace by which the step may pass its bound


DIAGONAL = Pace(longest_ramp=200, square_decay=0.999, boost=1.0, heat_of_few=0.15, independence=0)
# Rotated coordinates do not pull against each other, so they bear a higher rate, and sooner. Heat
# enters them more evenly.
ROTATED = Pace(longest_ramp=60, square_decay=0.99, boost=2.0, heat_of_few=0.25, independence=0.25)


def excess_of_weights(size: int, rows: int) -> float:
    """One if there are weights enough to fit each row exactly. With fewer it falls off quickly."""
    return min(size / rows / _WEIGHTS_PER_ROW, 1.0) ** 2


def step_and_friction(
    trace: Tensor, size: int, problem: Problem, pace: Pace, progress: float
) -> tuple[Tensor, Tensor]:
    """`trace` is the likelihood's curvature in units of the scales, summed over the coordinates.
    `progress` is the share of the tuning that has passed."""
    share = min(pace.heat_of_few * math.sqrt(max(size / _FEW_WEIGHTS, 1)), _MOST_HEAT)
    allowed = min(_HEAT_PER_ROW * problem.rows, share * problem.temperature * size)
    # A descent that fits its rows exactly leaves no gradient, and so hides the curvature. In
    # balance the data then determine about a weight for each row, so no less noise is assumed.
    least = excess_of_weights(size, problem.rows) * problem.rows
    noise = trace.clamp(min=least) * max(problem.batches - 1, 1e-6)
    step_over_friction = 2 * allowed / noise
    # The trace bounds the square of the highest frequency, however the weights are correlated.
    slack = (trace**pace.independence / 2).clamp(min=1.0)
    stable = (slack * trace.rsqrt()).clamp(max=_LONGEST_STEP)
    step_size = torch.minimum(stable, _MOST_FRICTION * step_over_friction)
    friction = (step_size / step_over_friction).clamp(min=_LEAST_FRICTION)
    return step_size * _FIRST_SHARE ** max(1 - progress / RAMP_END, 0.0), friction


def hold_temperature(state: State, settings: Settings, pace: Pace, steps: float | Tensor) -> None:
    """Leave more or less noise out of the refreshes, by the temperature after so many `steps`."""
    gain = (_THERMOSTAT_GAIN * steps * settings.damping).clamp(max=_MOST_THERMOSTAT_STEP)
    change = gain * (state.kinetic - 1) / state.heat.clamp(min=pace.heat_of_few)
    least = -_CHANCE_COOLING / math.sqrt(len(state.momentum))
    settings.cooling.add_(change).clamp_(min=least)
