"""A mini-batch run's statistics, and the signs that its draws cannot be trusted."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .._posterior.stats import Stats
from .chain import LEG
from .guard import PERIOD
from .process import Problem, Process
from .scales import usual_scale
from .schedule import Schedule

_HOT = 1.1  # times the target: standard deviations are then 5% too wide
_STANDARD_ERRORS = 3.0  # beyond that, so that chance seldom raises an alarm
_MOST_CHECKED = 200  # weights of each tensor
_FEWEST_EFFECTIVE = 6  # draws. A random walk seems to have about three, however long it is
# Of the later draws' sd. Once in a million, chance puts a draw beyond _FAR of them, or beyond about
# 1 + _ROUGH_SD / n times that if the sd comes from n effective draws (Student's t).
_FAR, _ROUGH_SD = 5.0, 10.0
_SWOLLEN = 10.0  # times 1 / sqrt(fan-in). Learned scales and trained networks stay under half of it
_FILLED = (0.3, 1.5)  # a tensor's variance over its prior's, if it is the prior that sets it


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
        metric=process.metric_name,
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


def find_biases(stats: Stats) -> list[str]:
    problems = []
    kinetic = float(stats.kinetic_temperature)
    if kinetic > _HOT + _STANDARD_ERRORS * stats.temperature_error["kinetic"]:
        problems.append(
            f"The chain runs hot, at {kinetic:.2f} times its temperature, so the draws are spread "
            "too widely. The noise of the mini-batches heats it: use larger batches, shuffle the "
            "rows, and check that the loss is a mean and that batch_size is right."
        )
    return problems


def _effective_draws(draws: Tensor) -> Tensor:
    # One less the correlation of neighbours, from which a slow chain's ESS follows.
    change = draws.diff(dim=0).square().mean(0) / (2 * (draws - draws.mean(0)).square().mean(0))
    return len(draws) * change / (2 - change).clamp(min=1.0)


def _began_far_out(draws: Tensor) -> Tensor:
    later = draws[len(draws) // 4 :]
    distance = (draws[0] - later.mean(0)).abs()
    return distance > _FAR * (1 + _ROUGH_SD / _effective_draws(later)) * later.std(0)


def find_unconverged(values: Mapping[str, Tensor]) -> list[str]:
    """Along a direction that it has not explored, a chain creeps: each draw lies beside the last.
    Its weights then seem far surer than they are, even if all the others have converged. A chain
    that arrives only after its first draws makes them seem less sure."""
    counts, slow, late = [], [], []
    for name, value in values.items():
        each = value[0].reshape(value.shape[1], -1)
        each = each[:, :: max(math.ceil(each.shape[1] / _MOST_CHECKED), 1)].double()
        each = each[:, each.amax(0) > each.amin(0)]
        if not each.numel():
            continue
        counts.append(_effective_draws(each))
        if (counts[-1] < _FEWEST_EFFECTIVE).any():
            slow.append(name)
        elif _began_far_out(each).any():
            late.append(name)
    draws = next(iter(values.values())).shape[1]
    if draws < 2 * _FEWEST_EFFECTIVE or not counts:
        evidence = "it has too few draws to judge"
    elif slow:
        share = float((torch.cat(counts) < _FEWEST_EFFECTIVE).double().mean())
        evidence = (
            f"it has not explored {max(share, 0.01):.0%} of the weights "
            f"(in {', '.join(slow[:3])}), so their draws are too narrow"
        )
    elif late:
        evidence = (
            f"its first draws of {', '.join(late[:3])} lie far from the rest, so it was still on "
            "its way, and they are spread too widely"
        )
    else:
        return []
    return [
        f"The chain has not converged: {evidence}. That is usual for a network, whose averaged "
        "predictions can be good all the same: check them on held-out rows. More total_steps "
        "would bring the spread of the draws nearer to the posterior's."
    ]


def find_wide_prior(process: Process, problem: Problem) -> list[str]:
    """A chain that reaches a wide prior fills its idle weights with noise, which the others must
    then work against. It shows as layers that swell to many times their usual size."""
    weights, prior = process.weights, process.prior
    matrices = {name: p for name, p in weights.named.items() if p.ndim > 1}
    if len(matrices) < 2:  # a linear model's idle weights reach no output
        return []
    offsets = weights.views(prior.offsets(weights.position))
    for name, offset, precision in zip(
        weights.named, offsets, weights.views(prior.precision), strict=True
    ):
        if name not in matrices or name in prior.scales.layout.places or name in prior.lookups:
            continue
        size = float(offset.square().mean().sqrt()) / usual_scale(offset.shape, False)
        filled = float((offset.square() * precision).mean()) / problem.temperature
        if size > _SWOLLEN and _FILLED[0] < filled < _FILLED[1]:
            return [
                f"The prior is spoiling the fit: it has filled '{name}' with noise, {size:.0f} "
                'times as large as a layer of that width wants. Give prior_scale="learned" (in '
                'nn_models.fit, prior="learned").'
            ]
    return []
