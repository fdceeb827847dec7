"""The refresh rate and the tolerance, from a window's running totals."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .._options import Options

Totals = Mapping[str, Tensor]

# The loosest tolerance of each pair, and the power of it to which the drift is proportional.
_PAIRS = {"rk32": (1e-2, 1.0), "rkn43": (8e-2, 1.25)}
_FIRST_SHARE = 1 / 3  # of the loosest: a warm-up of few windows can reach either end from here
_DRIFT_PER_DIMENSION = 1e-3  # a drift D shrinks the variances of d coordinates by about 2 D / d

# The variance of a leapfrog leg's energy error, for each dimension. Networks are at their limit of
# stability here, so more buys little. Kinks give off heat as this power of the tolerance.
_LEAPFROG_VARIANCE, _LEAPFROG_POWER = 4e-3, 4 / 3
# In fewer dimensions the variance is less in proportion: a network's error comes from a few stiff
# directions that matter little, but a small model's comes from all of them.
_MANY_DIMENSIONS = 300
# Heat D between refreshes would warm d coordinates by D / d. This much is allowed in up to so many
# dimensions. Beyond, the allowance grows with d, as the kinks then spread heat over all directions
# and the thermostat takes it out evenly.
_WARMING, _FEW_DIMENSIONS = 0.004, 20

# One window changes the tolerance by no more than these factors. The last has no check after it.
_TIGHTEN, _LOOSEN, _LOOSEN_LAST = 0.1, 2.0, 1.1
_TIGHTEST = 1e-9

# The refresh rate, in units of the slowest frequency. A network's width is taken across its modes,
# and is not that of its widest direction; its best rates were 0.2 to 0.5.
_RATE, _LAYER_RATE = 0.5, 0.35


def refresh_rate_from_width(width: float, layered: bool = False) -> float:
    return (_LAYER_RATE if layered else _RATE) / width


def refresh_rate_from_uturns(totals: Totals, rate: float, usual: float) -> float:
    """Twice the censored maximum-likelihood rate of U-turns (the paper's appendix).

    The estimate falls steeply with the rate in force, so the two are averaged. Where reflections
    censor nearly every wait it means little, so it is kept near the `usual` one, from the width.
    """
    estimate = 2 * float(totals["uturns"].sum() / totals["outbound_time"].sum().clamp(min=1e-300))
    return min(max(math.sqrt(estimate * rate), usual / 2), usual * 2)


def drift_per_refresh(totals: Totals, refresh_rate: Tensor) -> tuple[Tensor, float]:
    """Each chain's mean energy change between refreshes, and the standard error of their mean."""
    refreshes = (totals["time"] * refresh_rate).clamp(min=1e-300)
    variance = (totals["drift_squares"] / refreshes.square()).sum()
    return (totals["drift"] / refreshes).flatten(), float(variance.sqrt()) / len(refreshes)


def _limits(integrator: str, size: int, budget: float) -> tuple[float, float, float]:
    """The loosest tolerance, the power of it that the drift follows, and the drift to aim at."""
    share = budget / Options.energy_budget
    if integrator == "leapfrog":
        warming = _WARMING * max(1, size / _FEW_DIMENSIONS)
        variance = _LEAPFROG_VARIANCE * size * min(1, size / _MANY_DIMENSIONS) * share
        return math.sqrt(variance), _LEAPFROG_POWER, warming * size * share
    # Half the budget, and lower in few dimensions, where a drift does more harm.
    return *_PAIRS[integrator], min(budget / 2, _DRIFT_PER_DIMENSION * size * share)


def first_tolerance(integrator: str, size: int, budget: float) -> float:
    loosest = _limits(integrator, size, budget)[0]
    return loosest if integrator == "leapfrog" else _FIRST_SHARE * loosest


def next_tolerance(
    tolerance: float,
    drift: float,
    error: float,
    *,
    budget: float,
    size: int,
    integrator: str,
    dtype: torch.dtype,
    last: bool,
) -> float:
    loosest, power, aim = _limits(integrator, size, budget)
    # Move only as far as the evidence reaches: with absorbed kinks the drift is mostly noise.
    believed = min(max(aim, abs(drift) - error), abs(drift) + error)
    factor = (aim / max(believed, 1e-300)) ** (1 / power)
    factor = min(max(factor, _TIGHTEN), _LOOSEN_LAST if last else _LOOSEN)
    tightest = max(_TIGHTEST, 4 * torch.finfo(dtype).eps)
    return min(max(tolerance * factor, tightest), loosest)
