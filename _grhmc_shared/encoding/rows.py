"""The rows of a fit or a score: x, y and their terms, less those rows that cannot be used.

A row's *terms* are its weight, its offset and its code of censoring.
"""

import dataclasses
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_grhmc import TargetError

from .frames import as_pandas
from .kinds import numbers_of
from .levels import find_column, fold
from .missing import note

Terms = Mapping[str, Tensor]  # each has a row for each of y
NO_TERMS: Terms = {}
TERMS = ("weights", "offset", "censored")
_RULES = {
    "weights": "a weight must be a number from 0 up",
    "offset": "an offset must be a finite number. Leave out the rows that have no exposure",
    "censored": "its codes are 0 (y is exact), 1 (a lower bound) and -1 (an upper bound)",
}
_LIGHT = 0.25  # a mean weight, which makes the posterior twice as wide
_MOST_REPEATS = 10  # times the rows, or `_FEW_REPEATED` if that is more
_FEW_REPEATED = 10_000


@dataclasses.dataclass(frozen=True)
class Rows:
    """`names` are those by which messages call the rows. `term_columns` has the column of x from
    which each term was taken, if it was."""

    x: Any
    y: Any
    terms: Terms
    names: pd.Index
    term_columns: dict[str, str]

    def _without(self, out: np.ndarray, what: str = "") -> "Rows":
        x = np.asarray(self.x) if _are_plain_rows(self.x) and out.any() else self.x
        if not out.any() or not hasattr(x, "shape") or len(x) != len(out):
            return self
        if out.all():
            raise TargetError(
                f"Every row has {what}. Fill some in, or leave out the emptiest column."
            )
        if what:
            note(f"Left out {{}} with {what}", self.names[out])
        y = self.y[~out] if hasattr(self.y, "shape") else pd.Series(self.y)[~out].tolist()
        terms = {name: values[~out] for name, values in self.terms.items()}
        return Rows(x[~out], y, terms, self.names[~out], self.term_columns)

    def weighty(self) -> "Rows":
        """Without the rows whose weight is zero."""
        weights = self.terms.get("weights")
        return self if weights is None else self._without((weights == 0).numpy())


def read_rows(
    x: Any, y: Any, given: Mapping[str, Any], complete: bool = False, stand_alone: bool = True
) -> Rows:
    """`given` has the terms, each as an array, a number or the name of a column. Rows need a
    target, and if `complete` every predictor. Arrow and polars come back as pandas.

    Unless the rows `stand_alone`, those of an array with no target are kept, since a network may
    pass them on to other rows.
    """
    warn_of_other_order(x, {"y": y, **given})
    y = as_pandas(y)
    x, values, columns = take_columns(as_pandas(x), given)
    count = len(y) if getattr(y, "ndim", 1) and hasattr(y, "__len__") else 0
    tables = [part.index for part in (y, x) if _is_table(part) and len(part) == count]
    names = tables[0] if tables else pd.RangeIndex(count)
    rows = Rows(x, y, _as_terms(values, count), names, columns)
    if _is_table(y) or (stand_alone and count):
        rows = rows._without(_lacks_target(y), "no target")
    if complete and _is_table(x) and len(x) == count:
        gaps = pd.DataFrame(rows.x).isna()
        gaps = gaps.loc[:, ~gaps.all()]
        rows = rows._without(gaps.any(axis=1).to_numpy(), "a missing predictor")
    return dataclasses.replace(rows, terms=_checked(rows.terms, rows.names))


def _are_plain_rows(x: Any) -> bool:
    return isinstance(x, list) and bool(x) and isinstance(x[0], list | numbers.Real)


def _lacks_target(y: Any) -> np.ndarray:
    gaps = y.isnan().cpu().numpy() if isinstance(y, Tensor) else np.asarray(pd.isna(y))
    return np.asarray(gaps.reshape(len(y), -1).all(1) if gaps.ndim else np.zeros(len(y), bool))


def warn_of_other_order(x: Any, others: Mapping[str, Any]) -> None:
    for name, other in others.items():
        if not (_is_table(x) and _is_table(other)) or x.index.equals(other.index):
            continue
        if len(x) == len(other) and x.index.symmetric_difference(other.index).empty:
            warnings.warn(
                f"x and {name} have the same index in another order. Their rows are paired by "
                f"position, and not by label. If that is wrong, give {name}.loc[x.index].",
                stacklevel=5,
            )


def _is_table(values: Any) -> bool:
    return isinstance(values, pd.DataFrame | pd.Series)


def take_columns(x: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any], dict[str, str]]:
    """x without the columns that `given` names, the terms' values, and those columns' names."""
    values = {term: value for term, value in given.items() if value is not None}
    named = {term: name for term, name in values.items() if isinstance(name, str)}
    if not named:
        return x, values, {}
    if not isinstance(x, pd.DataFrame | Mapping):
        term, name = next(iter(named.items()))
        raise TargetError(f"{term}='{name}' names a column, but x is no table. Give an array.")
    keys = {str(key): key for key in x}
    columns = {term: find_column(name, list(keys), "x") for term, name in named.items()}
    values |= {term: x[keys[name]] for term, name in columns.items()}
    kept = [key for name, key in keys.items() if name not in columns.values()]
    return x[kept] if _is_table(x) else {key: x[key] for key in kept}, values, columns


