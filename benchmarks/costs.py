"""What a step, a start, a larger problem and each reflection cost, and what a second core gains."""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import nn_models
import regression
import timeseries
import torch_grhmc as grhmc
from torch_grhmc._codegen.statements import Arithmetic
from torch_grhmc._engine.native import NativeEngine
from torch_grhmc._options import Options
from torch_grhmc._run.driver import Driver

from . import harness
from .speed import Flat
from .speed_targets import Problem, unit_circle

_FIRST_DRAW = """
import nn_models, torch_grhmc
torch_grhmc.GRHMC(nn_models.TwoNeuron(), *nn_models.simulate(), seed=0).step()
"""


def _per_step(stats: Any) -> dict[str, float]:
    seconds = stats.seconds["warmup"] + stats.seconds["sampling"]
    return {
        "µs a step": 1e6 * seconds / int(stats.steps.sum()),
        "compile, s": stats.seconds["compile"],
    }


def adapter(name: str, rows: int, size: int) -> dict[str, float]:
    """A run of fixed, modest work, so that sizes compare by the step."""
    options = {"seed": 0, "chains": 1, "warmup": 50, "draws": 50}
    if name == "regression":
        fit: Any = regression.fit(*regression.simulate(rows, size), **options | {"draws": 1000})
    else:
        fit = timeseries.fit(timeseries.simulate(rows)["return"], **options, max_steps=32)
    return _per_step(fit.posterior.stats)


def step_and_gradient() -> dict[str, float]:
    """A whole step of the two-neuron model, and its gradient alone in the same compiled loop."""
    driver = Driver(
        nn_models.TwoNeuron(), nn_models.simulate(), Options(seed=0, chains=1, integrator="rkn43")
    )
    while not driver.warmed_up:
        driver.warm_up_a_little()
    process, steps = driver.process, 200_000
    process.begin_block(steps)

    def gradient_only(s: Any) -> None:
        s.log_density, s.force = s.call(process.model.gradient, s.center, s.bits)

    times, gradients = [], float(process.chains.gradients)
    for engine in (process.prepare(), NativeEngine(gradient_only, process.chains, Arithmetic())):
        began = time.perf_counter()
        engine.advance(process.chains, steps)
        times.append(1e6 * (time.perf_counter() - began) / steps)
    each = (float(process.chains.gradients) - gradients) / steps
    return {"µs a step": times[0], "µs in its gradients": times[1] * each}


def two_neuron(seed: int) -> dict[str, float]:
    posterior = grhmc.sample(nn_models.TwoNeuron(), *nn_models.simulate(), seed=seed, draws=10_000)
    seconds = posterior.stats.seconds["warmup"] + posterior.stats.seconds["sampling"]
    return {"ESS/s": posterior.summary()["ess_bulk"].min() / seconds}


def _walled(inside: Callable[[Any], Any], start: np.ndarray) -> Flat:
    """A standard normal within walls."""
    return Flat(Problem(lambda xp, q: xp.where(inside(q), -(q**2).sum() / 2, -math.inf), start))


_REFLECTING: dict[str, Callable[[], torch.nn.Module]] = {
    "unit circle": lambda: Flat(unit_circle(Path())),
    "simplex, 10": lambda: _walled(lambda q: (q > 0).all() & (q.sum() < 1), np.full(10, 0.05)),
    "ball, 20": lambda: _walled(lambda q: (q**2).sum() < 1, np.zeros(20)),
    "orthant, 50": lambda: _walled(lambda q: (q > 0).all(), np.ones(50)),
    "volatility, 60": lambda: timeseries.Volatility(
        torch.tensor(timeseries.simulate(60)["return"].to_numpy())
    ),
}


def reflections(name: str) -> dict[str, float]:
    """The least ESS of the values, their squares and the log density, for 1,000 gradients."""

    def efficiency(reflection: str, seed: int) -> float:
        posterior = grhmc.sample(
            _REFLECTING[name](), seed=seed, reflection=reflection, chains=4, integrator="rk32"
        )
        judged = {**posterior, **{f"{n} squared": v**2 for n, v in posterior.items()}}
        ess = grhmc.summarize(judged | {"density": posterior.stats.log_density})["ess_bulk"]
        return 1000 * float(ess.min()) / int(posterior.stats.gradients.sum())

    kinds = ("deterministic", "randomized", "sparse")
    return {kind: statistics.median(efficiency(kind, seed) for seed in range(3)) for kind in kinds}


def _ranks(seed: int) -> float:
    launch = "-m torch.distributed.run --standalone --local-addr=127.0.0.1 --nproc-per-node=2"
    code = f"from benchmarks.costs import *; print(json.dumps(two_neuron({seed})))"
    output = subprocess.check_output(
        [sys.executable, *launch.split(), "--no-python", sys.executable, "-c", code], text=True
    )
    return float(json.JSONDecoder().raw_decode(output)[0]["ESS/s"])


def _sizes() -> list[dict[str, Any]]:
    jobs = [("timeseries", 945, 0), ("timeseries", 9450, 0)]
    jobs += [("regression", 500, 13), ("regression", 5000, 13), ("regression", 500, 130)]
    results = harness.side_by_side(
        lambda job, core: harness.isolated("costs:adapter", *job, cores=[core]), jobs
    )
    return [
        dict(zip(("model", "rows", "size"), j, strict=True)) | r
        for j, r in zip(jobs, results, strict=True)
    ]


def _starts() -> list[dict[str, Any]]:
    """Seconds for a whole process: with an empty compile cache, and the median of five after it."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "import torch": ["-c", "import torch"],
            "first draw": ["-c", _FIRST_DRAW],
            "main job": ["-m", "nn_models", "--out", folder],
        }
        for what, arguments in commands.items():
            settings, times = os.environ | {"TORCH_GRHMC_CACHE": str(Path(folder) / what)}, []
            for _ in range(6):
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, *arguments], env=settings, capture_output=True, check=True
                )
                times.append(time.perf_counter() - began)
            rows.append({"what": what, "cold": times[0], "warm": statistics.median(times[1:])})
    return rows


def _cores() -> list[dict[str, Any]]:
    def on(cores: list[int], seed: int) -> float:
        return float(harness.isolated("costs:two_neuron", seed, cores=cores)["ESS/s"])

    runs = [(on(harness.CORES[:1], s), on(harness.CORES[:2], s), _ranks(s)) for s in range(3)]
    one, two, ranks = map(statistics.median, zip(*runs, strict=True))
    step = harness.isolated("costs:step_and_gradient", cores=harness.CORES[:1])
    return [{"one core": one, "two cores": two, "two ranks": ranks} | step]


def _reflections() -> list[dict[str, Any]]:
    return harness.side_by_side(
        lambda name, core: (
            {"target": name} | harness.isolated("costs:reflections", name, cores=[core])
        ),
        _REFLECTING,
    )


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    tables = {"sizes": _sizes, "starts": _starts, "cores": _cores, "reflections": _reflections}
    for name, rows in tables.items():
        if name in (args.only or [name]):
            harness.report(rows(), args.out / f"{name}.md")


if __name__ == "__main__":
    main()
