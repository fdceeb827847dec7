"""Every kind of table as a pandas DataFrame."""

import datetime
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd


def as_pandas(values: Any) -> Any:
    """An Arrow or polars table or column, or an array of dates, of texts or with a mask.
    Anything else stays."""
    if isinstance(values, pd.DataFrame | pd.Series):
        return values
    if isinstance(values, np.ma.MaskedArray):
        return _unmasked(values)
    if isinstance(values, pd.Index) and not isinstance(values, pd.MultiIndex):
        return values.to_series(pd.RangeIndex(len(values)))
    if isinstance(values, list | tuple) and values and _is_a_time(values[0]):
        return pd.Series(values)
    if isinstance(values, np.ndarray):
        if values.ndim not in (1, 2) or not _holds_more_than_numbers(values):
            return values
        return pd.DataFrame(values) if values.ndim == 2 else pd.Series(values)
    if type(values).__module__.startswith("pyarrow") and not hasattr(values, "num_chunks"):
        import pyarrow  # noqa: PLC0415

        if isinstance(values, pyarrow.Array | pyarrow.RecordBatch):
            is_column = isinstance(values, pyarrow.Array)
            values = pyarrow.chunked_array([values]) if is_column else pyarrow.table(values)
    found = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({column.name: _series(column) for column in found.iter_columns()})
    return _series(found) if isinstance(found, nw.Series) else values


def _unmasked(values: Any) -> Any:
    """What lies under a mask is missing."""
    if not np.ma.is_masked(values):
        return as_pandas(values.data)
    if values.ndim > 2:
        return values.astype(float).filled(np.nan)
    kind = pd.DataFrame if values.ndim == 2 else pd.Series
    return kind(values.data).mask(np.ma.getmaskarray(values))


def _is_a_time(value: Any) -> bool:
    return isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)


def _holds_more_than_numbers(array: np.ndarray) -> bool:
    if array.dtype.kind in "biufcmM":
        return array.dtype.kind in "mM"
    if array.dtype.kind == "O" and any(map(_is_a_time, array.flat[:1])):
        return True
    try:
        array.astype(float)
    except (TypeError, ValueError):
        return True
    return False


def _series(column: Any) -> pd.Series:
    """Without Arrow, which polars does not need."""
    kind = column.dtype
    if kind in (nw.Categorical, nw.Enum):
        return pd.Series(column.to_list(), dtype="category", name=column.name)
    if kind == nw.Date:
        column = column.cast(nw.Datetime("ms"))
    elif kind == nw.Decimal:
        column = column.cast(nw.Float64)
    elif kind == nw.Datetime and kind.time_zone:
        column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return pd.Series(column.to_numpy(), name=column.name)


def as_frame(x: Any) -> pd.DataFrame | None:
    """With its columns named by texts. None if `x` is no table."""
    x = as_pandas(x)
    x = x.to_frame() if isinstance(x, pd.Series) else x
    return _inferred(x).rename(columns=str) if isinstance(x, pd.DataFrame) else None


def _inferred(x: pd.DataFrame) -> pd.DataFrame:
    return x.infer_objects() if (x.dtypes == "object").any() else x
