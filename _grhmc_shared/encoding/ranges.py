"""The range of each column of numbers that the training rows support."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_WILD = 0.002  # of the rows at each end, or `_FEW_WILD` if that is more
_FEW_WILD = 3
# A cell is wild if it lies this many times as far from the median as the cell before it. The
# largest of some thousand lognormal amounts seldom lies over three times as far.
_WILD_RATIO = 6.0
# A new row of the same kind seldom passes the range by more than the span of so many outer rows.
_OUTER_ROWS = 12


class Ranges(NamedTuple):
    """Each has a value for each column. A column with no range, such as a category, has an
    endless one. The `chance` margins are those by which a row may pass it just by chance."""

    low: Tensor
    high: Tensor
    chance_low: Tensor
    chance_high: Tensor
    std: Tensor  # of the cells within the range

    @classmethod
    def of(cls, codes: Tensor, has_range: list[bool]) -> "Ranges":
        endless = (-math.inf, math.inf, 0.0, 0.0, 1.0)
        rows = []
        for column, is_number in zip(codes.T, has_range, strict=True):
            ordered = column[~column.isnan()].double().sort().values if is_number else column[:0]
            varies = len(ordered) > 1 and ordered[0] < ordered[-1]
            rows.append(_range_of(_without_wild(ordered)) if varies else endless)
        return cls(*torch.tensor(rows, dtype=torch.float64, device="cpu").T)

    def stored(self) -> Tensor:
        return torch.stack(self)

    def clamped(self, codes: Tensor) -> Tensor:
        return codes.clamp(self.low.to(codes), self.high.to(codes))

    def clearly_outside(self, codes: Tensor) -> Tensor:
        """A mask of the cells."""
        return (codes < self.low - self.chance_low) | (codes > self.high + self.chance_high)


def _without_wild(ordered: Tensor) -> Tensor:
    count, middle = len(ordered), float(ordered[len(ordered) // 2])
    most = min(max(round(_MOST_WILD * count), _FEW_WILD), count // 10)

    def wild_cells(outermost_first: list[float]) -> int:
        distances = [abs(value - middle) for value in outermost_first]
        for wild in range(most, 0, -1):
            if distances[wild - 1] > _WILD_RATIO * distances[wild] > 0:
                return wild
        return 0

    below = wild_cells(ordered[: most + 1].tolist())
    above = wild_cells(ordered[-most - 1 :].flip(0).tolist())
    return ordered[below : count - above]


def _range_of(ordered: Tensor) -> tuple[float, ...]:
    outer = min(_OUTER_ROWS, len(ordered) // 2)
    low, high, inner_low, inner_high = ordered[[0, -1, outer, -1 - outer]].tolist()
    return low, high, abs(inner_low - low), abs(high - inner_high), float(ordered.std())
