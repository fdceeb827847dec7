"""From what the user has to returns in time order."""

import warnings
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from _grhmc_shared.encoding.arrays import as_tensor
from _grhmc_shared.encoding.frames import as_pandas
from _grhmc_shared.encoding.kinds import kind_of
from _grhmc_shared.encoding.missing import note
from _grhmc_shared.tables import cells
from torch_grhmc import TargetError

_SHORTEST = 10  # values: fewer would give back the prior
_DATES = "Give the dates as datetimes, or as text such as 2024-01-31."


class Series(NamedTuple):
    returns: Tensor
    dates: Tensor | None  # nanoseconds since 1970
    name: str


def _holds_dates(values: Any) -> bool:
    column = pd.Series(values).dropna()
    if len(column) and isinstance(column.iloc[0], str):
        return cells.looks_like_date(column.iloc[0])
    return kind_of(column, ("date",)) == "date"


def _one_column(table: pd.DataFrame) -> pd.Series:
    dated = [name for name, column in table.items() if _holds_dates(column)]
    table = table.set_index(dated[0]) if dated else table
    numbers = [name for name, column in table.items() if kind_of(column, ("number",)) == "number"]
    if len(numbers) != 1:
        raise TargetError(f"Pass one column of numbers; this table has {list(table.columns)}.")
    return table[numbers[0]]


def _read_dates(dates: Any) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The instants, which put the series in order, and the times that a local clock showed."""
    index = pd.Index(as_pandas(dates))
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if len(index) and all(isinstance(text, str) for text in index):
        try:
            instants = pd.DatetimeIndex(cells.one_reading([text.strip() for text in index]))
        except cells.UnclearDateError as error:
            raise TargetError(f"Row {error.row}: {error} {_DATES}") from None
        return instants, instants
    if not _holds_dates(index):
        raise TargetError(_DATES)
    instants = pd.DatetimeIndex(pd.to_datetime(index, utc=True)).tz_localize(None)
    return instants, index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else instants


def _nanoseconds(dates: pd.DatetimeIndex) -> Tensor:
    return torch.tensor(dates.as_unit("ns").to_numpy().astype("int64"))


def read_series(data: Any, prices: bool | None, dates: Any) -> Series:
    data = as_pandas(data)
    data = _one_column(data) if isinstance(data, pd.DataFrame) else data
    name = str(getattr(data, "name", None) or "return")
    index = data.index if isinstance(data, pd.Series) else None
    if dates is None and index is not None and index.nlevels == 1 and _holds_dates(index):
        dates = index
    values = as_tensor(data, "The series", gaps=True).double()
    if values.numel() != len(values) or values.isfinite().sum() < _SHORTEST:
        raise TargetError(
            f"Give one series of at least {_SHORTEST} values, not {tuple(values.shape)}."
        )
    values, stamps = values.reshape(-1), None
    rows = pd.RangeIndex(len(values)) if index is None else index
    note("Took {} with no value as unobserved", rows[values.isnan().numpy()].map(str))
    if dates is not None:
        instants, clock_times = _read_dates(dates)
        if len(instants) != len(values) or instants.hasnans:
            raise TargetError(f"Give a date for each of the {len(values)} values.")
        if instants.has_duplicates:
            twice = clock_times[instants.duplicated()][0]
            raise TargetError(f"The date {twice} occurs twice. Keep one row.")
        order = _nanoseconds(instants).argsort()
        values, stamps = values[order], _nanoseconds(clock_times)[order]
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
