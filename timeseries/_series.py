"""From what the user has to returns in time order."""

import warnings
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from _grhmc_shared.encoding.arrays import as_tensor
from _grhmc_shared.encoding.missing import note
from torch_grhmc import TargetError

_SHORTEST = 10  # values: fewer would give back the prior


class Series(NamedTuple):
    returns: Tensor
    dates: Tensor | None  # nanoseconds since 1970
    name: str


def _one_column(table: pd.DataFrame) -> pd.Series:
    dated = [name for name, column in table.items() if column.dtype.kind == "M"]
    table = table.set_index(dated[0]) if dated else table
    numbers = table.select_dtypes("number")
    if numbers.shape[1] != 1:
        raise TargetError(f"Pass one column of numbers; this table has {list(table.columns)}.")
    rest = table.drop(columns=numbers.columns)
    column = numbers.iloc[:, 0]
    if rest.shape[1] == 1 and not dated:
        return column.set_axis(_parse_dates(rest.iloc[:, 0]))
    return column


def _parse_dates(dates: Any) -> pd.DatetimeIndex:
    try:
        return pd.DatetimeIndex(pd.to_datetime(pd.Index(dates), format="ISO8601"))
    except (ValueError, TypeError):
        raise TargetError("Give the dates as datetimes, or as text such as 2024-01-31.") from None


def read_series(data: Any, prices: bool | None, dates: Any) -> Series:
    data = _one_column(data) if isinstance(data, pd.DataFrame) else data
    name = str(getattr(data, "name", None) or "return")
    if dates is None and isinstance(data, pd.Series):
        index = data.index.to_timestamp() if isinstance(data.index, pd.PeriodIndex) else data.index
        dates = index if isinstance(index, pd.DatetimeIndex) else None
    has_gaps = isinstance(data, pd.Series) and 0 < data.count() < len(data)
    if has_gaps:
        note("Took {} with no value as unobserved", data.index[data.isna()].astype(str))
    values = as_tensor(data, "The series", gaps=has_gaps).double()
    if values.numel() != len(values) or values.isfinite().sum() < _SHORTEST:
        raise TargetError(
            f"Give one series of at least {_SHORTEST} values, not {tuple(values.shape)}."
        )
    values, stamps = values.reshape(-1), None
    if dates is not None:
        index = _parse_dates(dates).tz_localize(None)
        if len(index) != len(values) or index.hasnans:
            raise TargetError(f"Give a date for each of the {len(values)} values.")
        if index.has_duplicates:
            raise TargetError(
                f"The date {index[index.duplicated()][0]} occurs twice. Keep one row."
            )
        stamps, order = torch.tensor(index.as_unit("ns").to_numpy().astype("int64")).sort()
        values = values[order]
    seen = values[~values.isnan()]
    if seen.min() == seen.max():
        raise TargetError(f"'{name}' is constant, so it has no volatility to model.")
    if prices is None and (prices := bool(seen.min() > 0)):
        warnings.warn(
            f"'{name}' is always positive, so it was taken as prices, and its log returns in "
            "percent were fitted. Confirm with prices=True (--prices), or deny with prices=False.",
            stacklevel=3,
        )
    if not prices:
        return Series(values, stamps, name)
    if seen.min() <= 0:
        raise TargetError(f"Prices must be positive, but '{name}' reaches {float(seen.min()):g}.")
    stamps = None if stamps is None else stamps[1:].clone()
    return Series(100 * values.log().diff(), stamps, "return, %")
