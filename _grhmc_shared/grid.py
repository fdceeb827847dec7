"""From the bytes of a file to a header and rows of text."""

import codecs
import collections
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from .cells import is_number, looks_like_date, stands_for_number

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 200  # rows looked at to tell the layout


class Row(NamedTuple):
    line: int
    cells: list[str]


class Grid(NamedTuple):
    header: list[str]
    rows: list[Row]
    delimiter: str
    notes: list[str]  # on whatever was skipped or assumed


def _decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    encoding = encoding or next((e for mark, e in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"{path} cannot be read as {encoding}: {error}.") from None
        notes.append("not UTF-8, so read as Windows-1252; if names look wrong, give --encoding")
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save the table as CSV.")
    return re.sub(r"\r+\n?", "\n", text)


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
        if place is not None and any(
            _is_datum(cells[c], [t[c] for t in tail]) for c in range(width)
        ):
            break
        counting = [cell for cell in cells if cell] == [
            str(n) for n in range(width - (not cells[0]))
        ]
        if _width(row) < width - (width > 2) and 2 * sum(map(is_number, row.cells)) <= _width(row):
            continue  # a title
        if 2 * len(words) > len(numeric) or (place is None and (words or not numeric)):
            place = at
        elif place is None and counting and width > 1:
            return at
        else:
            break
    return place


def read_grid(path: Path, encoding: str | None = None) -> Grid:
    notes: list[str] = []
    text = _decode(path, encoding, notes)
    declared = re.match(r'"?sep=(.)"?\n', text, re.I)
    try:
        delimiter = declared[1] if declared else _choose_delimiter(text)
        rows = _split(text, delimiter)[bool(declared) :]
    except csv.Error as error:
        raise ValueError(f"{path} cannot be read as a table: {error}. Check its quotes.") from None
    if len(rows) < 2:
        raise ValueError(f"{path} has no rows of data. Give a header line, then one line a row.")
    width = collections.Counter(map(_width, rows[len(rows) // 2 :])).most_common(1)[0][0]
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
        row.cells.extend([""] * (len(header) - len(row.cells)))
    return Grid(header, rows, delimiter, notes)
