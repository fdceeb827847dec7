"""Finds the parts of a decomposed graph that treat rows of data independently.

Such a part begins at constants that have an axis of rows, and ends at sums over that axis. It can
be evaluated for one block of rows at a time, with the sums added up. The axis is found by starting
at a sum and following it through every operation that it touches, forwards and backwards. If it
meets one that mixes rows, there is no such part.

The rows' gradients may need a sum over all rows first, as those of a norm do. The part then has two
passes, and the second repeats what it needs of the first.
"""

import dataclasses
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch.fx import Graph, Node

from .._graph.catalogue import VIEWS
from .._graph.nodes import name_of
from . import pointwise
from .kernels import reduced_axes

_LEAST_ROWS = 16  # fewer do not fill the vectors of a loop
_MOST_PASSES = 2  # each repeats work, so more would cost more than the blocks save
_STRIDES = (101, 103, 107, 109, 113, 127, 131, 137, 139, 149, 151, 157)  # primes, as axes' tags
_REDUCTIONS = frozenset("sum prod any all amax amin argmax argmin".split())
# Which argument names the axes along which an operation mixes elements.
_MIXED_AXES = {"cumsum": 1, "cumprod": 1, "flip": 1, "cat": 1, "slice_scatter": 2}

Labels = Sequence[Hashable | None]  # by axis, as in einsum; rows cannot lie along a None


class Rows(NamedTuple):
    """Rows lie along `axis`, whose index reads as (..., row, `inner` elements of one row)."""

    axis: int
    inner: int


@dataclasses.dataclass
class RowWise:
    """`operands` has the operations, each with the rows of its tensor arguments in order.
    `results` has the rows of each one's result, or None if it sums over them."""

    count: int
    operands: dict[Node, list[Rows | None]] = dataclasses.field(default_factory=dict)
    results: dict[Node, Rows | None] = dataclasses.field(default_factory=dict)

    @property
    def sums(self) -> list[Node]:
        return [node for node, rows in self.results.items() if rows is None]

    @property
    def inputs(self) -> list[Node]:
        """The values, the same for all rows, that come from outside and are not constant."""
        sources = (source for node in self.operands for source in node.all_input_nodes)
        outside = (s for s in sources if s.op != "get_attr" and self.results.get(s) is None)
        return list(dict.fromkeys(outside))


class _RowsMixed(Exception):
    pass


def shape_of(node: Node) -> tuple[int, ...]:
    return tuple(node.meta["shape"])


def operands_of(node: Node) -> list[Node]:
    found: list[Node] = []
    torch.fx.node.map_arg((node.args, node.kwargs), found.append)
    return found


def _argument(node: Node, place: int, default: Any = None) -> Any:
    return node.args[place] if place < len(node.args) else default


def _view_labels(node: Node, shape: Sequence[int]) -> tuple[Labels, Labels]:
    """An axis survives a view if it keeps its length and its stride."""
    source = torch.empty_strided(shape, _STRIDES[: len(shape)], device="meta")
    seen = node.target(source, *node.args[1:], **node.kwargs)  # type: ignore[operator]
    before, after = (list(zip(t.shape, t.stride(), strict=True)) for t in (source, seen))
    return [a if a in after else None for a in before], [a if a in before else None for a in after]


def _labels(node: Node) -> tuple[list[Labels], Labels]:
    """Of each operand and of the result. A label that the result lacks is summed over."""
    name, shapes = name_of(node), [shape_of(operand) for operand in operands_of(node)]
    result = list(range(len(shape_of(node))))
    if name in pointwise.NAMES or name == "expand":
        aligned = [zip(result[len(result) - len(s) :], s, strict=True) for s in shapes]
        return [[axis if n > 1 else None for axis, n in pairs] for pairs in aligned], result
    if name in VIEWS and name != "getitem" and len(shapes[0]) <= len(_STRIDES):
        before, after = _view_labels(node, shapes[0])
        return [before], after
    if name == "bmm":
        return ["bmk", "bkn"], "bmn"
    if name in _REDUCTIONS:
        source, gone = range(len(shapes[0])), reduced_axes(_argument(node, 1), len(shapes[0]))
        kept = [None if axis in gone else axis for axis in source]
        after = kept if len(result) == len(kept) else [axis for axis in kept if axis is not None]
        return [source if name == "sum" else kept], after
    if name in _MIXED_AXES:
        mixed = reduced_axes(_argument(node, _MIXED_AXES[name], 0), len(result))
        free = [None if axis in mixed else axis for axis in result]
        return [free if len(shape) == len(free) else [] for shape in shapes], free
    if name == "select_scatter":
        axis = _argument(node, 2) % len(result)
        free = [None if other == axis else other for other in result]
        return [free, result[:axis] + result[axis + 1 :]], free
    if name == "unfold_backward":
        free = [None if axis == _argument(node, 2) % len(result) else axis for axis in result]
        return [[*free, None]], free
    if name == "take":
        return [[None] * len(shapes[0]), result], result
    if name == "put" and _argument(node, 3) and is_zeros(operands_of(node)[0]):
        places = range(len(shapes[1]))
        return [[None] * len(result), places, places], [None] * len(result)
    raise _RowsMixed


