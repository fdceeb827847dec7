"""One-day forecasts of the last 200 pound-dollar returns, beside GARCH(1, 1). Needs `arch`.

Each model is fitted once, to the days before those. Then each day's return updates it: GARCH by its
recursion, and our draws as a particle filter would.
"""

import math
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from arch import arch_model
from scipy import stats
from torch import Tensor
from torch.distributions import Normal

import timeseries
from timeseries._forecast import forecast

from . import harness

_DAYS, _RISK, _COPIES = 200, 0.05, 4


def _ours(returns: Tensor) -> tuple[list[float], list[float]]:
    fit = timeseries.fit(returns[:-_DAYS], seed=0, max_seconds=120)
    draws = fit.latent[..., -1], fit.rho, fit.sigma_low, fit.sigma_high
    particles, levels, risks = torch.stack(draws).flatten(1).repeat(1, _COPIES), [], []
    torch.manual_seed(0)
    for value in returns[-_DAYS:]:
        tomorrow = forecast(1, *particles)
        levels.append(float(tomorrow.log_density(value[None])))
        risks.append(float(tomorrow.quantile(_RISK)))
        walk, rho, low, high = particles
        step = torch.randn_like(walk)
        sigma = torch.where(walk + step > 0, high, low)
        chances = Normal(sigma * rho * step, sigma * (1 - rho**2).sqrt()).log_prob(value).softmax(0)
        evenly = (torch.arange(len(walk)) + torch.rand(())) / len(walk)
        kept = torch.searchsorted(chances.cumsum(0), evenly.double()).clamp(max=len(walk) - 1)
        particles = torch.stack([walk + step, rho, low, high])[:, kept]
    return levels, risks


def _garch(returns: Tensor, noise: str) -> tuple[Any, Any]:
    first = len(returns) - _DAYS
    fit = arch_model(returns.numpy(), mean="Zero", dist=noise).fit(last_obs=first, disp="off")
    sd = fit.forecast(start=first - 1).variance.to_numpy()[:-1, 0] ** 0.5
    family = stats.norm(scale=sd)
    if noise == "t":
        family = stats.t(fit.params["nu"], scale=sd * math.sqrt(1 - 2 / fit.params["nu"]))
    return family.logpdf(returns[first:]), family.ppf(_RISK)


def measure(method: str, folder: str) -> dict[str, list[float]]:
    returns = torch.tensor(pd.read_csv(Path(folder, "pound_dollar.csv"))["return"].to_numpy())
    levels, risks = (
        _ours(returns) if method == "torch-grhmc" else _garch(returns, method.split()[1])
    )
    past = returns[-_DAYS:] < torch.as_tensor(risks)
    return {"levels": list(levels), "past": past.double().tolist()}


def main() -> None:
    parser = harness.parser(__doc__)
    args, rows = parser.parse_args(), []
    if not args.data:
        parser.error("give --data, the folder of the data sets (see docs/benchmarks.md)")
    for method in ("torch-grhmc", "GARCH, normal", "GARCH, t"):
        found = harness.measured(
            args.out, "forecasts:measure", method, args.data, core=harness.CORES[0]
        )
        rows.append({"method": method, "log score": harness.mean_and_error(found["levels"])})
        rows[-1]["past the 5% value at risk"] = harness.mean_and_error(found["past"])
    harness.report(rows, args.out / "forecasts.md")


if __name__ == "__main__":
    main()
