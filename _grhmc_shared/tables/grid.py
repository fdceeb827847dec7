"""From a file to a header and rows of text."""

import collections
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from . import sources
from .cells import is_number, looks_like_date, stands_for_number
from .margins import are_totals, are_units, is_footnote, is_labelled

_SAMPLE = 200  # rows looked at to tell the layout
_MOST_TOTALS = 3  # rows at the foot, such as a sum and a mean


class Row(NamedTuple):
    line: int
    cells: list[str]


class Grid(NamedTuple):
    header: list[str]
    rows: list[Row]
    delimiter: str
    notes: list[str]  # on whatever was skipped or assumed


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells)]


def _width(row: Row) -> int:
    return max(place for place, cell in enumerate(row.cells, 1) if cell)


def _choose_delimiter(text: str) -> str:
    """The one that makes the most rows agree on a width, with a header to match."""
    sample = "\n".join(text.split("\n")[:_SAMPLE])
    scores = {}
    for delimiter in ("\t", ";", ",", "|", " "):
        rows = _split(sample, delimiter)
        if not rows:
            continue
        width, count = collections.Counter(map(_width, rows)).most_common(1)[0]
        if width == 1 and _width(rows[0]) > 1 and len(rows[0].cells) == len(rows[-1].cells):
            width = len(rows[0].cells)  # the columns after the first are named, but empty
        words = [row for row in rows[:20] if not any(map(is_number, row.cells))]
        # Under a one-word header, a comma is a decimal or a thousands mark.
        alone = width == 2 and bool(words) and all(len(row.cells) == 1 for row in words)
        plain = delimiter != " " or all(map(is_number, rows[-1].cells))
        if width > 1 and count >= len(rows) / 2 and plain and not (alone and delimiter in ", "):
            scores[delimiter] = round(count / len(rows), 1) + 0.5 * (delimiter in "\t;")
    return max(scores, key=scores.__getitem__, default="\t")


def _is_datum(cell: str, column: list[str]) -> bool:
    return bool(cell) and (is_number(cell) or looks_like_date(cell) or cell in column)


def _header_place(rows: list[Row], width: int) -> int | None:
    """The last of the leading rows that have words above columns of numbers."""
    tail = [row.cells + [""] * width for row in rows[len(rows) // 2 :][:_SAMPLE]]
    numeric = [c for c in range(width) if 2 * sum(is_number(t[c]) for t in tail) > len(tail)]
    place = None
    for at, row in enumerate(rows[:_SAMPLE]):
        cells = row.cells + [""] * width
        words = [c for c in numeric if not stands_for_number(cells[c])]
        data = (_is_datum(cells[c], [t[c] for t in tail]) for c in range(width))
        if place is not None and any(data):
            break
        counting = list(filter(None, cells)) == list(map(str, range(width - (not cells[0]))))
        if _width(row) < width - (width > 2) and 2 * sum(map(is_number, row.cells)) <= _width(row):
            continue  # a title
        if 2 * len(words) > len(numeric) or (place is None and (words or not numeric)):
            place = at
        elif place is None and counting and width > 1:
            return at
        else:
            break
    return place


def _read_rows(
    path: Path, encoding: str | None, sheet: str | None, notes: list[str]
) -> tuple[list[Row], str]:
    """And the delimiter. A file of typed cells has decimal points, as one with commas does."""
    data = sources.read_bytes(path)
    is_workbook = data.startswith(b"PK\x03\x04")
    if sheet is not None and not is_workbook:
        notes.append("not a workbook, so --sheet does not apply")
    if is_workbook or data.startswith(b"PAR1"):
        if is_workbook:
            typed = sources.workbook_cells(path, data, sheet, notes)
        else:
            typed = sources.parquet_cells(path, data)
        return [Row(line, cells) for line, cells in enumerate(typed, 1) if any(cells)], ","
    text = sources.decode(path, data, encoding, notes)
    declared = re.match(r'"?sep=(.)"?\n', text, re.I)
    try:
        delimiter = declared[1] if declared else _choose_delimiter(text)
        return _split(text, delimiter)[bool(declared) :], delimiter
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a table: {error}. Check its quotes.") from None


def _without_units(rows: list[Row], width: int, notes: list[str]) -> list[Row]:
    """Units lie between a full row of names and the first row with numbers."""
    first = next((at for at, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    at = first - 1
    if at > 0 and _width(rows[at - 1]) >= max(width, 2) and are_units(rows[at].cells):
        notes.append(f"skipped the units on line {rows[at].line}")
        return rows[:at] + rows[first:]
    return rows


def _starts_footer(rows: list[Row], at: int) -> bool:
    """The rows just above may be totals too, and so no part of the sums."""
    cells = [row.cells for row in rows]
    ends = range(at, max(at - _MOST_TOTALS, 0), -1) if is_labelled(cells[at]) else [at]
    return any(are_totals(cells[at], cells[:end]) for end in ends)


def read_grid(path: Path, encoding: str | None = None, sheet: str | None = None) -> Grid:
    notes: list[str] = []
    rows, delimiter = _read_rows(path, encoding, sheet, notes)
    if len(rows) < 2:
        raise ValueError(f"{path} has no rows of data. Give a header line, then one line a row.")
    width = collections.Counter(map(_width, rows[len(rows) // 2 :])).most_common(1)[0][0]
    rows = _without_units(rows, width, notes)
    place = _header_place(rows, width)
    if place is None:
        first = next(at for at, row in enumerate(rows) if _width(row) >= width)
        header = [f"column {number}" for number in range(1, width + 1)]
        notes.append("no header was found, so the columns are named 'column 1' and so on")
    else:
        header, first = rows[place].cells[: _width(rows[place])], place + 1
        header = [""] * (len(header) == width - 1 and delimiter in " \t,") + header  # R's row names
        if any(is_number(name) or looks_like_date(name) for name in header):
            notes.append(f"took line {rows[place].line} as the header, though it holds numbers")
    skipped = [str(row.line) for row in rows[: first if place is None else place]]
    if skipped:
        notes.append(f"skipped the title on line {', '.join(skipped)}")
    rows = rows[first:]
    if not rows:
        raise ValueError(f"{path} has no rows of data. Give a header line, then one line a row.")
    if gaps := rows[-1].line - rows[0].line + 1 - len(rows):
        notes.append(f"skipped {gaps} empty line{'s' * (gaps > 1)}")
    for row in rows:
        if _width(row) > len(header):
            raise ValueError(
                f"{path}, row {row.line}: there are {_width(row)} cells under {len(header)} column "
                "names. Name every column, and quote any cell that holds the separator."
            )
        row.cells[:] = (row.cells + [""] * len(header))[: len(header)]
    while is_footnote(rows[-1].cells, rows[0].cells):
        notes.append(f"skipped the footnote on line {rows.pop().line}")
    footer = len(rows)
    while footer > max(len(rows) - _MOST_TOTALS, 1) and _starts_footer(rows, footer - 1):
        footer -= 1
    if footer < len(rows):
        notes.append(f"skipped the totals on line {', '.join(str(r.line) for r in rows[footer:])}")
    return Grid(header, rows[:footer], delimiter, notes)
