"""A fit with fewer draws, or with no training rows."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

import torch_grhmc as grhmc
from torch_grhmc import adapters

from .._data.batches import made_up
from .fitted import Fitted


def smaller(whole: Fitted, draws: int | None, keeps_rows: bool) -> Fitted:
    if whole.is_whole and not keeps_rows:
        raise ValueError("This model needs its training rows to predict. Leave out data=False.")
    fit = with_draws(whole, whole.posterior.stats.log_density.numel() if draws is None else draws)
    fit = fit if draws is None else fit.with_posterior(_in_float32(fit.posterior))
    if draws is not None:
        fit.keep(tuning=None, is_thinned=True)
    if fit.record.has_rows:
        fit.judge()
    if fit.record.x is None:
        return fit
    rows = fit.record.training if keeps_rows else made_up(fit.record.training)
    fit.replace_rows(rows, has_rows=keeps_rows and fit.record.has_rows, rows=fit.record.rows)
    return fit


def with_draws(fit: Fitted, count: int) -> Fitted:
    return fit.with_posterior(thinned(fit.posterior, count))


def _changed(
    posterior: grhmc.Posterior, change: Callable[[Tensor], Tensor], stats: grhmc.Stats
) -> grhmc.Posterior:
    values, buffers, descent = (
        {name: change(value) for name, value in part.items()}
        for part in (posterior, posterior.buffers, posterior.descent)
    )
    return grhmc.Posterior(values, stats, buffers=buffers, descent=descent)


def thinned(posterior: grhmc.Posterior, count: int) -> grhmc.Posterior:
    """Chains differ more than a chain's draws do, so each gives its share, evenly spaced."""
    stats = posterior.stats
    chains, draws = stats.log_density.shape
    if adapters.check_count("draws", count, 1) > chains * draws:
        raise ValueError(
            f"draws={count} is more than the {chains * draws} that the fit has. Ask for at most "
            "that many, or sample for longer."
        )
    places = (2 * torch.arange(count) + 1) * (chains * draws) // (2 * count)
    kept = chains if count % chains == 0 else 1

    def chosen(values: Tensor) -> Tensor:
        if values.shape[1] == 1 and kept == chains and draws > 1:  # each chain's descent
            return values
        values = values.expand(-1, draws, *values.shape[2:])
        return values[places // draws, places % draws].unflatten(0, (kept, -1))

    own = {name: v[:kept] for name, v in vars(stats).items() if isinstance(v, Tensor)}
    own["log_density"] = chosen(stats.log_density)
    return _changed(posterior, chosen, dataclasses.replace(stats, **own))  # type: ignore[arg-type]


def _in_float32(posterior: grhmc.Posterior) -> grhmc.Posterior:
    return _changed(posterior, lambda v: v.float() if v.is_floating_point() else v, posterior.stats)
