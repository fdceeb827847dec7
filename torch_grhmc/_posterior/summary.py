"""Draws as a table, with a row for each element."""

import itertools
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._graph.devices import on_the_host
from .mixing import Mixing

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS_AT_ONCE = 500_000  # in one pass of the statistics, which then stays in the cache
_QUANTILES = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}


def scalars(values: Mapping[str, Tensor], most: int) -> dict[str, Tensor]:
    """The (chains, draws) of about `most` elements, taken evenly from each name, by their labels
    such as `w[0, 1]`."""
    columns = {}
    for name, value in values.items():
        shape, size = value.shape[2:], value.shape[2:].numel()
        flat = value.detach().reshape(*value.shape[:2], size)
        taken = min(size, max(1, most // len(values)))
        for place in np.linspace(0, size - 1, taken).round().astype(int).tolist():
            index = [int(i) for i in np.unravel_index(place, shape)] if shape else []
            columns[f"{name}{index or ''}"] = flat[:, :, place].cpu()
    return columns


def _parts(values: Mapping[str, Tensor]) -> Iterator[Tensor]:
    """All elements in order, a few at a time, as (elements, chains, draws)."""
    for value in values.values():
        flat = value.detach().reshape(*value.shape[:2], value.shape[2:].numel())
        for part in flat.split(max(1, _NUMBERS_AT_ONCE // max(value.shape[:2].numel(), 1)), 2):
            if part.shape[2]:
                yield part.permute(2, 0, 1)


def _statistics(draws: Tensor) -> dict[str, Tensor]:
    draws = draws.to("cpu", torch.float64).contiguous()
    mixing = Mixing(draws)
    return {
        "mean": draws.mean((1, 2)),
        "sd": draws.std((1, 2), correction=int(draws[0].numel() > 1)),
        **{name: mixing.quantile(level) for name, level in _QUANTILES.items()},
        "mcse_mean": mixing.mcse_mean(),
        "ess_bulk": mixing.ess_bulk(),
        "ess_tail": mixing.ess_tail(),
        "r_hat": mixing.r_hat(),
    }


@on_the_host()
def summarize(values: Mapping[str, Tensor]) -> "pd.DataFrame":
    """Describe any draws, as :meth:`Posterior.summary` does.

    Args:
        values: Tensors of shape (chains, draws, ...), by name.

    Returns:
        A row for each element: its mean, sd and quantiles, the Monte Carlo standard error of the
        mean, the effective sample sizes, and R-hat.

    Examples:
        >>> list(grhmc.summarize({"w": posterior["log_w"].exp()}).index)
        ['w[0]', 'w[1]']
    """
    import pandas as pd  # noqa: PLC0415

    labels = [
        f"{name}{list(index) or ''}"
        for name, value in values.items()
        for index in itertools.product(*map(range, value.shape[2:]))
    ]
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:  # NumPy's sorts use one core each
        parts = list(pool.map(_statistics, _parts(values)))
    columns = {name: torch.cat([part[name] for part in parts]).numpy() for name in parts[0]}
    return pd.DataFrame(columns, index=labels)
