"""Simulation-based calibration (Talts and others, 2018): if the draws are right, the rank of a
parameter from the prior among the draws for its own simulated data is uniform."""

import functools
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch.distributions import Distribution

import torch_grhmc as grhmc

from . import harness
from .calibration_fits import FITS, simulated_fit
from .calibration_models import MODELS

_FALSE_ALARMS = 0.01  # over all the models and both of their ranks


def _simulated_model(name: str, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The draws of one quantity and of the log likelihood, and their true values."""
    kind, options = MODELS[name]
    truth, model = kind(), kind()
    y = truth.observations().sample()

    def values(model: Any = model) -> torch.Tensor:
        return torch.stack([model.quantity(), model.observations().log_prob(y).sum()])

    posterior = grhmc.sample(model, y, seed=seed, progress=False, **kind.options | options)
    with torch.no_grad():
        Distribution.set_default_validate_args(False)  # so that all draws go in one batch
        found = posterior.predict(values, thin=10).flatten(0, 1), values(truth)
        Distribution.set_default_validate_args(True)
    return found


def ranks(name: str, simulations: int) -> dict[str, list[float]]:
    """Of one quantity and of the log likelihood, as shares of the draws."""
    found: dict[str, list[float]] = {"quantity": [], "log likelihood": []}
    for seed in range(simulations):
        torch.manual_seed(seed)
        drawn, true = (simulated_fit if name in FITS else _simulated_model)(name, seed)
        # A tie, as on a level stretch of a likelihood, falls anywhere among its equals.
        shares = ((drawn < true) + torch.rand(()) * (drawn == true)).double().mean(0)
        for column, share in zip(found.values(), shares.tolist(), strict=True):
            column.append(share)
    return found


def p_value(shares: list[float]) -> float:
    return float(stats.kstest(shares, "uniform").pvalue)


def _plot(results: dict[str, dict[str, list[float]]], path: Path) -> None:
    from matplotlib.figure import Figure  # noqa: PLC0415

    figure = Figure(figsize=(10, 9), layout="constrained")
    grid = figure.subplots(5, 4, sharex=True, sharey=True)
    for axes, (name, result) in zip(grid.flat, results.items(), strict=False):
        for label, shares in result.items():
            even = np.arange(1, len(shares) + 1) / len(shares)
            axes.plot(np.sort(shares), even - np.sort(shares), label=label)
        limit = stats.kstwo.isf(0.01, len(even))
        axes.axhspan(-limit, limit, color="0.9", zorder=0)
        axes.set_title(name, fontsize=10)
    grid[0, 0].legend(fontsize=8)
    figure.supxlabel("rank of the truth among the draws")
    figure.supylabel("share of ranks below, less the uniform's")
    figure.savefig(path, dpi=100)


def _run(folder: Path, simulations: int, name: str, core: int) -> dict[str, Any]:
    result = harness.measured(folder, "calibration:ranks", name, simulations, core=core)
    return {label: shares for label, shares in result.items() if isinstance(shares, list)}


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--simulations", type=int, default=100)
    args = parser.parse_args()
    names = args.only or [*MODELS, *FITS]
    parts = harness.side_by_side(functools.partial(_run, args.out, args.simulations), names)
    results = dict(zip(names, parts, strict=True))
    p_values = {n: {f"p, {k}": p_value(v) for k, v in r.items()} for n, r in results.items()}
    harness.report([{"model": n} | p for n, p in p_values.items()], args.out / "calibration.md")
    _plot(results, args.out / "calibration.png")
    least = min(min(p.values()) for p in p_values.values())
    return int(least < _FALSE_ALARMS / (2 * len(names)))


if __name__ == "__main__":
    sys.exit(main())
