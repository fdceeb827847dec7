"""`MiniBatchGRHMC` on regressions with correlated and raw columns, against the exact posterior."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

import torch_grhmc as grhmc

from . import harness

_ROWS, _PRIOR, _NOISE = 2048, 100.0, 0.5
_PROPOSALS = 40_000  # of importance sampling, which leave a mean within 0.01 sd


class Problem(NamedTuple):
    x: Tensor
    y: Tensor
    is_logistic: bool


def _problem(x: Tensor, weights: Tensor, is_logistic: bool, random: torch.Generator) -> Problem:
    output = x.double() @ weights.double()
    output = (output - output.mean()).float()
    if is_logistic:
        return Problem(x, torch.bernoulli(output.sigmoid(), generator=random), True)
    return Problem(x, output + _NOISE * torch.randn(_ROWS, generator=random), False)


def years(seed: int, columns: int = 9, is_logistic: bool = False) -> Problem:
    random = torch.Generator().manual_seed(seed)
    x, weights = torch.randn(_ROWS + 1, columns, generator=random).split(_ROWS)
    x[:, 0], weights[0, 0] = 2010 + 5 * x[:, 0], 0.05 * columns**0.5
    return _problem(x, weights[0] / columns**0.5, is_logistic, random)


def ill_conditioned(seed: int, columns: int = 20, is_logistic: bool = False) -> Problem:
    random = torch.Generator().manual_seed(seed)
    rotation = torch.linalg.qr(torch.randn(columns, columns, generator=random)).Q
    x, weights = torch.randn(_ROWS + 1, columns, generator=random).split(_ROWS)
    sizes = torch.logspace(2, -2, columns)
    return _problem(
        x * sizes @ rotation, (weights[0] / sizes / columns**0.5) @ rotation, is_logistic, random
    )


CASES = {
    "years": years,
    "years, logistic": functools.partial(years, is_logistic=True),
    "years among 300 columns": functools.partial(years, columns=300),
    "condition 1e8": ill_conditioned,
    "condition 1e8, logistic": functools.partial(ill_conditioned, is_logistic=True),
}


def exact_posterior(problem: Problem) -> tuple[Tensor, Tensor]:
    """Means and sds of the weights and then the bias. For a logistic regression they come from
    importance sampling around Laplace's approximation."""
    x, y = nn.functional.pad(problem.x.double(), (0, 1), value=1.0), problem.y.double()
    prior = torch.eye(x.shape[1]) / _PRIOR**2
    if not problem.is_logistic:
        covariance = torch.linalg.inv(x.T @ x / _NOISE**2 + prior)
        return covariance @ x.T @ y / _NOISE**2, covariance.diagonal().sqrt()
    mode = x.new_zeros(x.shape[1])
    for _ in range(30):
        chances = (x @ mode).sigmoid()
        curvature = x.T * (chances * (1 - chances)) @ x + prior
        mode = mode + torch.linalg.solve(curvature, x.T @ (y - chances) - mode / _PRIOR**2)
    noise = torch.randn(_PROPOSALS, len(mode), generator=torch.Generator().manual_seed(0)).double()
    draws = mode + noise @ torch.linalg.inv(torch.linalg.cholesky(curvature))
    fits = [nn.functional.logsigmoid(part @ x.T * (2 * y - 1)).sum(1) for part in draws.split(500)]
    levels = torch.cat(fits) + (noise.square() - draws.square() / _PRIOR**2).sum(1) / 2
    mean = levels.softmax(0) @ draws
    return mean, (levels.softmax(0) @ (draws - mean).square()).sqrt()


def train(sampler: Any, loss: Callable[[Tensor], Tensor], rows: int, batch_size: int) -> None:
    """To the sampler's last step. `loss` takes the numbers of some rows."""
    while left := sampler.total_steps - sampler.steps_taken:
        for batch in torch.randperm(rows).split(batch_size)[:left]:
            sampler.zero_grad()
            loss(batch).backward()
            sampler.step()


