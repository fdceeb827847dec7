"""Reads a run's statistics off its chains."""

from torch import Tensor

from .._posterior.stats import Stats
from .._tuning.rates import drift_per_refresh
from .driver import Driver


def collect_stats(driver: Driver, log_density: Tensor, stopped: str) -> Stats:
    process, s = driver.process, driver.process.chains
    sampled = driver.totals_since("warmup")
    drift, error = drift_per_refresh(sampled, s.refresh_rate)

    def counts(total: Tensor) -> Tensor:
        return total.flatten().long().cpu()

    return Stats(
        gradients=counts(s.gradients),
        steps=counts(s.steps),
        rejections=counts(s.rejections),
        crossings=counts(s.crossings),
        reflections=counts(s.reflections),
        refreshes=counts(s.refreshes),
        truncated_draws=counts(sampled["truncations"]),
        energy_drift=drift.cpu(),
        energy_drift_error=error,
        energy_budget=driver.options.energy_budget,
        log_density=log_density.cpu().clone(),
        tolerance=s.tolerance.flatten().cpu().clone(),
        refresh_rate=s.refresh_rate.flatten().cpu().clone(),
        spacing=s.spacing.flatten().cpu().clone(),
        kinks="absorb" if process.absorb else "exact",
        metric=driver.warmup.progress.metric,
        integrator=driver.options.integrator,
        compiled=process.compiled and s.position.is_cpu,
        seed=driver.seed,
        warmup_complete=driver.warmed_up and not driver.warmup.progress.cut_short,
        stopped=stopped,
        seconds=dict(driver.seconds),
    )
