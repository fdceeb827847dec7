"""Every kind of table as a pandas DataFrame."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd


def as_pandas(values: Any) -> Any:
    """An Arrow or polars table or column, or an array of dates or texts. Anything else stays."""
    if isinstance(values, pd.DataFrame | pd.Series):
        return values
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


def _holds_more_than_numbers(array: np.ndarray) -> bool:
    if array.dtype.kind in "biufcmM":
        return array.dtype.kind in "mM"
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
    return x.infer_objects().rename(columns=str) if isinstance(x, pd.DataFrame) else None
