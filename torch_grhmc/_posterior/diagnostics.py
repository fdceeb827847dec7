"""Summaries of draws, and the signs that they cannot be trusted."""

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .stats import Stats

if TYPE_CHECKING:
    import pandas as pd

_HIGH_RHAT, _LOW_ESS = 1.05, 100
_LEAST_DRAWS = 4  # below this, R-hat and ESS are undefined
_MOST_CHECKED = 200  # scalars examined for the warnings


def scalars(values: Mapping[str, Tensor], most: int | None = None) -> dict[str, Tensor]:
    """Each element's (chains, draws), by a label such as `w[0, 1]`.

    With `most`, about that many are taken, evenly from each name.
    """
    columns = {}
    for name, value in values.items():
        shape, flat = value.shape[2:], value.reshape(*value.shape[:2], -1)
        taken = flat.shape[2] if most is None else min(flat.shape[2], max(1, most // len(values)))
        for place in np.linspace(0, flat.shape[2] - 1, taken).round().astype(int).tolist():
            index = [int(i) for i in np.unravel_index(place, shape)] if shape else ""
            columns[f"{name}{index}"] = flat[:, :, place]
    return columns


def _statistic(name: str, draws: Any, **options: Any) -> Any:
    from arviz_stats.base import array_stats  # noqa: PLC0415

    if draws.shape[2] < _LEAST_DRAWS:
        return np.full(len(draws), np.nan)
    if name == "rhat" and draws.shape[1] == 1:
        half = draws.shape[2] // 2
        draws = np.concatenate([draws[..., :half], draws[..., -half:]], 1)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return getattr(array_stats, name)(draws, **options)


def _stacked(columns: Mapping[str, Tensor]) -> Any:
    return torch.stack([column.detach().double().cpu() for column in columns.values()]).numpy()


def summarize(values: Mapping[str, Tensor]) -> "pd.DataFrame":
    """One row for each element of `values`, which are (chains, draws, ...) by name."""
    import pandas as pd  # noqa: PLC0415

    columns = scalars(values)
    draws = _stacked(columns)
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=(1, 2))
    table = {
        "mean": draws.mean((1, 2)),
        "sd": draws.std((1, 2), ddof=int(draws[0].size > 1)),
        "2.5%": low,
        "50%": median,
        "97.5%": high,
        "mcse_mean": _statistic("mcse", draws),
        "ess_bulk": _statistic("ess", draws),
        "ess_tail": _statistic("ess", draws, method="tail", prob=(0.05, 0.95)),
        "r_hat": _statistic("rhat", draws),
    }
    return pd.DataFrame(table, index=list(columns))


def find_problems(
    monitored: Mapping[str, Tensor] | None, values: Mapping[str, Tensor], stats: Stats
) -> list[str]:
    """A message for each problem. Mixing is judged on `monitored`, or else on the parameters."""
    judged = {**(values if monitored is None else monitored), "the log density": stats.log_density}
    problems = [*_mixing(judged, monitored is None), *_stuck(values, stats), *find_biases(stats)]
    if not stats.warmup_complete:
        problems.append("The warm-up was cut short, so the sampler is untuned. Raise max_seconds.")
    return problems


def _mixing(values: Mapping[str, Tensor], parameters: bool) -> list[str]:
    columns = {n: v for n, v in scalars(values, _MOST_CHECKED).items() if v.max() > v.min()}
    chains, count = values["the log density"].shape
    if not columns or count < _LEAST_DRAWS:
        return [f"{count} draws a chain are too few to judge convergence. Ask for more draws."]
    names, draws = list(columns), _stacked(columns)
    rhat = np.nan_to_num(_statistic("rhat", draws), nan=1.0)
    ess = np.nan_to_num(_statistic("ess", draws), nan=np.inf)
    problems = []
    if rhat.max() > _HIGH_RHAT:
        network = " If it is a network's weight, judge the predictions instead." * parameters
        problems.append(
            f"R-hat is {rhat.max():.2f} for {names[rhat.argmax()]}: the chains do not agree yet. "
            f"Run longer (more warmup, draws or max_seconds); if it stays high, they are in "
            f"separate modes.{network}"
        )
    if ess.min() < _LOW_ESS:
        problems.append(
            f"The effective sample size (ESS) is only {ess.min():.0f} for {names[ess.argmin()]}, "
            f"of {chains * count:,} draws: the run is too short for firm estimates. Ask for more "
            "draws or more time."
        )
    return problems


def _stuck(values: Mapping[str, Tensor], stats: Stats) -> list[str]:
    levels, problems = stats.log_density.double(), []
    if levels.shape[1] >= 4 * _LEAST_DRAWS:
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


def find_biases(stats: Stats) -> list[str]:
    """The problems that show without the draws."""
    problems = _energy(stats)
    if stats.truncated_draws.any():
        problems.append(
            f"{int(stats.truncated_draws.sum())} draws were cut short where a chain was stuck in "
            "tiny steps, so they are biased. The density has a funnel or a spike: write it in "
            "other coordinates, such as a non-centred form."
        )
    return problems


def _energy(stats: Stats) -> list[str]:
    drift, budget = float(stats.energy_drift.mean()), stats.energy_budget
    single = stats.log_density.dtype == torch.float32
    rounding = float(stats.log_density.abs().median()) * torch.finfo(stats.log_density.dtype).eps
    if single and 4 * rounding > budget:
        return [
            f"In float32 the log density is rounded by about {rounding:.2g}, too coarse for the "
            f"energy budget of {budget:g}. Use dtype=torch.float64."
        ]
    if abs(drift) - stats.energy_drift_error <= budget and math.isfinite(drift):
        return []
    remedy = "Use dtype=torch.float64, or set" if single else "Give more warmup, or set"
    return [
        f"The energy drifts by {drift:.3g} between refreshes, past the budget of {budget:g}, which "
        f"biases the draws. {remedy} a tolerance below {float(stats.tolerance.min()):.1g}."
    ]
