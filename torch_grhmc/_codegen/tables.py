"""Writes a long function as a loop over a table, since a compiler is slow on long code.

A Python loop, or a sum over batches, is traced as the same statements many times over, on other
buffers. The statements are cut into *bundles*. Bundles that differ only in their buffers and
offsets share one case of a `switch`, and the table lists the cases in order, each with its numbers.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .values import Buffer

_NAME = re.compile(r"\b[a-z]+\d+\b")
_OFFSET = re.compile(r"(?<=\[)\d+(?=\])|(?<= \+ )\d+(?=\))")  # as `Array` writes them
_HOLE = "@"


class Statement(NamedTuple):
    code: str
    buffers: frozenset[Buffer]


class Bundle(NamedTuple):
    code: str
    buffers: dict[str, Buffer]  # by their names in `code`


def renamed(statements: Sequence[Statement], own: Mapping[str, Buffer], prefix: str) -> Bundle:
    """With the `own` buffers numbered as they come, so that like code becomes the same text."""
    names: dict[str, str] = {}

    def rename(match: re.Match[str]) -> str:
        name = match[0]
        return names.setdefault(name, f"{prefix}_{len(names)}") if name in own else name

    code = _NAME.sub(rename, "\n".join(statement.code for statement in statements))
    return Bundle(code, {new: own[old] for old, new in names.items()})


def bundles(
    statements: Sequence[Statement], own: Mapping[str, Buffer], prefix: str
) -> list[Bundle]:
    """A bundle ends before a statement of a form that it already has. So the iterations of a loop
    are soon all cut alike, and most of their values are used within one bundle."""
    groups: list[list[Statement]] = [[]]
    forms: set[str] = set()
    for statement in statements:
        form = _OFFSET.sub(_HOLE, renamed([statement], own, prefix).code)
        if form in forms:
            groups.append([])
            forms.clear()
        groups[-1].append(statement)
        forms.add(form)
    return [renamed(group, own, prefix) for group in groups]


def tabulate(blocks: Sequence[str], prefix: str) -> tuple[str, list[int]]:
    """Code that runs `blocks` in order when `row` points at the table, and that table."""
    forms = [_OFFSET.sub(_HOLE, block) for block in blocks]
    rows = [[int(number) for number in _OFFSET.findall(block)] for block in blocks]
    rows_of: dict[str, list[list[int]]] = {}
    for form, row in zip(forms, rows, strict=True):
        rows_of.setdefault(form, []).append(row)

    cases, layouts = [], {}
    for number, (form, own) in enumerate(rows_of.items()):
        code, kept = _case(form, list(zip(*own, strict=True)), prefix)
        cases.append(f"case {number}: {{ {code} row += {len(kept)}; break; }}")
        layouts[form] = number, kept

    table = []
    for form, row in zip(forms, rows, strict=True):
        number, kept = layouts[form]
        table += [number, *(row[place] for place in kept)]
    return "\n".join(["while (*row >= 0) switch (*row++) {", *cases, "}"]), [*table, -1]


def _case(form: str, columns: Sequence[tuple[int, ...]], prefix: str) -> tuple[str, list[int]]:
    """`form` with its holes filled, and the places of the columns that the table must hold."""
    kept = {column: place for place, column in enumerate(columns) if len(set(column)) > 1}
    names = {column: f"{prefix}_n{number}" for number, column in enumerate(kept)}
    code, *rest = form.split(_HOLE)
    for column, text in zip(columns, rest, strict=True):
        code += names.get(column, str(column[0])) + text
    reads = "".join(f"const i64 {name} = row[{at}]; " for at, name in enumerate(names.values()))
    return reads + code, list(kept.values())
