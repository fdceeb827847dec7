"""The scaling between the data's units and the network's."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

_MOST_WILD = 3  # rows
_WILD_SPREAD = 5.0  # times the others', which skewed amounts hardly reach
_FEWEST_ROWS = 30  # to tell
_ROWS_AT_ONCE = 4096  # so that a large float32 table is never held in float64


def spread_of(values: Tensor) -> Tensor:
    """Each column's root mean square about its mean, with NaN left out."""
    return (values - values.nanmean(0)).square().nanmean(0).sqrt()


def wild_row(column: Tensor) -> int | None:
    """The farthest, if a few rows make nearly all of a column's spread."""
    distances = (column - column.nanmedian()).abs().nan_to_num()
    if len(column) < _FEWEST_ROWS:
        return None
    rest = distances.topk(len(column) - _MOST_WILD, largest=False, sorted=False).values
    return int(distances.argmax()) if distances.norm() > _WILD_SPREAD * rest.norm() > 0 else None


@dataclasses.dataclass(frozen=True)
class Scaling:
    center: Tensor
    scale: Tensor

    @classmethod
    def none(cls) -> "Scaling":
        return cls(torch.zeros((), dtype=torch.float64), torch.ones((), dtype=torch.float64))

    @property
    def is_none(self) -> bool:
        return bool((self.center == 0).all() and (self.scale == 1).all())

    @classmethod
    def of(cls, values: Tensor) -> "Scaling":
        """The mean and standard deviation along the first axis, with NaN left out."""
        if len(values) < 2:
            return cls.none()
        parts = values.split(_ROWS_AT_ONCE)
        known = torch.stack([(~part.isnan()).sum(0) for part in parts]).sum(0)
        center = sum(part.double().nansum(0) for part in parts) / known.clamp(min=1)
        squares = sum((part - center).square().nansum(0) for part in parts)
        scale = (squares / (known - 1).clamp(min=1)).sqrt()
        return cls(center, torch.where(scale > 1e-12 * center.abs(), scale, 1.0))

    def limited(self, centred: Tensor, scaled: Tensor) -> "Scaling":
        """Only for the columns that these allow. One that is scaled but not centred gets a root
        mean square of about one."""
        size = torch.where(centred, self.scale, self.scale.hypot(self.center))
        return Scaling(torch.where(centred, self.center, 0.0), torch.where(scaled, size, 1.0))

    def undo(self, values: Tensor) -> Tensor:
        return values * self.scale + self.center

    def apply(self, values: Any) -> Any:
        if not (isinstance(values, Tensor) and values.is_floating_point()) or self.is_none:
            return values
        return (values - self.center.to(values.device)) / self.scale.to(values.device)
