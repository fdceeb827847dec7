"""How fast networks mix, beside MCLMC and NUTS: effective draws of held-out predictions."""

import functools
import itertools
import math
import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

import nn_models
import torch_grhmc as grhmc

from . import harness, network_peers
from .network_peers import Scaled
from .network_tasks import TASKS

_CHAINS, _JUDGED_ROWS = 8, 100
_COMPARED = ("concrete", "airfoil", "wine_red")
_PEERS = ("MCLMC 5e-4", "MCLMC 0.1", "NUTS")


def _judged(outputs: Tensor, sigma: Tensor, seconds: float) -> dict[str, float]:
    table = grhmc.summarize({"output": outputs[:, :, :_JUDGED_ROWS, 0]})
    return {
        "ESS/s": table["ess_bulk"].median() / seconds,
        "R-hat": table["r_hat"].median(),
        "noise": float(sigma.mean()),
        "seconds": seconds,
    }


def _standardised(scores: dict[str, float], unit: float) -> dict[str, float]:
    return {"RMSE": scores["rmse"] / unit, "log density": scores["log_density"] + math.log(unit)}


def measure(name: str, sampler: str, seed: int, seconds: float, folder: str) -> dict[str, float]:
    """All in standardised units."""
    scaled = Scaled(task := TASKS[name](Path(folder)))
    unit = float(task.y.std())
    if sampler == "torch-grhmc":
        net, began = task.build(), time.perf_counter()
        fit = nn_models.fit(net, task.x, task.y, seed=seed, max_seconds=seconds)
        spent = time.perf_counter() - began - fit.posterior.stats.seconds["compile"]
        outputs = fit.posterior.predict(net, scaled.x_test[:_JUDGED_ROWS])
        scores = fit.score(task.x_test, task.y_test)
        return _judged(outputs, fit.sigma / unit, spent) | _standardised(scores, unit)
    density = scaled.jax_density(double=False)
    starts, starting = network_peers.adam_starts(scaled, density, _CHAINS, seed)
    if sampler == "NUTS":
        draws, spent = network_peers.nuts(density, starts, seed, seconds - starting)
    else:
        variance = float(sampler.split()[1])
        draws, spent = network_peers.mclmc(density, starts, seed, seconds - starting, variance)
    outputs = scaled.outputs(draws.flatten(0, 1)).unflatten(0, draws.shape[:2])
    scores = scaled.scores(draws.flatten(0, 1).double())
    return _judged(outputs, draws[..., -1].exp(), starting + spent) | _standardised(scores, unit)


def _run(args: Any, job: tuple[str, str, int], core: int) -> dict[str, float]:
    return harness.isolated("mixing:measure", *job, args.seconds, args.data, cores=[core])


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--samplers", nargs="+", default=["torch-grhmc", *_PEERS])
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    if not args.data:
        parser.error("give --data, the folder of the data sets (see docs/benchmarks.md)")
    pairs = list(itertools.product(args.only or _COMPARED, args.samplers))
    jobs = [(*pair, seed) for pair in pairs for seed in range(args.seeds)]
    runs = np.reshape(harness.side_by_side(functools.partial(_run, args), jobs), (len(pairs), -1))
    rows = []
    for (name, sampler), seeds in zip(pairs, runs, strict=True):
        medians = {key: statistics.median(run[key] for run in seeds) for key in seeds[0]}
        del medians["wall"], medians["gigabytes"]
        rows.append({"data": name, "sampler": sampler} | medians)
    harness.report(rows, args.out / "mixing.md")


if __name__ == "__main__":
    main()