def drawn(problem: Problem, steps: int, seed: int, batch_size: int = 128, **options: Any) -> Tensor:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = nn.Linear(problem.x.shape[1], 1)
        options |= {"prior_scale": _PRIOR, "seed": seed, "draws": 400}
        sampler = grhmc.MiniBatchGRHMC(model, _ROWS, batch_size, steps, **options)

        def loss(rows: Tensor) -> Tensor:
            output, y = model(problem.x[rows])[:, 0], problem.y[rows]
            if problem.is_logistic:
                return binary_cross_entropy_with_logits(output, y)
            return mse_loss(output, y) / (2 * _NOISE**2)

        train(sampler, loss, _ROWS, batch_size)
    return torch.cat([value[0].flatten(1) for value in sampler.posterior().values()], 1).double()


class ManyOutputs:
    """A regression whose columns are correlated, and whose outputs' noise is too. A few directions
    of each side are far stiffer than the rest. Its posterior is normal, and is independent along
    products of the two sides' eigenvectors."""

    ROWS = 1024

    def __init__(self, outputs: int, columns: int, seed: int) -> None:
        random = torch.Generator().manual_seed(seed)

        def stiffening(width: int) -> Tensor:
            rotation = torch.linalg.qr(torch.randn(width, width, generator=random)).Q
            sizes = torch.ones(width)
            sizes[:3] = torch.tensor([30.0, 20.0, 10.0])
            return rotation * sizes @ rotation.T  # type: ignore[no-any-return]

        self.x = torch.randn(self.ROWS, columns, generator=random) @ stiffening(columns)
        self.whitening = stiffening(outputs)
        noise = torch.randn(self.ROWS, outputs, generator=random) @ self.whitening.inverse()
        self.y = self.x @ (0.03 * torch.randn(columns, outputs, generator=random)) + noise

    def loss(self, model: nn.Module, rows: Tensor) -> Tensor:
        errors = (model(self.x[rows]) - self.y[rows]) @ self.whitening
        return errors.square().sum(1).mean() / 2  # type: ignore[no-any-return]

    def scores(self, weights: Tensor) -> Tensor:
        """Standard normal under the posterior, from the flattest directions to the stiffest. The
        prior is N(0, 1)."""
        x, precision = self.x.double(), self.whitening.double() @ self.whitening.double()
        (of_rows, left), (of_columns, right) = map(torch.linalg.eigh, (precision, x.T @ x))
        curvature = 1 + of_rows[:, None] * of_columns
        mean = left.T @ precision @ self.y.double().T @ x @ right / curvature
        return (left.T @ weights.double() @ right - mean) * curvature.sqrt()  # type: ignore[no-any-return]

    def drawn(self, steps: int, seed: int) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            model = nn.Linear(self.x.shape[1], self.y.shape[1], bias=False)
            sampler = grhmc.MiniBatchGRHMC(model, self.ROWS, 256, steps, 400, seed=seed)
            train(sampler, lambda rows: self.loss(model, rows), self.ROWS, 256)
        return sampler.posterior(judge=False)["weight"][0]


def measure(case: str, metric: str, steps: int) -> dict[str, float]:
    errors, ratios = [], []
    for seed in range(3):
        problem = CASES[case](seed)
        (mean, sd), draws = exact_posterior(problem), drawn(problem, steps, seed, metric=metric)
        errors.append(((draws.mean(0) - mean) / sd).abs())
        ratios.append(draws.std(0) / sd)
    error, ratio = torch.cat(errors), torch.cat(ratios)
    return {
        "largest error": float(error.max()),
        "least sd": float(ratio.min()),
        "largest sd": float(ratio.max()),
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--steps", type=int, default=24_000)
    args = parser.parse_args()
    jobs = [(case, "auto") for case in args.only or CASES] + [("years", "diagonal")]

    def run(job: tuple[str, str], core: int) -> dict[str, Any]:
        return harness.measured(args.out, "correlated:measure", *job, args.steps, core=core)

    rows = zip(jobs, harness.side_by_side(run, jobs), strict=True)
    harness.report(
        [{"case": c, "metric": m} | found for (c, m), found in rows], args.out / "correlated.md"
    )


if __name__ == "__main__":
    main()
