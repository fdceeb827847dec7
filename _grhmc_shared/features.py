"""Tensors, arrays and DataFrames as numbers, with text columns as indicators."""

import dataclasses
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_grhmc import TargetError


def fold(text: object) -> str:
    """`text` without the differences of case, spacing and composition that people overlook."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).split()).casefold()


def find_column(name: str, names: Sequence[str], source: str) -> str:
    matches = [name] if name in names else [other for other in names if fold(other) == fold(name)]
    if len(matches) != 1:
        listed = ", ".join(map(repr, names))
        raise ValueError(f"{source} has no column '{name}'. Its columns are {listed}.")
    return matches[0]


def as_tensor(values: Any, what: str) -> Tensor:
    """Real numbers become float64; integers and booleans stay as they are."""
    if not isinstance(values, Tensor):
        try:
            array = np.array(values)
            values = torch.tensor(array if array.dtype.kind in "biuf" else array.astype(float))
        except (TypeError, ValueError) as error:
            raise TargetError(f"{what} must hold numbers only: {error}.") from None
    tensor: Tensor = values.detach().cpu()
    if tensor.ndim == 0 or len(tensor) == 0:
        raise TargetError(f"{what} has no rows.")
    if not tensor.isfinite().all():
        row, *column = (~tensor.isfinite()).nonzero()[0].tolist()
        place = f"row {row}" + (f", column {column[0]}" if len(column) == 1 else "")
        raise TargetError(f"{what} holds NaN or infinity at {place}. Drop or fill in that row.")
    return tensor.double() if tensor.is_floating_point() else tensor


def check_rows(x: Tensor, y: Tensor) -> None:
    if len(x) != len(y):
        raise TargetError(f"x has {len(x)} rows but y has {len(y)}. Give one y for each row of x.")


def levels_of(column: pd.Series) -> list[str]:
    """The distinct texts, each as it is first spelled, in order."""
    spellings = {fold(text): str(text).strip() for text in column.unique()[::-1]}
    return [spellings[key] for key in sorted(spellings)]


def level_numbers(column: pd.Series, levels: Sequence[str]) -> Tensor:
    numbers = (
        column.map(fold).astype(object).map({fold(level): n for n, level in enumerate(levels)})
    )
    if numbers.isna().any():
        row = int(numbers.isna().argmax())
        raise TargetError(
            f"Row {column.index[row]}, column '{column.name}': '{column.iloc[row]}' did not occur "
            f"in the training data, which has {list(levels)[:10]}. Correct it, or delete the row."
        )
    return torch.tensor(numbers.to_numpy(dtype=np.int64))


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "biufM"


@dataclasses.dataclass(frozen=True)
class Columns:
    """The training table's columns, each with its levels if it is text. Empty for an array."""

    levels: dict[str, list[str]]

    @classmethod
    def of(cls, x: Any) -> "Columns":
        if isinstance(x, pd.Series):
            x = x.to_frame()
        if not isinstance(x, pd.DataFrame):
            return cls({})
        if x.columns.duplicated().any() or not len(x.columns):
            raise TargetError("x needs at least one column, and a different name for each.")
        levels = {}
        for name, column in x.infer_objects().items():
            _check_filled(column)
            levels[str(name)] = found = levels_of(column) if is_text(column) else []
            if len(found) == 1 or column.nunique() == 1:
                raise TargetError(
                    f"Column '{name}' is constant ('{column.iloc[0]}' in rows {column.index[0]} to "
                    f"{column.index[-1]}), so it cannot explain anything. Leave it out (--drop)."
                )
            if len(found) > max(10, len(x) / 2):
                raise TargetError(
                    f"Column '{name}' has {len(found)} different texts in {len(x)} rows, such as "
                    f"'{found[0]}', so it names rows and not groups. Leave it out (--drop)."
                )
        return cls(levels)

    @property
    def names(self) -> list[str]:
        """Of the encoded columns. The first level of a text column is the baseline."""
        return [
            label
            for name, levels in self.levels.items()
            for label in [f"{name}={level}" for level in levels[1:]] or [name]
        ]

    def encode(self, x: Any) -> Tensor:
        """A DataFrame's columns are found by name, in any order."""
        x = x.to_frame() if isinstance(x, pd.Series) else x
        if not self.levels or not isinstance(x, pd.DataFrame):
            return as_tensor(x, "x")
        x, parts = x.infer_objects().rename(columns=str), []
        for name, levels in self.levels.items():
            column = x[find_column(name, list(x.columns), "x")]
            _check_filled(column)
            if levels:
                parts.append(level_numbers(column, levels)[:, None] == torch.arange(1, len(levels)))
            elif column.dtype.kind == "M":
                days = (column - pd.Timestamp(0, tz=column.dt.tz)) / pd.Timedelta(days=1)
                parts.append(as_tensor(days, name)[:, None])
            else:
                parts.append(as_tensor(column, f"Column '{name}'")[:, None])
        return torch.cat([part.double() for part in parts], 1)


def _check_filled(column: pd.Series) -> None:
    if column.isna().any():
        raise TargetError(
            f"Row {column.index[int(column.isna().argmax())]}, column '{column.name}' is missing "
            "(NaN). Drop or fill in that row."
        )
