"""Rows at a table's edges that are not data: units under the header, totals and notes below."""

import math
import re
from collections.abc import Sequence

from ..encoding.levels import fold
from .cells import MISSING, is_number, looks_like_date, read_number, stands_for_number

_BASE_UNITS = """m g s l t n pa j w wh v a k hz b mol cal bar psi ppm ppb h hr hrs min sec d day
days wk yr yrs year years month months in ft mi lb lbs oz mph kph rpm db deg rad c f °c °f ° degc
degf usd eur gbp jpy count pcs unit units none ratio index ohm hp % ‰ $ € £ ¥""".split()
_ONE_UNIT = rf"(?:[kmgcdµμunh]?(?:{'|'.join(map(re.escape, _BASE_UNITS))}))(?:\^?-?\d)?"
_UNIT = re.compile(rf"[(\[].*[)\]]|(?:in )?{_ONE_UNIT}(?: ?(?:[/*·. ]|per) ?{_ONE_UNIT})*")
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|sum|summe|gesamt|totale?|totaal|suma|somme|all|mean|average|avg|"
    r"итого|всего|合计|总计|合計|합계)\W*"
)
_ROUNDING = 1e-3  # of a total, beside the sizes of its terms, each of which may have been rounded


def are_units(cells: Sequence[str]) -> bool:
    """Whether most of the words in a row are units, or it has only dashes, which mean no unit."""
    filled = [fold(cell) for cell in cells if fold(cell) not in MISSING]
    if not filled:
        return all(fold(cell) in ("", "-", "--") for cell in cells)
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in filled)
    return 2 * units > len(filled)


def is_footnote(cells: Sequence[str], first_row: Sequence[str]) -> bool:
    """Words alone on their line, under a column of numbers or dates."""
    if len(cells) == 1 or any(cells[1:]) or len(cells[0].split()) < 2:
        return False
    text, first = cells[0], first_row[0]
    is_value = stands_for_number(text) or looks_like_date(text)
    return not is_value and (is_number(first) or looks_like_date(first))


def _sums_up(cell: str, column: Sequence[str], means: bool) -> bool:
    for mark in ".,":
        total = read_number(cell, mark)
        terms = [n for text in column if (n := read_number(text, mark)) is not None]
        if total is not None and len(terms) > 2:
            allowed = _ROUNDING * math.hypot(*terms)
            counts = (1, len(terms)) if means else (1,)
            if any(abs(count * total - math.fsum(terms)) <= count * allowed for count in counts):
                return True
    return False


def is_labelled(cells: Sequence[str]) -> bool:
    return any(_SUMMARY.fullmatch(fold(cell)) for cell in cells)


def are_totals(cells: Sequence[str], above: Sequence[Sequence[str]]) -> bool:
    """A label such as "Total" must stand among numbers or be borne out; with none, every number
    must be its column's sum."""
    columns = list(zip(*above, strict=True))
    labelled = [at for at, cell in enumerate(cells) if _SUMMARY.fullmatch(fold(cell))]
    numbers = [at for at, cell in enumerate(cells) if is_number(cell)]
    if not labelled:
        sums = all(_sums_up(cells[at], columns[at], False) for at in numbers)
        return sums and sum(cells[at] not in columns[at] for at in numbers) > 1
    if any(cells[at] in columns[at] for at in labelled):
        return False
    in_numbers = any(2 * sum(map(is_number, columns[at])) > len(above) for at in labelled)
    borne_out = any(_sums_up(cells[at], columns[at], True) for at in numbers)
    return in_numbers or not numbers or borne_out
