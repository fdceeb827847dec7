"""The training data as tensors, and the scaling between the data's units and the network's."""

import dataclasses
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from _grhmc_shared.features import as_tensor, is_text, level_numbers, levels_of
from torch_grhmc import TargetError


def _as_labels(y: Any) -> pd.Series | None:
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
    if isinstance(y, Tensor | pd.DataFrame) or getattr(y, "ndim", 1) != 1:
        return None
    column = y if isinstance(y, pd.Series) else pd.Series(list(y), name="y")
    texts = is_text(column) and (column.dtype == "category" or isinstance(column.iloc[0], str))
    return column if texts else None


def classes_of(y: Any) -> list[str]:
    """The names of the classes if y is text; otherwise none."""
    labels = _as_labels(y)
    if labels is not None and labels.isna().any():
        raise TargetError(f"y is missing in row {labels.index[labels.isna()][0]}. Drop that row.")
    return [] if labels is None else levels_of(labels)


def read_y(y: Any, classes: list[str]) -> Tensor:
    labels = _as_labels(y)
    return level_numbers(labels, classes) if classes and labels is not None else as_tensor(y, "y")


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
    def of(cls, values: Tensor, wanted: bool) -> "Scaling":
        if not wanted or len(values) < 2:
            return cls.none()
        scale, center = torch.std_mean(values.double(), 0)
        return cls(center, torch.where(scale > 1e-12 * center.abs(), scale, 1.0))

    def apply(self, values: Any) -> Any:
        real = isinstance(values, Tensor) and values.is_floating_point()
        return (values - self.center) / self.scale if real and not self.is_none else values
