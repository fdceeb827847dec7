"""The one warning that a fit may end with."""

import math
import warnings

import torch_grhmc as grhmc
from torch_grhmc import adapters

from .._data.scaling import spread_of
from .._model.likelihoods import Located
from .._sampling.request import Request
from . import convergence
from .collapse import collapse
from .fitted import Fitted

_COLLAPSE_ROWS, _COLLAPSE_DRAWS = 256, 8  # enough to show a loss that is far too high


def warn_once(fit: Fitted, request: Request, doubts: list[str], has_wide_prior: bool) -> None:
    stats, rows = fit.posterior.stats, fit.judge()
    if request.ranks(fit.network).rank or "SIG" in stats.stopped:
        return
    limit = stats.stopped
    if limit not in ("draws", "max_seconds"):
        limit = "epochs" if stats.integrator == "minibatch" else "draws"
    remedy, is_located = f"Raise {limit} for that.", isinstance(fit.likelihood, Located)
    problems = [convergence.unfitted(rows, len(stats.log_density), is_located, remedy)]
    fit.keep(collapse=_collapse(fit), is_unfitted=bool(problems[0]))
    problems.insert(0, fit.record.collapse)
    if stats.stopped != "target_ess" and not any(problems):
        problems = _of_a_short_run(fit, request.options.get("target_ess"), remedy)
        if has_wide_prior and fit.monte_carlo_error < convergence.USABLE_ERROR:
            problems = []  # what matters was said at the start, and it was not that all is well
    if not stats.warmup_complete:
        problems.append("The warm-up was cut short, so the sampler is untuned.")
    if message := " ".join(filter(None, problems + doubts)):
        warnings.warn(message, grhmc.SamplingWarning, stacklevel=4)


def advice(fit: Fitted) -> str:
    """Whether to trust the predictions, in one plain sentence."""
    error = fit.monte_carlo_error
    if fit.record.collapse or fit.record.is_unfitted or not error < convergence.USABLE_ERROR:
        return "Do not rely on the predictions yet: the warning says why."
    moved = f"another run would move them by about {error:.1%} of their sd"
    if error < convergence.NETWORKS_ERROR:
        return f"The predictions can be trusted for rows like these: {moved}."
    return f"The predictions are rough: {moved}. Raise --max-seconds."


def _is_small(fit: Fitted) -> bool:
    return adapters.is_small([weight.shape for weight in fit.network.sampled().values()])


def _collapse(fit: Fitted) -> str:
    record, predictive = fit.record, fit.predictive
    step = 1 if fit.likelihood.holds_rows else math.ceil(len(record.y) / _COLLAPSE_ROWS)
    draws = list(fit.at_training_rows(step, predictive.thin(_COLLAPSE_DRAWS)))
    descent = None if record.calibration else predictive.at_descent
    at_descent = list(fit.at_training_rows(step, 1, descent)) if descent else []
    return collapse(draws, at_descent, record.y, _is_small(fit))


def _of_a_short_run(fit: Fitted, target_ess: float | None, remedy: str) -> list[str]:
    stats, likelihood = fit.posterior.stats, fit.likelihood
    chains = len(stats.log_density)
    is_network = stats.integrator == "minibatch" and not _is_small(fit)
    if is_network and fit.monte_carlo_error < convergence.NETWORKS_ERROR:
        return []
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
        sigma = fit.noise()["sigma"]
        y = likelihood.read(fit.record.y).reshape(-1, sigma[0, 0].numel())
        shares = sigma.flatten(0, 1).median(0).values / spread_of(y)
        problems.append(convergence.lack_of_noise(float(shares.nan_to_num(1.0).min())))
    return problems
