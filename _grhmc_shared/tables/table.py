"""The table reader behind all three commands. Rows are numbered as lines of the file."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..encoding.kinds import missing_marks
from ..encoding.levels import find_column, fold
from . import cells
from .grid import read_grid

_INDEX_NAMES = re.compile(r"|unnamed: ?0|index|id|row|row ?names|row ?number|#|\.\.\.1|no\.?")
_DATE_NAMES = re.compile(r"date|day|datum|time|timestamp|.*[ _]date")
_MOST_DIGITS = 15  # that a float holds. A longer whole number is a code


class Table:
    """A column is interpreted only when it is asked for, so one that is unused cannot fail."""

    def __init__(
        self,
        path: str | Path,
        encoding: str | None = None,
        decimal: str | None = None,
        dates: str | None = None,
        sheet: str | None = None,
        keeps_missing: bool = False,
    ) -> None:
        self.path = Path(path)
        self._decimal, self._date_order = decimal, dates
        header, rows, self._delimiter, self.notes = read_grid(self.path, encoding, sheet)
        self._keeps_missing = keeps_missing
        self.lines = [row.line for row in rows]
        self._texts: dict[str, list[str]] = {}
        for place, name in enumerate(" ".join(name.split()) for name in header):
            texts = [row.cells[place] for row in rows]
            if not name and not any(texts):
                continue
            if place == 0 and len(header) > 1 and _is_row_index(name, texts):
                self.notes.append("left out the first column, which numbers the rows")
                continue
            name = name or f"column {place + 1}"
            if name in self._texts:
                raise ValueError(f"{self.path}: two columns are named '{name}'. Rename one.")
            self._texts[name] = texts

    @property
    def names(self) -> list[str]:
        return list(self._texts)

    def find(self, name: str) -> str:
        return find_column(name, self.names, str(self.path))

    def has_values(self, name: str) -> bool:
        found = [other for other in self._texts if fold(other) == fold(name)]
        return any(not self._gaps(other, ()).all() for other in found)

    def frame(self, names: Iterable[str]) -> pd.DataFrame:
        """Numbers, dates or text, column by column, indexed by line."""
        return pd.DataFrame({name: self.column(name, may_be_empty=True) for name in names})

    def is_dates(self, name: str) -> bool:
        texts = [t for t in self._texts[name][:200] if t.casefold() not in cells.MISSING]
        if 2 * sum(map(cells.looks_like_date, texts)) > len(texts):
            return True
        packed = all(re.fullmatch(r"(1[89]|2[01])\d{6}|[1-7]\d{4}(\.0+)?", text) for text in texts)
        return bool(texts) and packed and bool(_DATE_NAMES.fullmatch(fold(name)))

    def is_numbers(self, name: str) -> bool:
        filled = [text for text in self._texts[name][:1000] if text.casefold() not in cells.MISSING]
        if filled and all(map(str.isdigit, filled)) and max(map(len, filled)) > _MOST_DIGITS:
            return False
        return 2 * sum(map(cells.is_number, filled)) >= len(filled)

    def column(
        self, name: str, levels: Sequence[str] = (), may_be_empty: bool = False
    ) -> pd.Series:
        """A column that had `levels` in training is read as text."""
        name = self.find(name)
        texts = self._texts[name]
        gaps = self._gaps(name, levels)
        if gaps.all() and may_be_empty and self._keeps_missing:
            return pd.Series(np.nan, self.lines, name=name)
        if gaps.all() or (gaps.any() and not self._keeps_missing):
            row = int(gaps.argmax())
            what = f"'{texts[row]}' marks a missing value" if texts[row] else "the cell is empty"
            raise self._fault(name, row, f"{what}. Fill it in, or delete the row.")
        # A gap reads as the column's first value, and is then blanked.
        first = texts[int(gaps.argmin())]
        filled = [first if gap else text for gap, text in zip(gaps, texts, strict=True)]
        values: Any = filled
        if not levels and self.is_dates(name):
            values = self._dates(name, filled).to_numpy()
        elif not levels and self.is_numbers(name):
            values = self._numbers(name, filled)
        return pd.Series(values, self.lines, name=name).mask(gaps)

    def _gaps(self, name: str, levels: Sequence[str]) -> np.ndarray:
        texts = self._texts[name]
        marks = cells.MISSING_AMONG_NUMBERS
        if levels or not (self.is_numbers(name) or self.is_dates(name)):
            marks = missing_marks(levels or texts) - set(map(fold, levels))
        return np.array([text.casefold() in marks for text in texts])

    def _fault(self, name: str, row: int, message: str) -> ValueError:
        return ValueError(f"{self.path}, row {self.lines[row]}, column '{name}': {message}")

    def _decimal_mark(self, name: str) -> str | None:
        """From the option, the column, the whole file, or the separator, in that order."""
        marks = {self._decimal} if self._decimal else cells.decimal_marks(self._texts[name])
        marks = marks or cells.decimal_marks([t for c in self._texts.values() for t in c[:1000]])
        if len(marks) == 1:
            return marks.pop()
        commas = any("," in text for text in self._texts[name])
        return "." if self._delimiter == "," or (self._delimiter != ";" and not commas) else None

    def _numbers(self, name: str, texts: list[str]) -> list[float]:
        if self._delimiter == "," and self._decimal != ",":
            try:
                plain = np.array(texts, dtype=float)
                if np.isfinite(plain).all():
                    return list(plain)
            except ValueError:
                pass
        mark, values = self._decimal_mark(name), []
        for row, text in enumerate(texts):
            readings = {cells.read_number(text, m) for m in mark or ".,"}
            value = readings.pop()
            if readings:
                raise self._fault(
                    name, row, f"'{text}' is ambiguous. Name the decimal mark: --decimal . or ,"
                )
            if value is None or not np.isfinite(value):
                raise self._fault(
                    name, row, f"'{text}' is not a number like the others. Correct it."
                )
            values.append(value)
        return values

    def _dates(self, name: str, texts: list[str]) -> pd.Series:
        if all(re.fullmatch(r"\d{5}(\.0+)?", text) for text in texts):  # a spreadsheet's day count
            return pd.to_datetime(pd.Series(texts).astype(float), unit="D", origin="1899-12-30")
        try:
            return cells.one_reading(texts, self._date_order)
        except cells.UnclearDateError as error:
            options = " or ".join(f"--dates {order}" for order in error.orders)
            remedy = f"Give {options}." if options else "Correct it."
            raise self._fault(name, error.row, f"{error} {remedy}") from None


def _is_row_index(name: str, texts: Sequence[str]) -> bool:
    if not _INDEX_NAMES.fullmatch(fold(name)) or cells.looks_like_date(texts[0]):
        return False
    if fold(name) in ("", "unnamed: 0", "unnamed:0"):
        return all(t.isdigit() for t in texts) or not any(map(cells.is_number, texts))
    return all(text.isdigit() for text in texts) and len(set(texts)) == len(texts)
