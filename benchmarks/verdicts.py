"""Whether a fit's reports can be believed: its Monte Carlo error beside the spread between seeds,
and its time beside `max_seconds`."""

import time
from typing import Any

import torch

import nn_models

from . import harness
from .network_tasks import perceptron

_SEEDS, _JUDGED_ROWS = 6, 100
_RUNS = {
    "exact, own network": (lambda: perceptron(5, 16, 1), {"draws": 50, "chains": 4}),
    "exact, auto": (lambda: "auto", {"draws": 20, "warmup": 20, "chains": 2, "minibatch": False}),
    "mini-batches, own network": (lambda: perceptron(5, 24, 24, 1), {"epochs": 200}),
    "mini-batches, learned prior": (
        lambda: perceptron(5, 32, 1),
        {"epochs": 200, "prior": "learned"},
    ),
    "mini-batches, auto": (lambda: "auto", {"epochs": 200}),
    "mini-batches, auto, three chains": (lambda: "auto", {"epochs": 80, "chains": 3}),
}
_BUDGETS = [
    (rows, minibatch, seconds)
    for rows, seconds in ((2000, 5), (1_000_000, 10), (1_000_000, 34))
    for minibatch in (True, False)
]


def _rows(count: int, columns: int) -> tuple[torch.Tensor, torch.Tensor]:
    torch.manual_seed(1)
    x = torch.randn(count, columns)
    return x, x[:, 0].abs() + (x[:, 1] + x[:, 2]).tanh() * x[:, 3] + 0.4 * torch.randn(count)


def error(name: str) -> dict[str, float]:
    (x, y), (net, options) = _rows(1500, 5), _RUNS[name]
    fits = [nn_models.fit(net(), x, y, seed=seed, **options) for seed in range(_SEEDS)]
    found = [fit.predict(x[:: len(x) // _JUDGED_ROWS]) for fit in fits]
    means, sds = (torch.stack([getattr(p, part) for p in found]) for part in ("mean", "std"))
    seen = float((means.var(0) / sds.square().mean(0)).mean().sqrt())
    said = (sum(fit.monte_carlo_error**2 for fit in fits) / _SEEDS) ** 0.5
    return {"reported": said, "between seeds": seen, "ratio": said / seen}


def budget(rows: int, minibatch: bool, seconds: float) -> dict[str, float]:
    """The first fit compiles."""
    x, y = _rows(rows, 20)
    for _ in range(1 if minibatch else 2):
        began = time.perf_counter()
        nn_models.fit(
            perceptron(20, 256, 1), x, y, minibatch=minibatch, max_seconds=seconds, seed=0
        )
    return {"seconds": time.perf_counter() - began}


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    jobs = [("error", name) for name in _RUNS] + [("budget", *each) for each in _BUDGETS]

    def run(job: tuple[Any, ...], core: int) -> dict[str, Any]:
        return harness.measured(args.out, f"verdicts:{job[0]}", *job[1:], core=core)

    found = zip(jobs, harness.side_by_side(run, jobs), strict=True)
    harness.report([{"run": job[1:]} | each for job, each in found], args.out / "verdicts.md")


if __name__ == "__main__":
    main()
