"""A fit with fewer draws, or with no training rows."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

import torch_grhmc as grhmc
from torch_grhmc import adapters

from .._data.batches import Batch

if TYPE_CHECKING:
    from .fit import Fit

_MADE_UP_ROWS = 4


def smaller(whole: "Fit", draws: int | None, keeps_rows: bool) -> "Fit":
    if whole._is_whole and not keeps_rows:
        raise ValueError("This model needs its training rows to predict. Leave out data=False.")
    fit = whole._with_draws(whole.posterior.stats.log_density.numel() if draws is None else draws)
    fit = fit if draws is None else fit._with(_in_float32(fit.posterior))
    if draws is not None:
        fit._keep(tuning=None, is_thinned=True)
    if fit._record.has_rows:
        fit._judge()
    if fit._record.x is None:
        return fit
    rows = fit._record.training if keeps_rows else made_up(fit._record.training)
    fit._replace_rows(rows, has_rows=keeps_rows and fit._record.has_rows, rows=fit._record.rows)
    return fit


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


def made_up(rows: Batch) -> Batch:
    """They have their shapes and types, and let `load` try the network."""
    generator = torch.Generator().manual_seed(0)

    def like(values: Tensor) -> Tensor:
        shape = (_MADE_UP_ROWS, *values.shape[1:])
        if not values.is_floating_point():  # tokens and masks: all have a 0, and most a 1
            return values.new_full(shape, int(values.max().clamp(0, 1)))
        # A column of whole numbers may be codes, of which only 0 is sure to be valid.
        is_whole = (values.nan_to_num() % 1 == 0).all(0)
        return (torch.rand(shape, generator=generator) * ~is_whole).to(values.dtype)

    blank = rows.map(lambda values: values.new_zeros(_MADE_UP_ROWS, *values.shape[1:]))
    return blank._replace(x=rows.x.map(like))