def read_terms(given: Mapping[str, Any], names: Any) -> dict[str, Tensor]:
    """Those that are not None, of the rows with these `names`."""
    return _checked(_as_terms(given, len(names)), names)


def _as_terms(values: Mapping[str, Any], rows: int) -> dict[str, Tensor]:
    terms = {}
    for name, value in values.items():
        if value is None:
            continue
        term = _numbers(name, value, rows)
        if len(term) != rows or (name == "weights" and term.numel() != rows):
            raise TargetError(
                f"{name} has the shape {tuple(term.shape)}, but there are {rows} rows. Give one "
                "value for each row."
            )
        terms[name] = term.flatten() if term.numel() == rows else term.flatten(1)
    return terms


def _numbers(name: str, value: Any, rows: int) -> Tensor:
    if isinstance(value, numbers.Real) or getattr(value, "ndim", 1) == 0:
        return torch.full((rows,), float(value), dtype=torch.float64, device="cpu")
    if isinstance(value, Tensor):
        return value.detach().cpu().double()
    value = as_pandas(value)
    if isinstance(value, pd.Series):
        kind = "duration" if value.dtype.kind == "m" else "number"
        value = numbers_of(value.rename(value.name or name), kind, allows_infinity=True)
    try:
        return torch.from_numpy(np.asarray(value).astype(float))
    except (TypeError, ValueError) as error:
        raise TargetError(f"{name} must hold numbers only: {error}.") from None


def _checked(terms: Terms, names: Any) -> dict[str, Tensor]:
    """The other terms of a row whose weight is zero may be anything, and become zero."""
    terms = dict(terms)
    for name in (name for name in TERMS if name in terms):
        values = terms[name].reshape(len(names), -1)
        if "weights" in terms:
            values = values.masked_fill(terms["weights"][:, None] == 0, 0.0)
        wrong = ~values.isfinite()
        if name == "weights":
            wrong |= values < 0
        elif name == "censored":
            wrong |= (values != 0) & (values.abs() != 1)
        if wrong.any():
            row, column = wrong.nonzero()[0].tolist()
            value = float(values[row, column])
            shown = "missing" if np.isnan(value) else f"{value:g}"
            raise TargetError(f"{name} is {shown} in row {names[row]}, but {_RULES[name]}.")
        terms[name] = values.reshape(terms[name].shape)
    if "weights" in terms and not terms["weights"].any():
        raise TargetError("The weights are zero in every row. Give some rows a positive weight.")
    return terms


def warn_of_light_weights(terms: Terms) -> None:
    weights = terms.get("weights")
    if weights is not None and weights[weights > 0].mean() < _LIGHT:
        warnings.warn(
            f"The weights sum to {float(weights.sum()):.3g} for {int((weights > 0).sum()):,} rows. "
            "A row counts as many times as its weight, so the posterior is as wide as that few "
            "rows would leave it. If they are normalised, divide them by their mean.",
            stacklevel=4,
        )


def counted(weights: Tensor | None) -> Any:
    """An index that repeats each row by its weight, so that any statistic of rows is weighted.

    Large or broken weights are only kept in proportion, which is enough to choose units by.
    """
    if weights is None:
        return slice(None)
    most = max(_MOST_REPEATS * len(weights), _FEW_REPEATED)
    if weights.sum() > most or (weights % 1).any():
        weights = (weights * (_MOST_REPEATS / 2 / weights.mean())).ceil()
    return torch.repeat_interleave(weights.long()).numpy()


def new_terms(
    x: Any, given: Mapping[str, Any], trained: Terms, columns: Mapping[str, str]
) -> tuple[Any, dict[str, Any]]:
    """For rows to predict or to score: x without the terms' columns, and the values of the terms
    in `given`. One that is None there is taken from the column that training had for it."""
    x = as_pandas(x)
    has = set(map(fold, x)) if isinstance(x, pd.DataFrame | Mapping) else set()
    named = {term: name for term, name in columns.items() if fold(name) in has}
    x, values, _ = take_columns(x, named | {n: v for n, v in given.items() if v is not None})
    if "offset" in trained and "offset" not in values:
        column = f", or a column '{columns['offset']}'" if "offset" in columns else ""
        raise TargetError(
            f"The fit had an offset, so new rows need one too. Give offset={column}. With "
            "offset=0, a count is for one unit of exposure."
        )
    if "offset" in values and "offset" not in trained:
        raise TargetError("The fit had no offset, so new rows cannot have one. Leave it out.")
    if "censored" in given and "censored" in trained and "censored" not in values:
        warnings.warn(
            "The fit had censored rows, but each of these is taken as exact. Give censored= their "
            "codes, or censored=0 if that is meant.",
            stacklevel=5,
        )
    return x, {term: values.get(term) for term in given}
