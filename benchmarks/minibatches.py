"""Mini-batches against known answers, and what a loader costs in memory. All on one core."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

import nn_models
import torch_grhmc as grhmc

from . import harness
from .network_tasks import TASKS, perceptron

_MILLION = 1_000_000


def _laplace(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """By Newton's method. With so many rows the posterior is normal."""
    x, mode = x.double(), torch.zeros(x.shape[1], dtype=torch.float64)
    for _ in range(8):
        chances = (x @ mode).sigmoid()
        precision = (x.T * (chances * (1 - chances))) @ x + torch.eye(len(mode))
        mode = mode + torch.linalg.solve(precision, x.T @ (y - chances) - mode)
    return mode, precision.inverse().diagonal().sqrt()


def logistic(minibatch: Any, seconds: float, _: str) -> dict[str, Any]:
    torch.manual_seed(0)
    x = torch.randn(_MILLION, 20)
    y = torch.bernoulli((x @ torch.randn(20) / 3).sigmoid())
    options = {"standardize": False, "minibatch": minibatch, "max_seconds": seconds, "seed": 0}
    began = time.perf_counter()
    fit = nn_models.fit(nn.Linear(20, 1, bias=False), x, y, "bernoulli", **options)
    spent, table = time.perf_counter() - began, fit.posterior.summary("net.weight")
    mode, sd = (values.numpy() for values in _laplace(x, y))
    return {
        "worst mean, sd off": float((abs(table["mean"] - mode) / sd).max()),
        "worst sd, share off": float(abs(table["sd"] / sd - 1).max()),
        "median ESS/s": float(table["ess_bulk"].median()) / spent,
        "seconds": spent,
    }


def concrete(folder: str) -> dict[str, Any]:
    task = TASKS["concrete"](Path(folder))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", grhmc.SamplingWarning)
        fit = nn_models.fit(task.build(), task.x, task.y, minibatch=True, max_seconds=30, seed=0)
    said = " ".join(str(w.message) for w in caught if w.category is grhmc.SamplingWarning)
    return {"noise scale": float(fit.sigma.mean() / task.y.std()), "warning": said}


class _TenGigabytes(IterableDataset[Any]):
    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        pool = torch.randn(256 + 1000, 10_000)
        for first in range(1000):
            x = pool[first : first + 256].clone()
            yield x, x[:, 0] + torch.randn(256)


def stream(_: str) -> dict[str, Any]:
    loader = DataLoader(_TenGigabytes(), batch_size=None)
    fit = nn_models.fit(perceptron(10_000, 8, 1), loader, max_seconds=30, seed=0)
    return {"path": fit.posterior.stats.integrator, "steps": int(fit.posterior.stats.steps)}


def million(minibatch: Any, seconds: float, _: str) -> dict[str, Any]:
    torch.manual_seed(0)
    x = torch.randn(_MILLION + 2000, 20)
    y, began = x[:, 0].abs() + 0.3 * torch.randn(len(x)), time.perf_counter()
    options = {"minibatch": minibatch, "max_seconds": seconds, "seed": 0}
    fit = nn_models.fit(perceptron(20, 256, 1), x[:_MILLION], y[:_MILLION], **options)
    spent = time.perf_counter() - began
    return {"seconds": spent, "RMSE": fit.score(x[_MILLION:], y[_MILLION:])["rmse"]}


_ROWS = {
    "logistic": ("logistic", "auto", 30),
    "logistic, exact": ("logistic", False, 30),
    "concrete": ("concrete",),
    "stream": ("stream",),
    "million": ("million", "auto", 34),
    "million, exact": ("million", False, 34),
}


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    names = args.only or list(_ROWS)

    def run(name: str, core: int) -> dict[str, Any]:
        function, *rest = _ROWS[name]
        return harness.measured(args.out, f"minibatches:{function}", *rest, args.data, core=core)

    results = zip(names, harness.side_by_side(run, names), strict=True)
    harness.report([{"run": name} | found for name, found in results], args.out / "minibatches.md")


if __name__ == "__main__":
    main()
