"""The refresh rate and the tolerance, from a window's running totals."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

Totals = Mapping[str, Tensor]

# The loosest tolerance, and the power of the tolerance to which the drift is proportional.
_TOLERANCES = {"rk32": (1e-2, 1.0), "rkn43": (8e-2, 1.25)}
_DRIFT_PER_DIMENSION = 1e-3  # a drift D shrinks the variances of d coordinates by about 2 D / d


def refresh_rate_from_width(widest: float) -> float:
    return 0.5 / widest


def refresh_rate_from_uturns(totals: Totals, rate: float, widest: float) -> float:
    """Twice the censored maximum-likelihood rate of U-turns (the paper's appendix).

    The estimate falls steeply with the rate in force, so the two are averaged. Where reflections
    censor nearly every wait it means little, so it is kept near the rate from the draws' width.
    """
    estimate = 2 * float(totals["uturns"].sum() / totals["outbound_time"].sum().clamp(min=1e-300))
    usual = refresh_rate_from_width(widest)
    return min(max(math.sqrt(estimate * rate), usual / 2), usual * 2)


def drift_per_refresh(totals: Totals, refresh_rate: Tensor) -> tuple[Tensor, float]:
    """Each chain's mean energy change between refreshes, and the standard error of their mean."""
    refreshes = (totals["time"] * refresh_rate).clamp(min=1e-300)
    variance = (totals["drift_squares"] / refreshes.square()).sum()
    return (totals["drift"] / refreshes).flatten(), float(variance.sqrt()) / len(refreshes)


def first_tolerance(integrator: str) -> float:
    return _TOLERANCES[integrator][0] / 3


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
    """Aim at half the budget, and lower in few dimensions, where a drift does more harm."""
    loosest, power = _TOLERANCES[integrator]
    aim = min(budget / 2, _DRIFT_PER_DIMENSION * size * budget / 0.05)
    # Move only as far as the evidence reaches: with absorbed kinks the drift is mostly noise.
    believed = min(max(aim, abs(drift) - error), abs(drift) + error)
    factor = (aim / max(believed, 1e-300)) ** (1 / power)
    tightest = max(1e-9, 4 * torch.finfo(dtype).eps)
    return min(max(tolerance * min(max(factor, 0.1), 1.1 if last else 2.0), tightest), loosest)
