"""Writes the tuning into the chains' registers, within the cap on the cost of a draw."""

import dataclasses
import math

import torch

from .._dynamics.controller import TIGHTENING
from .._engine.process import Process
from .._options import Options
from .rules import RULES, Totals

# The leapfrog's step size follows a change of stiffness within a few hundred legs, which is slow
# enough not to follow the path itself.
GAIN = 0.005
# The angle, in radians, through which one leapfrog step may rotate a typical direction. The energy
# error does not show all bias: at 0.5, a hierarchy's scale came out 4% too narrow.
_LARGEST_ANGLE = 0.32
_DRAWS_PER_REFRESH = 1.25  # closer draws would add little that is new
_UNKNOWN_STEPS = 1000.0  # of a draw, with no warm-up to count them
_DRIFT_LIMIT = 0.9  # of the budget, so that a chain tightens its tolerance before a run warns


@dataclasses.dataclass
class Tuning:
    tolerance: float
    max_steps: int
    rate: float = 0.5  # of refreshes: right for a standard normal
    frequency: float = 1.0  # of a typical direction: the root mean square of the force


def set_rates(
    process: Process,
    tuning: Tuning,
    totals: Totals | None,
    refresh_rate: float | None = None,
    spacing: float | None = None,
) -> None:
    """The tuned rates, chain by chain, but for those that are given."""
    longest = torch.full_like(process.chains.time, math.inf)
    if totals is not None:
        # A warm-up that was cut short may have rejected every step.
        pace = (totals["time"] / totals["steps"]).where(
            totals["time"] > 0, process.chains.step_size
        )
        longest = (tuning.max_steps * pace).clamp(min=1e-12)
    rate = (1 / (RULES[process.integrator].most_draws_per_refresh * longest)).clamp(min=tuning.rate)
    tuned = longest.clamp(max=1 / (_DRAWS_PER_REFRESH * tuning.rate))
    process.set_rates(refresh_rate or rate, spacing or tuned)
    s = process.chains
    s.longest_step = s.longest_step.clamp(max=_LARGEST_ANGLE / tuning.frequency)


def prepare_sampling(
    process: Process, tuning: Tuning, options: Options, totals: Totals | None
) -> None:
    s = process.chains
    set_rates(process, tuning, totals, options.refresh_rate, options.spacing)
    s.tolerance, s.least_tolerance = tuning.tolerance, tuning.tolerance / TIGHTENING
    s.gain = GAIN
    s.recent_drift = s.recent_squares = s.recent_refreshes = 0.0
    if options.tolerance is None:
        s.drift_limit = _DRIFT_LIMIT * options.energy_budget
    usual = _UNKNOWN_STEPS if totals is None else s.spacing * totals["steps"] / totals["time"]
    usual = torch.as_tensor(usual).nan_to_num(0.0, 0.0)
    s.step_cap = RULES[process.integrator].step_cap(usual, tuning.max_steps)
    s.steps_in_draw = 0