def is_zeros(node: Node) -> bool:
    return node.op == "get_attr" and not node.meta["value"].any()


def _reshaped(rows: Rows, count: int, before: Sequence[int], after: Sequence[int]) -> Rows:
    stride = rows.inner * math.prod(before[rows.axis + 1 :])
    for axis, length in enumerate(after):
        inner, rest = divmod(stride, math.prod(after[axis + 1 :]))
        if inner and not rest and length % (inner * count) == 0:
            return Rows(axis, inner)
    raise _RowsMixed


def _carry(node: Node, place: int, rows: Rows, count: int) -> list[Rows | None]:
    """The rows of all operands and, last, of the result, given those of the one at `place`."""
    if node.op != "call_function" or not all("shape" in n.meta for n in (node, *operands_of(node))):
        raise _RowsMixed
    if name_of(node) == "reshape":
        shapes = [shape_of(operands_of(node)[0]), shape_of(node)]
        return [_reshaped(rows, count, shapes[place], shape) for shape in shapes]
    operands, result = _labels(node)
    labels = [list(each) for each in (*operands, result)]
    label = labels[place][rows.axis]
    if label is None:
        raise _RowsMixed
    return [Rows(each.index(label), rows.inner) if label in each else None for each in labels]


def _follow(start: Node, axis: int, visited: set[tuple[Node, int]]) -> RowWise:
    """All that shares its rows with `axis` of the first operand of `start`."""
    part = RowWise(shape_of(operands_of(start)[0])[axis])
    pending = [(start, 0, Rows(axis, 1))]
    while pending:
        node, place, rows = pending.pop()
        *operands, result = _carry(node, place, rows, part.count)
        if node in part.operands:
            if (part.operands[node], part.results[node]) != (operands, result):
                raise _RowsMixed
            continue
        part.operands[node], part.results[node] = operands, result
        if operands[0]:
            visited.add((node, operands[0].axis))
        for source, own in zip(operands_of(node), operands, strict=True):
            if own and source.op != "get_attr":
                pending.append((source, -1, own))
        for user in node.users if result else ():
            places = [at for at, source in enumerate(operands_of(user)) if source is node]
            pending += [(user, at, result) for at in places]  # type: ignore[misc]
    return part


def _passes(part: RowWise, graph: Graph) -> list[RowWise]:
    """Each has the sums that wait only for earlier passes, and its operations in order."""
    waits: dict[Node, int] = {}  # for how many passes
    for node in graph.nodes:
        ends = (waits[n] + (part.results.get(n, ()) is None) for n in node.all_input_nodes)
        waits[node] = max(ends, default=0)
    count = 1 + max((waits[node] for node in part.sums), default=0)
    if count > _MOST_PASSES:
        raise _RowsMixed
    passes = []
    for number in range(count):
        needed = {node for node in part.sums if waits[node] == number}
        for node in reversed(graph.nodes):
            if part.results.get(node) and not needed.isdisjoint(node.users):
                needed.add(node)
        operands = {node: part.operands[node] for node in graph.nodes if node in needed}
        passes.append(RowWise(part.count, operands, {n: part.results[n] for n in operands}))
    return passes


def _summed_axes(node: Node) -> list[int]:
    if name_of(node) == "bmm":
        return [2]
    if name_of(node) == "sum":
        shape = shape_of(operands_of(node)[0])
        return sorted(reduced_axes(_argument(node, 1), len(shape)), key=lambda a: -shape[a])
    return []


def row_wise_parts(graph: Graph) -> Iterator[RowWise]:
    """Each part, with its operations in order. Replace it in `graph` before taking the next."""
    visited: set[tuple[Node, int]] = set()
    taken: set[Node] = set()
    # Backwards, since the last sums, over the rows, are worth more than any within a row.
    for node in reversed(list(graph.nodes)):
        for axis in [] if node in taken else _summed_axes(node):
            if (node, axis) in visited or shape_of(operands_of(node)[0])[axis] < _LEAST_ROWS:
                continue
            try:
                passes = _passes(_follow(node, axis, visited), graph)
            except _RowsMixed:
                continue
            for part in passes:
                taken.update(part.operands)
                yield part
            break
