"""Effective samples per second, beside NumPyro's and Pyro's NUTS."""

import functools
import statistics
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_grhmc as grhmc

from . import harness, peers
from .speed_targets import PROBLEMS, Problem

_PYRO_PROBLEMS, _PYRO_DRAWS = ("two_neuron", "boston"), 100
_NUMPYRO = {"chains": 2, "warmup": 500, "draws": 1250}


class Flat(torch.nn.Module):
    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.q = torch.nn.Parameter(torch.tensor(problem.start))
        self.density = problem.density

    def forward(self, *data: torch.Tensor) -> Any:
        return self.density(torch, self.q, *data)


def measure(name: str, sampler: str, variant: str, seed: int, folder: str) -> dict[str, float]:
    problem, ran = PROBLEMS[name](Path(folder)), {}
    if sampler == "torch-grhmc":
        posterior = grhmc.sample(
            Flat(problem), *problem.data, seed=seed, integrator=variant, **problem.options
        )
        phases, draws = posterior.stats.seconds, posterior["q"].numpy()
        ran = {"ran": posterior.stats.integrator}
        seconds, compiling = phases["warmup"] + phases["sampling"], phases["compile"]
    elif sampler == "NumPyro":
        xp, sizes = peers.jax_numpy(), _NUMPYRO | problem.options
        data = [xp.asarray(part) for part in problem.data]
        nuts = peers.Nuts(
            lambda q: problem.density(xp, q, *data),
            problem.start,
            variant == "dense",
            sizes["warmup"],
        )
        spread = 0.05 * np.random.default_rng(seed).normal(
            size=(sizes["chains"], len(problem.start))
        )
        draws, seconds = nuts.chains(problem.start + spread, seed, sizes["warmup"] + sizes["draws"])
        draws, compiling = draws[:, sizes["warmup"] :], nuts.compile_seconds
    else:
        data = [torch.tensor(part) for part in problem.data]
        draws, seconds, compiling = peers.pyro_chain(
            lambda q: problem.density(torch, q, *data),
            problem.start,
            variant == "dense",
            seed,
            _PYRO_DRAWS,
        )
    each = grhmc.summarize({"q": torch.tensor(draws)})["ess_bulk"]
    ess = each.min()
    result = {"ESS": ess, "ESS/s": ess / seconds, "compile, s": compiling, **ran}
    result["cold to 1,000 ESS, s"] = compiling + seconds * max(1, 1000 / ess)
    table = grhmc.summarize({"q": torch.tensor(problem.checked(draws))})
    errors = (table["mean"] - problem.means).abs()
    result["error, sd"] = (errors / table["sd"]).max()
    result["error, MCSE"] = (errors / table["mcse_mean"]).max()
    return result


def _row(folder: str, job: tuple[str, str, tuple[str, ...]], core: int) -> dict[str, Any]:
    """The variant that is faster on the first seed, and its medians over three seeds."""
    name, sampler, variants = job

    def once(variant: str, seed: int) -> dict[str, Any]:
        return harness.isolated("speed:measure", name, sampler, variant, seed, folder, cores=[core])

    first = {variant: once(variant, 0) for variant in variants}
    best = max(first, key=lambda variant: first[variant]["ESS/s"])
    runs = [first[best], once(best, 1), once(best, 2)]
    medians = {
        k: statistics.median_low(r[k] for r in runs)
        for k in runs[0]
        if k not in ("wall", "gigabytes")
    }
    return {"target": name, "sampler": f"{sampler} ({best})"} | medians


def _plot(rows: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure  # noqa: PLC0415

    names = list(dict.fromkeys(row["target"] for row in rows))
    samplers = ("torch-grhmc (auto", "torch-grhmc (rk32", "NumPyro", "Pyro")
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for sampler, marker, color in zip(samplers, "oosD", ("C0", "C9", "C1", "C7"), strict=True):
        own = [row for row in rows if row["sampler"].startswith(sampler)]
        if not own:
            continue
        places = [names.index(row["target"]) for row in own]
        label = sampler + ")" * ("(" in sampler)
        axes.semilogx([row["ESS/s"] for row in own], places, marker, color=color, label=label)
    axes.set_yticks(range(len(names)), [name.replace("_", " ") for name in names])
    axes.set_xlabel("effective samples per second, one core, warm-up included")
    axes.grid(axis="y", alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--pyro", action="store_true", help="also run Pyro, which takes long")
    args = parser.parse_args()
    if not args.data:
        parser.error("give --data, the folder of the data sets (see docs/benchmarks.md)")
    jobs: list[tuple[str, str, tuple[str, ...]]] = []
    for name in args.only or PROBLEMS:
        peers_run = ["NumPyro", *["Pyro"] * (args.pyro and name in _PYRO_PROBLEMS)]
        jobs += [(name, peer, ("diagonal", "dense")) for peer in peers_run]
        integrators = ["auto", "rk32"]
        jobs += [(name, "torch-grhmc", (integrator,)) for integrator in integrators]
    rows = harness.side_by_side(functools.partial(_row, args.data), jobs)
    numpyro = {row["target"]: row["ESS/s"] for row in rows if row["sampler"].startswith("NumPyro")}
    for row in rows:
        row["over NumPyro"] = row["ESS/s"] / numpyro[row["target"]]
    harness.report(rows, args.out / "speed.md")
    _plot(rows, args.out / "speed.png")


if __name__ == "__main__":
    main()
