"""What a column holds, and its values as numbers. A date is a count of days since 1970, in UTC."""

import datetime
import decimal
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torch_grhmc import TargetError

from .levels import fold, is_text

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_DECIMAL = re.compile(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?")
_TRIED = 200  # values of a column, by which it is judged
_DAY = pd.Timedelta(days=1)
_OBJECTS = (
    ("date", (datetime.date, np.datetime64, pd.Period)),
    ("duration", (datetime.timedelta, np.timedelta64)),
    ("number", (decimal.Decimal,)),
)


def blanked(column: pd.Series, levels: Sequence[str] | None = None) -> pd.Series:
    """A text that marks a missing value is one, in memory as in a file. For new rows the trained
    `levels` decide which do, so that a cell's meaning never depends on the other rows."""
    if not is_text(column):
        return column
    texts = [value for value in column.dropna().unique() if isinstance(value, str)]
    marks = missing_marks(texts if levels is None else levels) - set(map(fold, levels or ()))
    gaps = [text for text in texts if text.strip().casefold() in marks]
    return column.mask(column.isin(gaps)) if gaps else column


def missing_marks(texts: Sequence[str]) -> frozenset[str]:
    """Among codes of two capitals, NA is a country or a continent."""
    codes = any(texts) and all(re.fullmatch(r"[A-Z]{2,4}|", text) for text in texts)
    return frozenset(["", "nan", "#n/a", "n/a", "<na>", *(() if codes else ("na", "null"))])


def kind_of(column: pd.Series, reads_text: tuple[str, ...]) -> str:
    """ "number", "date", "duration" or "text". A text is read only as the kinds in `reads_text`."""
    if not is_text(column):
        return {"M": "date", "m": "duration"}.get(column.dtype.kind, "number")
    some = column.dropna().iloc[:_TRIED].tolist()
    if odd := [value for value in some if isinstance(value, list | dict | set | np.ndarray)]:
        raise TargetError(
            f"Column '{column.name}' holds a {type(odd[0]).__name__} in each cell. Give each of "
            "its values a column of its own, or leave it out."
        )
    if column.dtype == "category" or not some or not reads_text:
        return "text"
    for kind, types in _OBJECTS:
        if all(isinstance(value, types) for value in some):
            return kind
    texts = [str(value).strip() for value in blanked(pd.Series(some, dtype=object)).dropna()]
    if "date" in reads_text and texts and all(map(_ISO.fullmatch, texts)):
        return "date"
    # Whole numbers that someone has kept as text are codes.
    if "number" in reads_text and all(map(_DECIMAL.fullmatch, texts)):
        return "text" if all(float(text).is_integer() for text in texts) else "number"
    return "text"


def numbers_of(column: pd.Series, kind: str, allows_infinity: bool = False) -> np.ndarray:
    """NaN where a value is missing. `kind` is empty for a fit that did not record it."""
    if kind == "number" and isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        plain = column.to_numpy(float)
        if allows_infinity or not np.isinf(plain).any():
            return plain  # type: ignore[no-any-return]
    found = kind_of(column, ("date",) if kind in ("", "date") else ("number",))
    kind = kind or ("number" if found == "text" else found)
    if column.isna().all():
        return np.full(len(column), np.nan)
    if found != kind and not (is_text(column) or found == "number" != kind == "date"):
        raise TargetError(f"Column '{column.name}' holds a {found} here, but a {kind} in training.")
    given = blanked(column.astype(object) if is_text(column) else column, levels=())
    if not is_text(given) and found == "number":  # a date may be given as its count of days
        values = given.astype("Float64")
    elif kind == "date":
        values = _days(given)
    elif kind == "duration":
        values = pd.to_timedelta(given, errors="coerce") / _DAY
    else:
        truths = given.map(lambda value: {"true": 1, "false": 0}.get(fold(value), value))
        values = pd.to_numeric(truths, errors="coerce")
    result: np.ndarray = values.to_numpy(float, na_value=np.nan)
    unread = np.isnan(result) if allows_infinity else ~np.isfinite(result)
    if (wrong := given.notna().to_numpy() & unread).any():
        row = int(wrong.argmax())
        raise TargetError(
            f"Row {column.index[row]}, column '{column.name}': '{column.iloc[row]}' is not a "
            f"finite {kind} like the others. Correct it, or leave the cell empty."
        )
    return result


def _days(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    instants = pd.to_datetime(column, utc=True, format="ISO8601", errors="coerce")
    return (instants - pd.Timestamp(0, tz="UTC").as_unit("s")) / _DAY
