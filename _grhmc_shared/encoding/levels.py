"""Names and categories, told apart as people would."""

import numbers
import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

UNSEEN = -1  # the number of a level that the training rows lack
_WHOLE = re.compile(r"([-+]?\d+)\.0*")
_TRUTHS = {"true": "1", "false": "0", "1": "true", "0": "false"}


def fold(text: object) -> str:
    """`text` without the differences of case, spacing and composition that people overlook."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).split()).casefold()


def find_column(name: str, names: Collection[str], source: str) -> str:
    matches = [name] if name in names else [other for other in names if fold(other) == fold(name)]
    if len(matches) != 1:
        listed = ", ".join(map(repr, names))
        raise ValueError(f"{source} has no column '{name}'. Its columns are {listed}.")
    return matches[0]


def name_of(level: object) -> str:
    """A whole number has all its digits, and no decimal point."""
    whole = isinstance(level, numbers.Real) and not isinstance(level, numbers.Integral)
    return str(int(level) if whole and float(level).is_integer() else level)  # type: ignore[call-overload,arg-type]


def key_of(level: object) -> str:
    """The same for 2, 2.0, "2" and "2.0"."""
    text = fold(name_of(level))
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def other_spelling(key: str) -> str | None:
    """True is 1, and False is 0."""
    return _TRUTHS.get(key)


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "biufMm"


def levels_of(column: pd.Series) -> list[str]:
    """The distinct texts, each as it is first spelled, in order."""
    spellings = {key_of(text): str(text).strip() for text in column.unique()[::-1]}
    return sorted(spellings.values(), key=fold)


def level_numbers(column: pd.Series, levels: Sequence[str]) -> np.ndarray:
    """NaN where a value is missing."""
    places = {key_of(level): number for number, level in enumerate(levels)}
    codes, distinct = pd.factorize(column)
    keys = map(key_of, distinct)
    found = [places.get(key, places.get(other_spelling(key) or key, UNSEEN)) for key in keys]
    return np.array([*found, np.nan])[codes]
