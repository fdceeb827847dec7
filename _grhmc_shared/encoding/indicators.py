"""A table's codes as plain columns, for a regression or a network of the user's own."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from .levels import level_numbers


class Indicators(nn.Module):
    """Fills the gaps, spreads each category but for its first level, and then marks the gaps."""

    fills: Tensor
    ignored: Tensor
    sources: Tensor
    levels: Tensor
    flagged: Tensor

    def __init__(
        self,
        columns: Mapping[str, list[str]],
        given_fills: Mapping[str, Any],
        ignored: Collection[str],
        flagged: Collection[str],
    ) -> None:
        """The arguments are fields of a `Columns`, of which `columns` is the `levels`."""
        super().__init__()
        fills, sources, wanted = list[float](), list[int](), list[int]()
        for at, (name, levels) in enumerate(columns.items()):
            fill = given_fills.get(name, math.nan)
            fills.append(level_numbers(pd.Series([fill]), levels)[0] if levels else fill)
            own = list(range(1, len(levels))) if levels else [-1]  # which stands for the value
            sources, wanted = sources + [at] * len(own), wanted + own
        places = {name: at for at, name in enumerate(columns)}
        buffers = {
            "fills": torch.tensor(fills, dtype=torch.float64),
            "ignored": torch.tensor([name in ignored for name in columns]),
            "sources": torch.tensor(sources, dtype=torch.long),
            "levels": torch.tensor(wanted, dtype=torch.float64),
            "flagged": torch.tensor([places[name] for name in flagged], dtype=torch.long),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.cpu())

    def forward(self, codes: Tensor) -> Tensor:
        gaps = codes.isnan()
        filled = torch.where(gaps | self.ignored, self.fills, codes).index_select(1, self.sources)
        spread = torch.where(self.levels < 0, filled, (filled == self.levels).to(filled.dtype))
        if not self.flagged.numel():
            return spread
        return torch.cat([spread, gaps.to(spread.dtype).index_select(1, self.flagged)], 1)
