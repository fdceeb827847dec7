"""A mini-batch run's statistics, and the signs that its draws cannot be trusted."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .._posterior.mixing import Mixing
from .._posterior.stats import Stats
from .._posterior.summary import scalars
from .chain import LEG
from .guard import PERIOD
from .process import Problem, Process
from .schedule import Schedule

_HOT = 1.1  # times the target: standard deviations are then 5% too wide
_STANDARD_ERRORS = 3.0  # beyond that, so that chance seldom raises an alarm
_CLIPPED_SHARE = 0.1  # of the steps; by chance, hardly any two gradients have the same norm
_MOST_CHECKED = 200  # weights
_DRIFTING = 1.1  # the split R-hat of a typical weight. Forty independent draws stay under 1.02


def collect_stats(
    process: Process,
    problem: Problem,
    schedule: Schedule,
    log_density: Tensor,
    seconds: Mapping[str, float],
) -> Stats:
    r, guard = process.registers, process.guard
    step_size, friction, looks = float(r.step_size * guard.brake), float(r.friction), r.refreshes
    independent = len(r.scale) * float(looks) * min(PERIOD * step_size * friction, 1.0)

    def one(value: Tensor | float) -> Tensor:
        return torch.tensor([float(value)], dtype=torch.float64, device="cpu")

    steps, none = one(schedule.step).long(), one(0).long()
    return Stats(
        gradients=steps,
        steps=steps,
        rejections=none,
        crossings=none,
        reflections=none,
        refreshes=(steps - schedule.descent_end) // LEG,
        restarts=one(guard.returns).long(),
        truncated_draws=none,
        energy_drift=one(math.nan),
        energy_drift_error=math.nan,
        energy_budget=math.nan,
        kinetic_temperature=one(r.kinetic_sum / looks),
        configurational_temperature=one(math.nan),
        temperature_error={
            "kinetic": math.sqrt(2 / max(independent, 1e-300)),
            "configurational": math.nan,
        },
        log_density=log_density.clone(),
        tolerance=one(math.nan),
        refresh_rate=one(friction),
        spacing=one(step_size * (schedule.total - schedule.tuning_end) / schedule.draws),
        kinks="absorb",
        metric="diagonal",
        integrator="minibatch",
        compiled=False,
        single_precision=r.scale.dtype != log_density.dtype,
        seed=problem.seed,
        warmup_complete=True,
        stopped="",
        seconds=dict(seconds),
        temperature=problem.temperature,
        batch_heat=float(r.removed_sum / looks),
    )


def find_biases(process: Process, schedule: Schedule, stats: Stats) -> list[str]:
    problems = []
    kinetic = float(stats.kinetic_temperature)
    if kinetic > _HOT + _STANDARD_ERRORS * stats.temperature_error["kinetic"]:
        problems.append(
            f"The chain runs hot, at {kinetic:.2f} times its temperature, so the draws are spread "
            "too widely. The noise of the mini-batches heats it: use larger batches, shuffle the "
            "rows, and check that the loss is a mean and that batch_size is right."
        )
    if process.guard.clipped > _CLIPPED_SHARE * max(schedule.step - schedule.tuning_end, PERIOD):
        problems.append(
            "The gradients were clipped, which weakens the data against the prior and spreads the "
            "draws too widely. Switch clipping off; in Hugging Face's Trainer, max_grad_norm=0."
        )
    return problems


def find_drift(values: Mapping[str, Tensor]) -> list[str]:
    columns = [v for v in scalars(values, _MOST_CHECKED).values() if v.max() > v.min()]
    r_hat = float(Mixing(torch.stack(columns)).r_hat().median()) if columns else math.nan
    if r_hat <= _DRIFTING:
        return []
    evidence = "it has too few draws to judge"
    if not math.isnan(r_hat):
        evidence = f"its first and second halves differ (R-hat {r_hat:.2f} for a typical weight)"
    return [
        f"The chain has not converged: {evidence}. That is usual for a network, whose averaged "
        "predictions can be good all the same: check them on held-out rows. More total_steps "
        "would bring the spread of the draws nearer to the posterior's."
    ]
