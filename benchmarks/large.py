"""Large networks and data: which engine `compile="auto"` takes, and how time and memory grow."""

import time
from typing import Any

import torch

import nn_models

from . import harness, steps
from .network_tasks import perceptron

_SIZES = {
    "100,000 rows": (100_000, (8, 50, 1)),
    "1,000,000 rows": (1_000_000, (8, 50, 1)),
    "500,000 weights": (200, (500, 1000, 1)),
    "5,000,000 weights": (200, (500, 10_000, 1)),
}


def engines(name: str) -> dict[str, Any]:
    """Milliseconds for a step of one chain."""
    row: dict[str, Any] = {}
    for label, choice in (("compiled", True), ("torch", False), ("auto", "auto")):
        work, compiled = steps.stepper(*steps.problem(name), compile=choice)
        row[label] = steps.milliseconds(work)
    over = row["auto"] / min(row["compiled"], row["torch"])
    return row | {"auto takes": "compiled" if compiled else "torch", "over the faster": over}


def size(name: str, seconds: float) -> dict[str, Any]:
    rows, widths = _SIZES[name]
    torch.manual_seed(0)
    x = torch.randn(rows, widths[0])
    y, began = x[:, 0].abs() + 0.3 * torch.randn(rows), time.perf_counter()
    stats = nn_models.fit(
        perceptron(*widths), x, y, seed=0, chains=2, max_seconds=seconds, minibatch=False
    ).posterior.stats
    return {"seconds": time.perf_counter() - began, "compile, s": stats.seconds["compile"]}


def step(name: str) -> dict[str, Any]:
    rows, widths = _SIZES[name]
    torch.manual_seed(0)
    work, compiled = steps.stepper(steps.Squares(perceptron(*widths)), torch.randn(rows, widths[0]))
    return {"ms a step": steps.milliseconds(work), "compiled": compiled}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=90)
    args = parser.parse_args()
    rows = []
    for name in (name for name in steps.NETWORKS if name in (args.only or [name])):
        rows.append({"network": name} | harness.isolated("large:engines", name))
    harness.report(rows, args.out / "engines.md")
    rows = []
    for name in (name for name in _SIZES if name in (args.only or [name])):
        run = harness.isolated("large:size", name, args.seconds)
        rows.append({"size": name} | harness.isolated("large:step", name) | run)
    harness.report(rows, args.out / "large.md")


if __name__ == "__main__":
    main()
