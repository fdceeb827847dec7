"""A table's codes as plain columns, for a regression or a network of the user's own."""

import math
from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import Tensor, nn

from .levels import level_numbers

if TYPE_CHECKING:
    from .columns import Columns


class Indicators(nn.Module):
    """Fills the gaps, spreads each category but for its first level, and then marks the gaps."""

    fills: Tensor
    ignored: Tensor
    sources: Tensor
    levels: Tensor
    flagged: Tensor

    def __init__(self, columns: "Columns") -> None:
        super().__init__()
        fills, sources, wanted = list[float](), list[int](), list[int]()
        for at, (name, levels) in enumerate(columns.levels.items()):
            fill = columns.fills.get(name, math.nan)
            fills.append(level_numbers(pd.Series([fill]), levels)[0] if levels else fill)
            own = list(range(1, len(levels))) if levels else [-1]  # which stands for the value
            sources, wanted = sources + [at] * len(own), wanted + own
        names = list(columns.levels)
        buffers = {
            "fills": torch.tensor(fills, dtype=torch.float64),
            "ignored": torch.tensor([name in columns.ignored for name in names]),
            "sources": torch.tensor(sources, dtype=torch.long),
            "levels": torch.tensor(wanted, dtype=torch.float64),
            "flagged": torch.tensor([names.index(n) for n in columns.flagged], dtype=torch.long),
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
