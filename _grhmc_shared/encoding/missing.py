"""Rows with missing values, and the notes that say what was done with them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from torch_grhmc import TargetError

from .frames import as_pandas

_LISTED = 5  # rows that a note names


class GapWarning(UserWarning):
    """Says what was done with missing values or new levels."""


def note(what: str, rows: Any) -> None:
    """`what` has a place `{}` for the count of `rows`, which are named after it."""
    if len(rows):
        listed = ", ".join(map(str, rows[:_LISTED])) + ", ..." * (len(rows) > _LISTED)
        counted = f"{len(rows)} row{'s' * (len(rows) > 1)}"
        warnings.warn(f"{counted.join(what.rsplit('{}', 1))} ({listed}).", GapWarning, stacklevel=4)


def _is_table(values: Any) -> bool:
    return isinstance(values, pd.DataFrame | pd.Series)


def _without(gaps: Any, x: Any, y: Any, what: str) -> tuple[Any, Any]:
    if not gaps.any() or len(x) != len(y):
        return x, y
    if gaps.all():
        raise TargetError(f"Every row has {what}. Fill some in, or leave out the emptiest column.")
    note(f"Left out {{}} with {what}", (y if _is_table(y) else x).index[gaps])
    x, y = (v[~gaps] if hasattr(v, "shape") else pd.Series(v)[~gaps].tolist() for v in (x, y))
    return x, y


def drop_rows_without_target(x: Any, y: Any) -> tuple[Any, Any]:
    """From a table, with a note. Arrow and polars come back as pandas."""
    x, y = as_pandas(x), y if isinstance(y, np.ndarray) else as_pandas(y)
    if not (_is_table(y) and hasattr(x, "shape")):
        return x, y
    return _without(pd.DataFrame(y).isna().all(axis=1).to_numpy(), x, y, "no target")


def drop_incomplete_rows(x: Any, y: Any) -> tuple[Any, Any]:
    x, y = drop_rows_without_target(x, y)
    if not _is_table(x):
        return x, y
    gaps = pd.DataFrame(x).isna()
    return _without(gaps.loc[:, ~gaps.all()].any(axis=1).to_numpy(), x, y, "a missing predictor")
