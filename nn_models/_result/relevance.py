"""How much each column of a table matters to the predictions."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from _grhmc_shared.prediction import figures

_MOST_ROWS = 500  # each share is then known to about a tenth of itself
_MOST_BARS = 30  # which fill a page


def relevance(
    predict: Callable[[Tensor], Tensor], x: Tensor, places: Mapping[Any, list[int]]
) -> "pd.Series[float]":
    """Jansen's (1999) estimate of each column's total Sobol index, the largest first."""
    generator = torch.Generator().manual_seed(0)
    x = x[torch.randperm(len(x), generator=generator)[:_MOST_ROWS]]
    usual, others, shares = predict(x), x.roll(1, 0), {}
    variance = float(usual.var(0).sum())
    for name, columns in places.items():
        changed = x.clone()
        changed[:, columns] = others[:, columns]
        squares = float((predict(changed) - usual).square().mean(0).sum())
        shares[name] = squares / (2 * variance) if variance else 0.0
    return pd.Series(shares, name="relevance").sort_values(ascending=False).rename_axis("column")


def draw_relevance(shares: "pd.Series[float]") -> Any:
    shown = shares.iloc[:_MOST_BARS]
    figure, axes = figures.subplots(figsize=(7, 1.5 + 0.25 * len(shown)))
    axes.barh(range(len(shown)), shown.to_numpy())
    axes.set_yticks(range(len(shown)), [str(name)[:40] for name in shown.index])
    axes.invert_yaxis()
    rest = f" (the first {len(shown)} of {len(shares)})" * (len(shown) < len(shares))
    axes.set(title=f"Relevance of each column{rest}", xlabel="share of the predictions' variance")
    return figures.keep_text_literal(figure)
