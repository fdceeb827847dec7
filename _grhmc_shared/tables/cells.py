"""Numbers and dates, as people and spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

MISSING = frozenset(["", *r"na n/a n.a. nan nat null #n/a #na <na> \n - -- — ? .".split()])
MISSING_AMONG_NUMBERS = MISSING | {"none", "missing"}  # where most cells are these, they are levels

_ORNAMENTS = re.compile(r"^['$€£¥]\s*|(?<=^[-+])[$€£¥]\s*|\s*[%$€£¥]$")
# Full-width digits and signs, as East Asian keyboards type them, and typographic minus signs.
_PLAIN = {code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFF01, 0xFF5F)}
_PLAIN |= {0x2212: "-", 0x2013: "-"}
_FAILED = re.compile(r"#\S+[!?]|[-+<>]?(inf(inity)?|∞|err(or)?(:\d+)?)|[<>~]\s*[-\d.,]+", re.I)
_SPACES = " \u00a0\u202f\u2009'\u2019"


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{2,3}})*[{group}{_SPACES}]\d{{3}}"
    body = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:{body})(?:[eE][-+]?\d+)?")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def read_number(text: str, decimal: str) -> float | None:
    """The value of `text` if its decimal mark is `decimal`; None if it is then no number."""
    text = text.translate(_PLAIN)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    text = _ORNAMENTS.sub("", text)
    if not _NUMBERS[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\d{decimal}eE+-]", "", text).replace(",", "."))


def is_number(text: str) -> bool:
    return any(read_number(text, mark) is not None for mark in _NUMBERS)


def stands_for_number(text: str) -> bool:
    """A number, or what is written where one is missing or could not be computed."""
    missing = text.casefold() in MISSING_AMONG_NUMBERS
    return is_number(text) or missing or bool(_FAILED.fullmatch(text))


def decimal_marks(texts: Sequence[str]) -> set[str]:
    """The marks that some cell of `texts` can only be read with."""
    marks = set()
    for text in texts:
        readable = [mark for mark in _NUMBERS if read_number(text, mark) is not None]
        marks.update(readable if len(readable) == 1 else [])
    return marks


_CLOCK = re.compile(
    r"[T ,]+(\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)?(?: ?[AP]M)?) ?(?:Z|UTC|([-+])(\d\d):?(\d\d)?)?$",
    re.I,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.I)
DATE_ORDERS = {
    "ymd": ["%Y %m %d", "%Y %b %d", "%Y %m", "%Y%m%d", "%y %m %d"],
    "dmy": ["%d %m %Y", "%d %m %y", "%d %b %Y", "%d %b %y"],
    "mdy": ["%m %d %Y", "%m %d %y", "%b %d %Y", "%b %d %y", "%b %Y", "%m %Y"],
}


def read_dates(texts: Sequence[str]) -> dict[str, pd.Series]:
    """The cells under each order of year, month and day; NaT where one cannot be read so. A time
    with an offset is brought to UTC."""
    days, clocks, zones = [], [], []
    for text in texts:
        clock = _CLOCK.search(text)
        day = _WEEKDAY.sub("", text[: clock.start()] if clock else text)
        day = re.sub(r"([A-Za-z]{3})[A-Za-z]+", r"\1", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", day))
        days.append(re.sub(r"[-/.,\s年月日]+", " ", day).strip())
        clocks.append(f"1970-01-01 {clock[1] if clock else '00:00'}")
        minutes = 60 * int(clock[3]) + int(clock[4] or 0) if clock and clock[2] else 0
        zones.append(-minutes if clock and clock[2] == "-" else minutes)
    times = pd.to_datetime(pd.Series(clocks), format="mixed", errors="coerce") - pd.Timestamp(0)
    times -= pd.to_timedelta(zones, "min")
    readings = {}
    for order, formats in DATE_ORDERS.items():
        tries = [pd.to_datetime(pd.Series(days), format=f, errors="coerce") for f in formats]
        readings[order] = pd.concat(tries, axis=1).bfill(axis=1).iloc[:, 0] + times
    return readings


class UnclearDateError(ValueError):
    """The text in `row` is no date, or else it differs under those `orders`."""

    def __init__(self, message: str, row: int, orders: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.row, self.orders = row, orders


def one_reading(texts: Sequence[str], order: str | None = None) -> pd.Series:
    """The dates, if all the texts can be read in just one way, or in that `order`."""
    readings = read_dates(texts)
    if order and readings[order].notna().any():
        readings = {order: readings[order]}
    whole = {name: dates for name, dates in readings.items() if dates.notna().all()}
    if len(whole) > 1 and not re.match(r"\d{4}|\d\d-\d\d-\d\d$", texts[0]):
        whole.pop("ymd", None)
    if not whole:
        row = int(max(readings.values(), key=lambda dates: dates.count()).isna().argmax())
        raise UnclearDateError(f"'{texts[row]}' is not a date like the others.", row)
    first, *others = whole.values()
    for other in others:
        if (other != first).any():
            row = int((other != first).argmax())
            raise UnclearDateError(f"the date '{texts[row]}' is ambiguous.", row, list(whole))
    return first


def looks_like_date(text: str) -> bool:
    month = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[-/ ,]+\d"
    digits = r"\d{1,4}[-/.年] ?\d{1,2}[-/.月] ?\d{1,4}|^\d{4}[-/]\d\d$|^\d\d/\d{4}$"
    return not is_number(text) and bool(re.search(f"{month}|{digits}", text, re.I))
