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

from .missing import note


def fold(text: object) -> str:
    """`text` without the differences of case, spacing and composition that people overlook."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).split()).casefold()


def find_column(name: str, names: Sequence[str], source: str) -> str:
    matches = [name] if name in names else [other for other in names if fold(other) == fold(name)]
    if len(matches) != 1:
        listed = ", ".join(map(repr, names))
        raise ValueError(f"{source} has no column '{name}'. Its columns are {listed}.")
    return matches[0]


def as_tensor(
    values: Any, what: str, widen: bool = True, gaps: bool = False, detach: bool = True
) -> Tensor:
    """On the CPU. With `widen`, real numbers become float64; integers and booleans always stay as
    they are. With `gaps`, some may be NaN."""
    if not isinstance(values, Tensor):
        try:
            if isinstance(values, pd.Series | pd.DataFrame) and values.isna().any(axis=None):
                values = values.to_numpy(float, na_value=np.nan)
            array = np.array(values)
            values = torch.from_numpy(array if array.dtype.kind in "biuf" else array.astype(float))
        except (TypeError, ValueError) as error:
            raise TargetError(f"{what} must hold numbers only: {error}.") from None
    tensor: Tensor = (values.detach() if detach else values).cpu()
    if tensor.ndim == 0 or len(tensor) == 0:
        raise TargetError(f"{what} has no rows.")
    if not tensor.is_floating_point():
        return tensor
    if (
        not tensor.sum().isfinite()
        and (wrong := tensor.isinf() if gaps else ~tensor.isfinite()).any()
    ):
        row, *column = wrong.nonzero()[0].tolist()
        place = f"row {row}" + (f", column {column[0]}" if len(column) == 1 else "")
        raise TargetError(f"{what} holds NaN or infinity at {place}. Drop or fill in that row.")
    return tensor.double() if widen else tensor


def check_rows(rows: int, y: Tensor) -> None:
    if rows != len(y):
        raise TargetError(f"x has {rows} rows but y has {len(y)}. Give one y for each row of x.")


def levels_of(column: pd.Series) -> list[str]:
    """The distinct texts, each as it is first spelled, in order."""
    spellings = {fold(text): str(text).strip() for text in column.unique()[::-1]}
    return [spellings[key] for key in sorted(spellings)]


def level_numbers(column: pd.Series, levels: Sequence[str]) -> Tensor:
    places = {fold(level): number for number, level in enumerate(levels)}
    numbers = column.map(fold).astype(object).map(places)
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
    """The training table's columns, each with its levels if it is text. Empty for an array.

    `fills` has what stands in for a missing value of each column. The `flagged` columns had some in
    training, and get an indicator of them.
    """

    levels: dict[str, list[str]]
    fills: dict[str, Any] = dataclasses.field(default_factory=dict)
    flagged: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, x: Any, fill: bool = False) -> "Columns":
        """With `fill`, the training rows themselves may have missing values."""
        if isinstance(x, pd.Series):
            x = x.to_frame()
        if not isinstance(x, pd.DataFrame):
            return cls({})
        if x.columns.duplicated().any() or not len(x.columns):
            raise TargetError("x needs at least one column, and a different name for each.")
        levels, fills, flagged = {}, {}, []
        for name, whole in x.infer_objects().rename(columns=str).items():
            column = whole.dropna()
            if not fill or column.empty:
                _check_filled(whole)
            flagged += [name] * (len(column) < len(whole))
            levels[name] = found = levels_of(column) if is_text(column) else []
            if name not in flagged and (len(found) == 1 or column.nunique() == 1):
                raise TargetError(
                    f"Column '{name}' is constant ('{column.iloc[0]}' in rows {column.index[0]} to "
                    f"{column.index[-1]}), so it cannot explain anything. Leave it out (--drop)."
                )
            if len(found) > max(10, len(x) / 2):
                raise TargetError(
                    f"Column '{name}' has {len(found)} different texts in {len(x)} rows, such as "
                    f"'{found[0]}', so it names rows and not groups. Leave it out (--drop)."
                )
            usual = str(column.map(fold).mode()[0]) if found else float(_numbers(column).mean())
            fills[name] = usual
        return cls(levels, fills, flagged)

    @classmethod
    def from_attrs(cls, attrs: dict[str, Any]) -> "Columns":
        return cls(attrs["levels"], attrs.get("fills", {}), attrs.get("flagged", []))

    def attrs(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @property
    def names(self) -> list[str]:
        """Of the encoded columns. The first level of a text column is the baseline."""
        names = []
        for name, levels in self.levels.items():
            names += [f"{name}={level}" for level in levels[1:]] if levels else [name]
        return names + [f"{name} is missing" for name in self.flagged]

    @property
    def places(self) -> dict[str, list[int]]:
        """Of the encoded columns that each of the table's columns has become."""
        owners: list[str] = []
        for name, levels in self.levels.items():
            owners += [name] * (len(levels) - 1 if levels else 1)
        owners += self.flagged
        return {n: [at for at, owner in enumerate(owners) if owner == n] for n in self.levels}

    def _found_in(self, x: Any) -> dict[str, pd.Series]:
        """A DataFrame's columns are found by name, in any order."""
        x = x.to_frame() if isinstance(x, pd.Series) else x
        if not self.levels or not isinstance(x, pd.DataFrame):
            return {}
        x = x.infer_objects().rename(columns=str)
        return {name: x[find_column(name, list(x.columns), "x")] for name in self.levels}

    def encode(self, x: Any, widen: bool = True, detach: bool = True) -> Tensor:
        columns, parts = self._found_in(x), []
        if not columns:
            return as_tensor(x, "x", widen, detach=detach)
        for name, column in columns.items():
            if name not in self.fills:
                _check_filled(column)
            gaps, levels = column.isna(), self.levels[name]
            if levels:
                filled = column.astype(object).mask(gaps, self.fills.get(name))
                parts.append(level_numbers(filled, levels)[:, None] == torch.arange(1, len(levels)))
            else:
                filled = _numbers(column).mask(gaps, self.fills.get(name, 0.0))
                parts.append(as_tensor(filled, f"Column '{name}'")[:, None])
        parts += [torch.tensor(columns[name].isna().to_numpy())[:, None] for name in self.flagged]
        return torch.cat([part.double() for part in parts], 1)

    def note_missing(self, x: Any) -> None:
        for name, column in self._found_in(x).items():
            value = "commonest level" if self.levels[name] else "mean"
            flag = ", with an indicator" * (name in self.flagged)
            rows = column.index[column.isna()]
            note(f"Filled in {{}} of '{name}' by the training {value}{flag}", rows)


def _numbers(column: pd.Series) -> pd.Series:
    """A date is a count of days."""
    if column.dtype.kind == "M":
        return (column - pd.Timestamp(0, tz=column.dt.tz)) / pd.Timedelta(days=1)
    try:
        return column.astype("Float64" if column.dtype.kind in "biuf" else float).astype(float)
    except (TypeError, ValueError) as error:
        raise TargetError(f"Column '{column.name}' must hold numbers only: {error}.") from None


def _check_filled(column: pd.Series) -> None:
    if column.isna().any():
        raise TargetError(
            f"Row {column.index[int(column.isna().argmax())]}, column '{column.name}' is missing "
            "(NaN). Drop or fill in that row."
        )
