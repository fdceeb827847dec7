"""The signs that draws cannot be trusted."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .funnels import find_funnel
from .mixing import LEAST_DRAWS, Mixing
from .stats import Stats
from .summary import scalars

HIGH_RHAT = 1.05  # past this, chains differ by about a third of their own spread
_LOW_ESS = 100  # a mean is then known to a tenth of a standard deviation
_MOST_CHECKED = 200  # scalars examined for the warnings
_TEMPERATURE_GAP = 0.02  # which moves standard deviations by 1%
_STANDARD_ERRORS = 3.5  # beyond that gap, so that chance seldom raises an alarm


class Convergence(NamedTuple):
    """The worst R-hat and the least bulk ESS, and the values that have them."""

    r_hat: float
    r_hat_of: str
    ess: float
    ess_of: str


def convergence(monitored: Mapping[str, Tensor], log_density: Tensor) -> Convergence:
    """With too few draws or nothing that varies, the ESS is 0."""
    judged = scalars({**monitored, "the log density": log_density}, _MOST_CHECKED)
    columns = {name: v.double() for name, v in judged.items() if v.max() > v.min()}
    if not columns or log_density.shape[1] < LEAST_DRAWS:
        return Convergence(math.nan, "", 0.0, "")
    names, mixing = list(columns), Mixing(torch.stack(list(columns.values())))
    r_hat, worst = mixing.r_hat().nan_to_num(1.0, math.inf).max(0)
    ess, least = mixing.ess_bulk().nan_to_num(math.inf).min(0)
    return Convergence(float(r_hat), names[worst], float(ess), names[least])


def find_problems(
    monitored: Mapping[str, Tensor] | None,
    values: Mapping[str, Tensor],
    stats: Stats,
    target_ess: float | None,
) -> list[str]:
    """A message for each problem. Mixing is judged on `monitored`, or else on the parameters."""
    problems = []
    if stats.stopped != "target_ess":
        found = convergence(values if monitored is None else monitored, stats.log_density)
        problems += _mixing(found, stats, target_ess, parameters=monitored is None)
    problems += [*_stuck(values, stats), *find_biases(stats)]
    if stats.stopped == "funnel":
        problems.append("The run stopped early, because a chain was lost in the neck of a funnel.")
    if stats.stopped == "funnel" or (monitored is None and stats.metric != "layer"):
        problems += find_funnel(values)
    if not stats.warmup_complete:
        problems.append("The warm-up was cut short, so the sampler is untuned. Raise max_seconds.")
    return problems


def _mixing(
    found: Convergence, stats: Stats, target_ess: float | None, parameters: bool
) -> list[str]:
    chains, count = stats.log_density.shape
    if not found.ess:
        return [f"{count} draws a chain are too few to judge convergence. Ask for more draws."]
    problems = []
    if found.r_hat > HIGH_RHAT:
        network = " If it is a network's weight, judge the predictions instead." * parameters
        problems.append(
            f"R-hat is {found.r_hat:.2f} for {found.r_hat_of}: the chains do not agree yet. "
            f"Run longer (more warmup, draws or max_seconds); if it stays high, they are in "
            f"separate modes.{network}"
        )
    if found.ess < (target_ess or _LOW_ESS):
        verdict = "the run is too short for firm estimates. Ask for more draws or more time."
        if target_ess and stats.stopped != "funnel":
            verdict = (
                f"the run reached its limit of {stats.stopped} short of "
                f"target_ess={target_ess:g}. Raise {stats.stopped}, or lower target_ess."
            )
        problems.append(
            f"The effective sample size (ESS) is only {found.ess:.0f} for {found.ess_of}, "
            f"of {chains * count:,} draws: {verdict}"
        )
    return problems


def _stuck(values: Mapping[str, Tensor], stats: Stats) -> list[str]:
    levels, problems = stats.log_density.double(), []
    if levels.shape[1] >= 4 * LEAST_DRAWS:
        spread = torch.stack([v.double().std(1) for v in scalars(values, _MOST_CHECKED).values()])
        still = (spread / spread.quantile(0.75, 1, keepdim=True)).nanmedian(0).values < 0.01
        gap = levels.mean(1).median() - levels.mean(1)
        gap = gap if len(gap) > 2 else levels.mean(1).max() - levels.mean(1)
        stuck = (still | (gap > 6 * levels.std(1).median() + 5)).nonzero().flatten().tolist()
        if stuck:
            problems.append(
                f"Chains {stuck[:8]} are stuck: they barely move, or stay at a far lower density "
                "than the others. Start them from better values with init=, or give more warmup."
            )
    return problems


def find_biases(stats: Stats, cold: bool = True) -> list[str]:
    """The problems that show without the draws. Without `cold`, none that only says that the
    chains are still settling."""
    leaps = stats.integrator == "leapfrog"
    problems = _rounding(stats) or (_heat(stats, cold) if leaps else _drift(stats))
    if stats.truncated_draws.any():
        hurried = " Or time ran out: raise max_seconds." * (stats.stopped == "max_seconds")
        problems.append(
            f"{int(stats.truncated_draws.sum())} draws were cut short where a chain was stuck in "
            "tiny steps, so they are biased. The density has a funnel or a spike: write it in "
            f"other coordinates, such as a non-centred form.{hurried}"
        )
    return problems


def _rounding(stats: Stats) -> list[str]:
    rounding = float(stats.log_density.abs().median()) * torch.finfo(stats.log_density.dtype).eps
    if stats.log_density.dtype != torch.float32 or not 4 * rounding > stats.energy_budget:
        return []
    return [
        f"In float32 the log density is rounded by about {rounding:.2g}, too coarse for the "
        f"energy budget of {stats.energy_budget:g}. Use dtype=torch.float64."
    ]


def _drift(stats: Stats) -> list[str]:
    drift, budget = float(stats.energy_drift.mean()), stats.energy_budget
    if abs(drift) - stats.energy_drift_error <= budget and math.isfinite(drift):
        return []
    single = stats.log_density.dtype == torch.float32
    remedy = "Use dtype=torch.float64, or set" if single else "Give more warmup, or set"
    return [
        f"The energy drifts by {drift:.3g} between refreshes, past the budget of {budget:g}, which "
        f"biases the draws. {remedy} a tolerance below {float(stats.tolerance.min()):.1g}."
    ]


def _heat(stats: Stats, cold: bool) -> list[str]:
    temperatures = {
        "kinetic": stats.kinetic_temperature,
        "configurational": stats.configurational_temperature,
    }
    for name, by_chain in temperatures.items():
        mean = float(by_chain.mean())
        gap = abs(mean - 1) if cold else mean - 1
        if gap > _TEMPERATURE_GAP + _STANDARD_ERRORS * stats.temperature_error[name]:
            cause = "cold: they are still settling, or the draws are too narrow. Give more warmup"
            if mean > 1:
                cause = "hot, so the draws are spread too widely. Lower energy_budget"
            return [
                f"The {name} temperature is {mean:.2f}, where it should be 1. The chains run "
                f"{cause}, or use integrator='rkn43'."
            ]
    return []
