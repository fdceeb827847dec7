"""A mini-batch run's statistics, and the signs that its draws cannot be trusted."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._posterior.stats import Stats
from .guard import PERIOD
from .kernel import STEPS_PER_REFRESH
from .losses import Losses, has_collapsed
from .process import Process
from .scales import usual_scale
from .schedule import Schedule

_HOT = 1.1  # times the target: standard deviations are then 5% too wide
_STANDARD_ERRORS = 3.0  # beyond that, so that chance seldom raises an alarm
# A larger share of the steps undone, or of the coordinates' updates limited, can bias the draws.
_MOST_UNDONE, _MOST_LIMITED = 0.05, 0.02
_CHANCE_RETURNS = 3  # which in a short run are such a share
_MOST_CHECKED = 200  # weights of each tensor
_FEWEST_EFFECTIVE = 6  # draws. A random walk seems to have about three, however long it is
# Of the later draws' sd. Once in a million, chance puts a draw beyond _FAR of them, or beyond about
# 1 + _ROUGH_SD / n times that if the sd comes from n effective draws (Student's t).
_FAR, _ROUGH_SD = 5.0, 10.0
_SWOLLEN = 10.0  # times 1 / sqrt(fan-in). Learned scales and trained networks stay under half of it
# The weights of a model this small are what its user wants to know, and so are those of a
# regression of up to the second size. A network is judged by its predictions.
_SMALL, _SMALL_REGRESSION = 32, 1000
# Under N(0, 1) weights, each layer multiplies the size of its inputs by the root of its fan-in. A
# network is spoilt if one layer does so by the first of these, or all together by the second.
_LARGE_GAINS = (10.0, 100.0)
_FILLED = (0.3, 1.5)  # a tensor's variance over its prior's, if it is the prior that sets it


def collect_stats(
    process: Process,
    schedule: Schedule,
    log_density: Tensor,
    seconds: Mapping[str, float],
    unexplored: float,
    compiled: bool,
) -> Stats:
    problem, losses, tallies = process.problem, process.losses, process.tallies()
    step_size, friction, size = (
        process.step_size,
        float(process.friction),
        process.weights.layout.size,
    )
    independent = size * tallies["checks"] * min(PERIOD * step_size * friction, 1.0)
    checks, counted = tallies["checks"] or math.nan, PERIOD * max(tallies["checks"], 1)

    def one(value: Tensor | float) -> Tensor:
        return torch.tensor([float(value)], dtype=torch.float64, device="cpu")

    steps, none = one(schedule.step).long(), one(0).long()
    return Stats(
        gradients=steps,
        steps=steps,
        rejections=none,
        crossings=none,
        reflections=none,
        refreshes=(steps - schedule.descent_end) // STEPS_PER_REFRESH,
        restarts=one(process.guard.returns).long(),
        truncated_draws=none,
        energy_drift=one(math.nan),
        energy_drift_error=math.nan,
        energy_budget=math.nan,
        kinetic_temperature=one(tallies["kinetic"] / checks),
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
        metric=process.weights.layout.metric,
        integrator="minibatch",
        compiled=compiled,
        single_precision=process.friction.dtype != log_density.dtype,
        seed=problem.seed,
        warmup_complete=True,
        stopped="",
        seconds=dict(seconds),
        temperature=problem.temperature,
        batch_heat=max(tallies["removed"] / checks, 0.0),
        rows=problem.rows,
        unexplored=unexplored,
        moving_scales="+".join(process.unbalanced_scales()),
        loss_of_descent=losses.mean("descent"),
        loss_of_draws=losses.mean("draws"),
        undone_share=min(PERIOD * tallies["undone"] / counted, 1.0),
        limited_share=tallies["limited"] / (size * counted),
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
    is_often_undone = stats.undone_share > _MOST_UNDONE and stats.restarts.max() > _CHANCE_RETURNS
    if is_often_undone or stats.limited_share > _MOST_LIMITED:
        problems.append(
            f"The chain was often held back to keep it stable: among the draws, up to "
            f"{stats.undone_share:.0%} of its steps were undone, and {stats.limited_share:.1%} of "
            "its updates were limited. That can bias the draws. Look for rows with extreme values, "
            "and use larger batches."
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


def is_small(shapes: Collection[Sequence[int]]) -> bool:
    size = sum(math.prod(shape) for shape in shapes)
    return size <= (_SMALL if is_deep(shapes) else _SMALL_REGRESSION)


def is_deep(shapes: Collection[Sequence[int]]) -> bool:
    return sum(len(shape) > 1 for shape in shapes) > 1


class Exploration(NamedTuple):
    unexplored: float  # a share of the weights
    evidence: str  # that the chain has not converged, or empty


def checked_places(shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    """Of some weights of each tensor, in a draw, by which `exploration` judges."""
    places, first = [], 0
    for size in map(math.prod, shapes):
        places.append(torch.arange(first, first + size, max(math.ceil(size / _MOST_CHECKED), 1)))
        first += size
    return places


def exploration(values: Mapping[str, Tensor]) -> Exploration:
    """Along a direction that it has not explored, a chain creeps: each draw lies beside the last.
    Its weights then seem far surer than they are, even if all the others have converged. A chain
    that arrives only after its first draws makes them seem less sure."""
    counts, slow, late, share = [], [], [], 0.0
    for name, value in values.items():
        each = value[0].reshape(value.shape[1], -1).double()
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
        evidence = ""
    return Exploration(share, evidence)


def find_unconverged(evidence: str) -> list[str]:
    remedy = "Give it more total_steps, before you rely on the spread of its weights."
    return [f"The chain has not converged: {evidence}. {remedy}"] * bool(evidence)


def find_moving_scales(stats: Stats) -> list[str]:
    names = ", ".join(stats.moving_scales.split("+")[:3])
    return [
        f"The learned scale of {names} is still on its way, so the spread of those weights is not "
        "yet the posterior's. A longer run gives it time to arrive."
    ] * bool(names)


def find_collapse(losses: Losses) -> list[str]:
    """The first weights stand in for guessing."""
    of_draws, of_descent, at_first = map(losses.mean, ("draws", "descent", "start"))
    return [
        f"The draws fit the training rows far worse than the descent did, with a mean loss of "
        f"{of_draws:.3g} for its {of_descent:.3g}. Do not rely on them as they are. "
        "nn_models.from_posterior(posterior, model, likelihood).calibrate(x, y), on held-out rows, "
        "goes back towards the descent. A longer run or another prior may mend the cause."
    ] * has_collapsed(of_draws, of_descent, at_first)


def default_prior_warning(matrices: Mapping[str, Sequence[int]], remedy: str) -> str:
    """Empty unless N(0, 1) is too wide for a network with these layers, by their shapes."""
    gains = {name: math.sqrt(math.prod(shape[1:])) for name, shape in matrices.items()}
    if len(gains) < 2:  # a linear model's idle weights reach no output
        return ""
    widest = max(gains, key=gains.__getitem__)
    if gains[widest] <= _LARGE_GAINS[0] and math.prod(gains.values()) <= _LARGE_GAINS[1]:
        return ""
    return (
        f"The default prior, N(0, 1) for each weight, is far too wide for this network, and will "
        f"spoil its predictions: '{widest}' has {gains[widest] ** 2:.0f} inputs, and so needs "
        f"weights of about {1 / gains[widest]:.2g}. {remedy}"
    )


def find_wide_prior(process: Process, lookups: Collection[str]) -> str:
    """A chain that reaches a wide prior fills its idle weights with noise, which the others must
    then work against. It shows as layers that swell to many times their usual size."""
    weights, prior = process.weights, process.prior
    if not is_deep(weights.layout.shapes):  # a linear model's idle weights reach no output
        return ""
    squares = prior.squares()
    for (name, p), cells in zip(weights.named.items(), weights.layout.cells_of, strict=True):
        if p.ndim < 2 or not p.numel() or name in prior.scales.layout.places or name in lookups:
            continue
        own = squares[cells] / p.numel()
        size = math.sqrt(own.sum()) / usual_scale(p.shape, False)
        filled = (own * prior.on_host[cells]).sum() / process.problem.temperature
        if size > _SWOLLEN and _FILLED[0] < filled < _FILLED[1]:
            return (
                f"The prior is spoiling the fit: it has filled '{name}' with noise, {size:.0f} "
                "times as large as a layer of that width wants."
            )
    return ""
