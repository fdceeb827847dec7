"""y as a tensor, and the names and order of its classes."""

import dataclasses
import re
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torch_grhmc import TargetError

from .arrays import as_tensor
from .frames import as_pandas
from .levels import fold, is_text, key_of, name_of, other_spelling

_MOST_NUMBERED_CLASSES = 10  # as many as digits; more whole numbers are more often counts
_ROWS_FOR_EACH_CLASS = 4  # with fewer, a few whole numbers are as likely to be measurements


def _as_column(y: Any) -> pd.Series | None:
    """y if it has one value for each row."""
    y = as_pandas(y)
    if getattr(y, "shape", ())[1:] == (1,):
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y[:, 0]
    if isinstance(y, pd.DataFrame) or getattr(y, "ndim", 1) != 1:
        return None
    if isinstance(y, Tensor):
        y = as_tensor(y, "y", gaps=True).numpy()
    return y if isinstance(y, pd.Series) else pd.Series(y, name="y")


def as_text(y: Any) -> pd.Series | None:
    column = None if isinstance(y, Tensor) else _as_column(y)
    if column is None or not is_text(column):
        return None
    named = column.dtype == "category" or any(isinstance(v, str) for v in column.dropna()[:1])
    return column if named else None


def looks_like_classes(y: Any) -> bool:
    """Text, two values, or a few consecutive whole numbers from 0 or 1 that each recur."""
    column = _as_column(y)
    if column is None:
        return False
    if column.dtype.kind in "mM":
        return False
    if as_text(column) is not None or column.nunique() == 2:
        return True
    values = sorted(column.dropna().unique())
    few = 1 < len(values) <= min(_MOST_NUMBERED_CLASSES, len(column) / _ROWS_FOR_EACH_CLASS)
    return few and any(values == list(range(first, first + len(values))) for first in (0, 1))


def _names_in(column: pd.Series) -> set[str]:
    return set(map(name_of, column.dropna().unique().tolist()))


def _in_order(names: set[str]) -> list[str]:
    if all(re.fullmatch(r"\s*[-+]?\d+\s*", name) for name in names):
        return sorted(names, key=lambda name: (int(name), name))
    return sorted(names, key=lambda name: (fold(name), name))


@dataclasses.dataclass(frozen=True)
class Labels:
    """`classes` is empty if y holds plain numbers. With `by_value`, a number in y is the name of
    its class, and not its place in `classes`."""

    classes: list[str]
    by_value: bool = False

    @classmethod
    def of(cls, y: Any, numbers_are_names: bool = False) -> "Labels":
        column = _as_column(y) if numbers_are_names else as_text(y)
        if column is None:
            return cls([])
        if column.dtype != "category":
            return cls(_in_order(_names_in(column)), as_text(y) is None)
        declared = list(map(name_of, column.cat.categories))
        return cls(declared if column.cat.ordered else _in_order(set(declared)))

    def read(self, y: Any) -> Tensor:
        """A missing value is NaN."""
        y = as_pandas(y)
        by_name = self.by_value or (isinstance(y, pd.Series) and self._has_all(y))
        column = _as_column(y) if by_name else as_text(y)
        if column is None or not self.classes:
            return as_tensor(y, "y", gaps=True)
        places = {label: self._place(label, column) for label in column.dropna().unique().tolist()}
        numbers = torch.tensor(column.astype(object).map(places).to_numpy(float), device="cpu")
        return numbers if column.isna().any() else numbers.long()

    def _has_all(self, y: pd.Series) -> bool:
        return bool(self.classes) and _names_in(y).issubset(self.classes)

    def _place(self, label: Any, column: pd.Series) -> int:
        name = name_of(label)
        alike = [known for known in self.classes if key_of(known) == key_of(name)]
        alike = alike or [k for k in self.classes if key_of(k) == other_spelling(key_of(name))]
        if name in self.classes or len(alike) == 1:
            return self.classes.index(name if name in self.classes else alike[0])
        raise TargetError(
            f"Row {column.index[column == label][0]}, column '{column.name}': '{name}' did not "
            f"occur in the training data, which has {self.classes[:10]}. Correct it, or delete "
            "the row."
        )
