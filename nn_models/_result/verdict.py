"""The one warning that a fit may end with."""

import math
import warnings

import torch_grhmc as grhmc

from .._data.scaling import spread_of
from .._model.likelihoods import Located
from .._sampling.request import Request
from . import convergence
from .fit import Fit


def warn_once(fit: Fit, request: Request, doubts: list[str]) -> None:
    stats, rows = fit.posterior.stats, fit._judge()
    if request.ranks(fit._network).rank or "SIG" in stats.stopped:
        return
    limit = stats.stopped
    if limit not in ("draws", "max_seconds"):
        limit = "epochs" if stats.integrator == "minibatch" else "draws"
    remedy, is_located = f"Raise {limit} for that.", isinstance(fit._likelihood, Located)
    problems = [convergence.unfitted(rows, len(stats.log_density), is_located, remedy)]
    if stats.stopped != "target_ess" and not problems[0]:
        problems = _of_a_short_run(fit, request.options.get("target_ess"), remedy)
    if not stats.warmup_complete:
        problems.append("The warm-up was cut short, so the sampler is untuned.")
    if message := " ".join(filter(None, problems + doubts)):
        warnings.warn(message, grhmc.SamplingWarning, stacklevel=3)


def _of_a_short_run(fit: Fit, target_ess: float | None, remedy: str) -> list[str]:
    stats, likelihood = fit.posterior.stats, fit._likelihood
    chains = len(stats.log_density)
    table = fit.summary() if chains == 1 or target_ess else None
    r_hat = math.nan if table is None else float(table.r_hat.max())
    problems = [convergence.verdict(fit.monte_carlo_error, r_hat, chains, remedy)]
    if table is not None and target_ess and not problems[0]:
        problems.append(
            f"The predictions can be used, but the least ESS is {table.ess_bulk.min():.0f}, "
            f"short of target_ess={target_ess:g}. {remedy}"
        )
    if problems[0] and stats.integrator == "minibatch" and isinstance(likelihood, Located):
        problems.append("Until then the noise scale, and so each interval, may be too wide.")
    if "likelihood.log_sigma" in fit.posterior:
        y = likelihood.read(fit._record.y).reshape(-1, fit.sigma[0, 0].numel())
        shares = fit.sigma.flatten(0, 1).median(0).values / spread_of(y)
        problems.append(convergence.lack_of_noise(float(shares.nan_to_num(1.0).min())))
    return problems
