"""From the bytes of a file to text, or to the cells of a workbook or a Parquet file."""

import codecs
import datetime
import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Those in which spreadsheets save. Among all that exist, a few words would often fit a rare one.
_CODE_PAGES = """cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp1257 cp874 koi8-r gb18030 big5
cp932 euc-jp cp949""".split()
# Signs of units, as Windows-1252 has them. With the next letter they would pass for Korean.
_LONE_SIGN = re.compile(b"(?<![\x80-\xff])[%b](?![\x80-\xff])" % "°µ²³±€£‰\xa0".encode("cp1252"))
_STRAY = re.compile("[\udc80-\udcff]")


def read_bytes(path: Path) -> bytes:
    data = path.read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file ({error}). Restore a copy.") from None


def _without_mark(data: bytes, notes: list[str]) -> str:
    """UTF-8 if most of what is not ASCII reads as that, and otherwise the likeliest code page."""
    text = data.decode("utf-8", "surrogateescape")
    strays = _STRAY.findall(text)
    if not strays:
        return text
    letters = len(text) - len(text.encode("ascii", "ignore")) - len(strays)
    if letters > 2 * len(strays) or letters >= len(strays) == 1:
        line = text.count("\n", 0, text.index(strays[0])) + 1
        notes.append(f"UTF-8 but for {len(strays)} stray byte(s), from line {line} on")
        return _STRAY.sub(lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    import chardet  # noqa: PLC0415

    # Numbers and signs say nothing of a language, and would drown the few words.
    pieces = re.split(rb'[,;\t\r\n"]', _LONE_SIGN.sub(b"", data))
    words = [word for word in pieces if not word.isascii()]
    encoding = "Windows-1252"
    if sum(byte >= 0x80 for word in words[:2] for byte in word) > 1:
        text_alone = b" ".join(dict.fromkeys(words))
        found = chardet.detect(text_alone, include_encodings=_CODE_PAGES)["encoding"]
        western = data.decode("cp1252", "replace")
        encoding = found if found and data.decode(found, "replace") != western else encoding
    notes.append(f"not UTF-8, so read as {encoding}; if names look wrong, give --encoding")
    return data.decode(encoding, "replace")


def decode(path: Path, data: bytes, encoding: str | None, notes: list[str]) -> str:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or a locked workbook. Save it as .xlsx or as CSV.")
    encoding = encoding or next((e for mark, e in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding) if encoding else _without_mark(data, notes)
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"{path} cannot be read as {encoding}: {error}.") from None
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save the table as CSV.")
    return re.sub(r"\r+\n?", "\n", text)


def _text(value: Any) -> str:
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value).strip()


def workbook_cells(path: Path, data: bytes, sheet: str | None, notes: list[str]) -> list[list[str]]:
    """`sheet` is a name or a number from 1; by default, the first that holds anything."""
    import openpyxl  # noqa: PLC0415

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, ValueError):
        raise ValueError(
            f"{path} is an archive or a damaged workbook. Save the table as .xlsx or as CSV."
        ) from None
    names = [each.title for each in book.worksheets]
    numbered = {str(number): name for number, name in enumerate(names, 1)}
    chosen = (numbered | {name.casefold(): name for name in names}).get(str(sheet).casefold())
    if sheet is not None and chosen is None:
        raise ValueError(f"{path} has no sheet '{sheet}'. Its sheets are {names}.")
    for name in [chosen] if chosen else names:
        book[name].reset_dimensions()  # some programs write them wrongly
        cells = [[_text(value) for value in row] for row in book[name].iter_rows(values_only=True)]
        if any(map(any, cells)):
            if len(names) > 1 and not chosen:
                notes.append(f"read the sheet '{name}' of {names}; --sheet chooses another")
            return cells
    return []


def parquet_cells(path: Path, data: bytes) -> list[list[str]]:
    try:
        table = pd.read_parquet(io.BytesIO(data))
    except ImportError:
        raise ValueError(f"{path} is a Parquet file, which needs: pip install pyarrow") from None
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is a damaged Parquet file ({error}). Restore a copy.") from None
    table = table.reset_index(drop=not (any(table.index.names) or table.index.dtype.kind == "M"))
    # By the column, so that a float32 keeps its short spelling.
    columns = [[_text(name), *map(_text, column.array)] for name, column in table.items()]
    return [list(row) for row in zip(*columns, strict=True)]
