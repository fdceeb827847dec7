"""Held-out scores of network posteriors, beside Adam, a deep ensemble and NumPyro's NUTS."""

import functools
import time
from pathlib import Path
from typing import Any

import torch

import nn_models

from . import harness
from .network_peers import Scaled, nuts
from .network_tasks import TASKS

_NUTS_CHAINS = 2


def measure(name: str, peer: bool, seconds: float, folder: str) -> dict[str, Any]:
    task, began = TASKS[name](Path(folder)), time.perf_counter()

    def row(method: str, scores: dict[str, float]) -> dict[str, Any]:
        return {"data": name, "method": method, **scores, "seconds": time.perf_counter() - began}

    if not peer:
        fit = nn_models.fit(
            task.build(), task.x, task.y, task.likelihood, seed=0, max_seconds=seconds
        )
        own = row("torch-grhmc", fit.score(task.x_test, task.y_test))
        return {"rows": [own | {"worst R-hat": fit.summary()["r_hat"].max()}]}
    scaled = Scaled(task)
    members = scaled.train(0)[None]
    rows = [row("Adam", scaled.scores(members))]
    members = torch.cat([members, torch.stack([scaled.train(seed) for seed in range(1, 5)])])
    rows.append(row("ensemble of 5", scaled.scores(members)))
    began = time.perf_counter()
    draws, _ = nuts(scaled.jax_density(), members[:_NUTS_CHAINS].numpy(), 0, seconds)
    return {"rows": [*rows, row("NumPyro NUTS", scaled.scores(draws.flatten(0, 1)))]}


def _rows(args: Any, job: tuple[str, bool], core: int) -> list[dict[str, Any]]:
    result = harness.isolated(
        "networks:measure", *job, args.seconds, args.data or ".", cores=[core]
    )
    return [row | ({} if job[1] else {"GB": result["gigabytes"]}) for row in result["rows"]]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    args = parser.parse_args()
    names = args.only or ["yacht", "concrete"] * bool(args.data) + ["simulated", "digits"]
    parts = harness.side_by_side(
        functools.partial(_rows, args), [(n, p) for n in names for p in (False, True)]
    )
    harness.report([row for part in parts for row in part], args.out / "networks.md")


if __name__ == "__main__":
    main()
