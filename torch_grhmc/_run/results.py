"""Reads a run's statistics off its chains."""

import math

import torch
from torch import Tensor

from .._posterior.stats import Stats
from .._tuning.rules import drift_per_refresh
from .driver import Driver


def _error(by_chain: Tensor, independent: float) -> float:
    """Of a mean temperature: from the chains' spread, or if more, from a chi-squared variable with
    one degree of freedom for each coordinate and refresh."""
    between = float(by_chain.std()) / math.sqrt(len(by_chain)) if len(by_chain) > 1 else 0.0
    return max(between, math.sqrt(2 / max(independent, 1e-300)))


def collect_stats(driver: Driver, log_density: Tensor, stopped: str) -> Stats:
    process, s = driver.process, driver.process.chains
    sampled = driver.totals_since("warmup")
    drift, error = drift_per_refresh(sampled, s.refresh_rate)
    size, time = s.position.shape[1], sampled["measured_time"].flatten()
    kinetic, configurational = (sampled[n].flatten() / (size * time) for n in ("kinetic", "virial"))
    if process.model.has_jumps:
        configurational = torch.full_like(configurational, math.nan)
    independent = size * float((time * s.refresh_rate.flatten()).sum())

    def counts(total: Tensor) -> Tensor:
        return total.flatten().long().cpu()

    return Stats(
        gradients=counts(s.gradients),
        steps=counts(s.steps),
        rejections=counts(s.rejections),
        crossings=counts(s.crossings),
        reflections=counts(s.reflections),
        refreshes=counts(s.refreshes),
        restarts=counts(s.restarts),
        truncated_draws=counts(sampled["truncations"]),
        energy_drift=drift.cpu(),
        energy_drift_error=error,
        energy_budget=driver.options.energy_budget,
        kinetic_temperature=kinetic.cpu(),
        configurational_temperature=configurational.cpu(),
        temperature_error={
            "kinetic": _error(kinetic, independent),
            "configurational": _error(configurational, independent),
        },
        log_density=log_density.cpu().clone(),
        tolerance=s.tolerance.flatten().cpu().clone(),
        refresh_rate=s.refresh_rate.flatten().cpu().clone(),
        spacing=s.spacing.flatten().cpu().clone(),
        kinks="absorb" if process.absorb else "exact",
        metric=driver.warmup.progress.metric,
        integrator=process.integrator,
        compiled=bool(process.compile) and s.position.is_cpu,
        single_precision=process.is_single,
        seed=driver.seed,
        warmup_complete=driver.warmed_up and not driver.warmup.progress.cut_short,
        stopped=stopped,
        seconds=dict(driver.seconds),
    )
