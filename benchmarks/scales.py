"""A learned scale against quadrature, in regressions with far more weights than rows."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn

import nn_models
import torch_grhmc as grhmc

from . import harness

_STEPS, _BATCH, _SECONDS = 3000, 32, 15
# The rows, columns and outputs, and the sds of the features and of the true weights.
CASES = {
    "small features": (128, 400, 20, 0.04, 2.0),
    "large features": (128, 400, 20, 5.0, 0.003),
    "one output": (100, 3000, 1, 0.1, 0.5),
    "little noise": (128, 400, 20, 1.0, 1.0),
}


class Matrix(nn.Module):
    """Unlike a first `nn.Linear` in `fit`, it has one scale and no factor for each input."""

    def __init__(self, columns: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Linear(columns, outputs).weight

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weight.T


def regression(
    rows: int, columns: int, outputs: int, feature_sd: float, weight_sd: float, seed: int
) -> tuple[Tensor, Tensor]:
    """Its noise sd is 1."""
    random = torch.Generator().manual_seed(seed)
    x = feature_sd * torch.randn(rows, columns, generator=random)
    weights = weight_sd * torch.randn(columns, outputs, generator=random)
    return x, x @ weights + torch.randn(rows, outputs, generator=random)


def exact_log_scale(x: Tensor, y: Tensor) -> tuple[float, float]:
    """Its posterior mean and sd. Given the scale, each column of y is normal."""
    singular = torch.linalg.svd(x.double(), full_matrices=False)
    squares = (singular.U.T @ y.double()).square().sum(1)
    grid = torch.linspace(-10, 5, 3000, dtype=torch.float64)
    variances = 1 + (grid.exp()[:, None] * singular.S).square()
    levels = -(squares / variances + y.shape[1] * variances.log()).sum(1) / 2
    chances = (levels - (grid + math.log(x.shape[1]) / 2).square() / 2).softmax(0)
    mean = chances @ grid
    return float(mean), float((chances @ (grid - mean).square()).sqrt())


def drawn(x: Tensor, y: Tensor, path: str, seed: int) -> Tensor:
    """The weights, by a "loop", by "fit" on mini-batches, or on the "exact" path."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = Matrix(x.shape[1], y.shape[1])
        if path != "loop":
            return _fitted(model, x, y, path, seed)
        sampler = grhmc.MiniBatchGRHMC(
            model, len(x), _BATCH, _STEPS, prior_scale="learned", seed=seed
        )
        for _ in range(_STEPS):
            rows = torch.randperm(len(x))[:_BATCH]
            sampler.zero_grad()
            ((model(x[rows]) - y[rows]).square().sum(1).mean() / 2).backward()
            sampler.step()
    return sampler.posterior()["weight"]


def _fitted(model: nn.Module, x: Tensor, y: Tensor, path: str, seed: int) -> Tensor:
    options: dict[str, Any] = {"minibatch": False, "max_seconds": _SECONDS}
    if path == "fit":
        options = {"minibatch": _BATCH, "epochs": _STEPS / math.ceil(len(x) / _BATCH)}

    def noise(output: Tensor) -> Any:
        return torch.distributions.Normal(output, 1.0, validate_args=False)

    fit = nn_models.fit(
        model, x, y, noise, prior="learned", standardize=False, seed=seed, **options
    )
    return fit.posterior["net.weight"]


def measure(case: str, path: str) -> dict[str, Any]:
    errors, sds = [], []
    for seed in range(3):
        x, y = regression(*CASES[case], seed)
        mean, sd = exact_log_scale(x, y)
        errors.append(float(drawn(x, y, path, seed).std().log()) - mean)
        sds.append(sd)
    return {"largest error": max(errors, key=abs), "posterior sd": max(sds)}


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    jobs = list(itertools.product(args.only or CASES, ("loop", "fit", "exact")))

    def run(job: tuple[str, str], core: int) -> dict[str, Any]:
        return harness.measured(args.out, "scales:measure", *job, core=core)

    rows = zip(jobs, harness.side_by_side(run, jobs), strict=True)
    harness.report(
        [{"case": case, "path": path} | found for (case, path), found in rows],
        args.out / "scales.md",
    )


if __name__ == "__main__":
    main()
