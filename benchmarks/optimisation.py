"""Bayesian optimisation with `fit.to_botorch()`, beside BoTorch's Gaussian process and chance.

Each method has the same ten first points, and then ten rounds of five. Needs `botorch`.
"""

import itertools
import time
from typing import Any

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor, nn
from torch.distributions import Normal

import nn_models

from . import harness

_FIRST, _AT_ONCE, _EVALUATIONS, _SEEDS = 10, 5, 60, 5
_WIDTH, _PRIOR_SCALE, _NOISE = 32, 3.0, 0.1
_METHODS = ("tanh, fixed noise", "auto", "Gaussian process", "random search")


def _kinked(x: Tensor) -> Tensor:
    return -((x - torch.linspace(0.2, 0.7, 6)).abs() * torch.linspace(1.5, 0.5, 6)).sum(-1)


# Each on the unit cube of six dimensions, with its largest value.
_FUNCTIONS = {"Hartmann-6": (Hartmann(negate=True), 3.32237), "kinked": (_kinked, 0.0)}


def _surrogate(x: Tensor, y: Tensor, seed: int) -> nn_models.Fit:
    """The recipe of the docs, for a standardised y."""
    net = nn.Sequential(nn.Linear(6, _WIDTH), nn.Tanh(), nn.Linear(_WIDTH, _WIDTH), nn.Tanh())
    net.append(nn.Linear(_WIDTH, 1))
    options: dict[str, Any] = {"chains": 4, "draws": 32, "warmup": 30, "seed": seed}
    return nn_models.fit(
        net, x, y, lambda out: Normal(out, _NOISE), _PRIOR_SCALE, prior="fan_in", **options
    )


def _next_points(method: str, x: Tensor, y: Tensor, seed: int) -> Tensor:
    if method == "random search":
        return torch.rand(_AT_ONCE, 6, dtype=torch.float64)
    if method == "Gaussian process":
        model = SingleTaskGP(x, y[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    elif method == "tanh, fixed noise":
        y = (y - y.mean()) / y.std()
        model = _surrogate(x, y, seed).to_botorch()
    else:
        model = nn_models.fit("auto", x, y, "gaussian", draws=32, chains=4, seed=seed).to_botorch()
    bounds = torch.tensor([[0.0] * 6, [1.0] * 6], dtype=torch.float64)
    acquire = qLogExpectedImprovement(model, y.max())
    return optimize_acqf(acquire, bounds, _AT_ONCE, 4, 128, options={"maxiter": 50})[0].detach()


def measure(name: str, method: str, first_seed: int = 0) -> dict[str, Any]:
    (function, best), regrets, began = _FUNCTIONS[name], [], time.perf_counter()
    for seed in range(first_seed, first_seed + _SEEDS):
        torch.manual_seed(seed)
        x = torch.rand(_FIRST, 6, dtype=torch.float64)
        while len(x) < _EVALUATIONS:
            x = torch.cat([x, _next_points(method, x, function(x), seed)])
        regrets.append(best - float(function(x).max()))
    return {"regrets": regrets, "seconds": (time.perf_counter() - began) / _SEEDS}


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    jobs = list(itertools.product(args.only or _FUNCTIONS, _METHODS))
    found = harness.side_by_side(
        lambda job, core: harness.measured(args.out, "optimisation:measure", *job, core=core), jobs
    )
    rows = [
        {
            "function": name,
            "method": method,
            "regret": harness.mean_and_error(each["regrets"], 2),
            "seconds": each["seconds"],
        }
        for (name, method), each in zip(jobs, found, strict=True)
    ]
    harness.report(rows, args.out / "optimisation.md")


if __name__ == "__main__":
    main()
