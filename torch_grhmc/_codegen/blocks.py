"""Rewrites a graph so that its row-wise parts run over blocks of rows that stay in the cache.

A block's forward and backward passes then follow each other, and memory does not grow with the
rows. A block may work in float32; the sums over blocks keep the graph's own precision.

The last block is filled up with copies of the last row, which a mask keeps out of the sums. So its
vectors are whole. The rows are rounded up in coarse steps, and the number of blocks is data, so one
build serves many sizes.
"""

import dataclasses
import math
import operator
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from .._graph.nodes import name_of, prune
from .._graph.simplify import compact
from .rows import Rows, RowWise, operands_of, row_wise_parts, shape_of

aten = torch.ops.aten
_TILE_ROWS = 48  # a whole number of `matrix.h`'s tiles, with vectors of any width
_BLOCK_BYTES = 20_000  # of a block's largest array, so that it stays in the first-level cache
_FEWEST_ROWS = 96  # or the sums across vectors at the end of a block cost as much as the block
_MOST_ROWS = 480  # or a block of a wide layer leaves the second-level cache
_VECTOR_ROWS = 16  # the last block is a multiple of this: the widest vector
_FEW_ROWS = 128  # from which the rows are rounded up to two such vectors,
_ROWS_PER_STEP = 12  # or more, as long as the padding is about a twenty-fourth of the rows
_SHAPE_ARGUMENT = frozenset({"reshape", "expand", "unfold_backward"})


@dataclasses.dataclass(frozen=True)
class Blocks:
    """`graph` gives a block's share of each sum. Its constants that are marked `meta["blocked"]`
    have a leading axis of `count` blocks."""

    graph: Graph
    count: int
    real: torch.dtype


def over_blocks(*inputs: Tensor) -> None:
    """The node that stands for a row-wise part. Its `meta["blocks"]` is a list of `Blocks`."""


def _block_rows(part: RowWise, real: torch.dtype) -> int:
    shapes = [(shape_of(node), rows) for node, rows in part.results.items() if rows]
    widest = max((math.prod(shape) // part.count for shape, _ in shapes), default=1)
    # Arrays are laid out with their longest axis innermost, which should be the rows.
    others = [n for shape, rows in shapes for axis, n in enumerate(shape) if axis != rows.axis]
    wanted = max(_BLOCK_BYTES // (widest * real.itemsize), max(others, default=0) + _TILE_ROWS)
    return min(max(wanted // _TILE_ROWS * _TILE_ROWS, _FEWEST_ROWS), _MOST_ROWS)


def _split(rows: int, size: int) -> tuple[int, int]:
    """The number of whole blocks of that `size`, and the rows of the last, padded one."""
    step = _VECTOR_ROWS if rows < _FEW_ROWS else 2 * _VECTOR_ROWS
    while 2 * step * _ROWS_PER_STEP <= rows:
        step *= 2
    step = min(step, size)
    padded = math.ceil(rows / step) * step
    whole = (padded - step) // size
    return whole, padded - whole * size


def _shortened(shape: tuple[int, ...], rows: Rows | None, total: int, size: int) -> torch.Size:
    lengths = list(shape)
    if rows:
        lengths[rows.axis] = lengths[rows.axis] // total * size
    return torch.Size(lengths)


def _cut(value: Tensor, rows: Rows, total: int, first: int, size: int, count: int) -> Tensor:
    """`count` blocks of `size` rows, from row `first` on, stacked along a new first axis."""
    axis = rows.axis + 1
    value, end = value.unflatten(rows.axis, (-1, total, rows.inner)), first + size * count
    if end >= total:  # a copy even with no padding, or else the code would differ with the rows
        cut = value.index_select(axis, torch.arange(first, end).clamp(max=total - 1))
    else:
        cut = value.narrow(axis, first, size * count)
    return cut.unflatten(axis, (count, size)).movedim(axis, 0).flatten(axis, axis + 2)


def _real_rows(shape: torch.Size, rows: Rows, size: int, real_rows: int) -> Tensor:
    """A mask that broadcasts to `shape`, whose axis of rows holds `size` of them."""
    numbers = torch.arange(shape[rows.axis]) // rows.inner % size
    return (numbers < real_rows).reshape(-1, *[1] * (len(shape) - 1 - rows.axis))


def _mask(total: Node, operands: list[Rows | None], size: int, real_rows: int) -> None:
    """Zero the terms of the sum `total` that come from padding."""
    graph, sources = total.graph, operands_of(total)
    at = len(sources) - 1  # what `sum` and `put` add up
    if name_of(total) == "bmm":  # either factor will do
        at = min((0, 1), key=lambda factor: math.prod(shape_of(sources[factor])))
    source, rows = sources[at], operands[at]
    assert rows is not None

    def constant(value: Tensor) -> Node:
        node = graph.get_attr("padding")
        node.meta.update(value=value, shape=value.shape, dtype=value.dtype)
        return node

    with graph.inserting_before(total):
        kept = constant(_real_rows(source.meta["shape"], rows, size, real_rows))
        zero = constant(torch.zeros((), dtype=source.meta["dtype"]))
        masked = graph.call_function(aten.where.self, (kept, source, zero))
    masked.meta.update(shape=source.meta["shape"], dtype=source.meta["dtype"])
    total.update_arg(at, masked)


def _blocks(
    part: RowWise, first: int, size: int, count: int, padded: bool, real: torch.dtype
) -> Blocks:
    graph = Graph()
    copies: dict[Any, Node] = {}

    def described(copy: Node, node: Node, rows: Rows | None) -> Node:
        dtype = real if node.meta["dtype"].is_floating_point else node.meta["dtype"]
        copy.meta.update(shape=_shortened(shape_of(node), rows, part.count, size), dtype=dtype)
        return copy

    def operand(source: Node, rows: Rows | None) -> Node:
        if source.op != "get_attr":
            return copies[source]
        if (source, rows) not in copies:
            copy = copies[source, rows] = described(graph.get_attr(source.name), source, rows)
            value = compact(source.meta["value"]).to(copy.meta["dtype"])
            copy.meta["blocked"] = rows is not None and value.shape[rows.axis] > 1
            if rows and copy.meta["blocked"]:
                value = _cut(value, rows, part.count, first, size, count)
            copy.meta["value"] = value.expand([count] * copy.meta["blocked"] + [*shape_of(copy)])
        return copies[source, rows]

    for node in part.inputs:
        copies[node] = given = described(graph.placeholder(node.name), node, None)
        if node.meta["dtype"] == torch.bool:  # see `_as_number`
            given.meta["dtype"] = torch.int64
            copies[node] = described(graph.call_function(aten.ne.Scalar, (given, 0)), node, None)
    for node, operands in part.operands.items():
        each = iter(operands)
        args, kwargs = map_arg((node.args, node.kwargs), lambda n: operand(n, next(each)))  # noqa: B023
        copy = graph.create_node("call_function", node.target, tuple(args), dict(kwargs), node.name)
        copies[node] = described(copy, node, part.results[node])
        if name_of(node) in _SHAPE_ARGUMENT:
            copy.update_arg(1, list(shape_of(copy)))
        if padded and part.results[node] is None:
            _mask(copy, operands, size, part.count - first)
    graph.output([copies[node] for node in part.sums])
    return Blocks(graph, count, real)


def _as_number(node: Node) -> Node:
    """A block has its own type for truth values, so they pass into it as integers."""
    if node.meta["dtype"] != torch.bool:
        return node
    number = node.graph.call_function(aten._to_copy.default, (node,), {"dtype": torch.int64})
    number.meta.update(shape=node.meta["shape"], dtype=torch.int64)
    return number


def _replace(graph: Graph, part: RowWise, blocks: list[Blocks]) -> None:
    """Put one node in the place of `part`, after all that it needs and before all that needs it."""
    later = dict.fromkeys(part.operands)
    for node in graph.nodes:
        if not later.keys().isdisjoint(node.all_input_nodes):
            later[node] = None
    output = graph.output_node()
    with graph.inserting_before(output):
        loop = graph.call_function(over_blocks, tuple(map(_as_number, part.inputs)))
        loop.meta["blocks"] = blocks
        for place, node in enumerate(part.sums):
            total = graph.call_function(operator.getitem, (loop, place))
            total.meta.update(node.meta)
            node.replace_all_uses_with(total)
    for node in later:
        if node is not output:
            output.prepend(node)
    prune(graph)


def block_rows(graph: Graph, real: torch.dtype, single: bool) -> bool:
    """Rewrite `graph`, whose numbers are `real`. With `single`, the blocks work in float32.

    Returns whether any arithmetic now has less precision than it had.
    """
    working, lowered = torch.float32 if single else real, False
    for part in row_wise_parts(graph):
        size = _block_rows(part, working)
        whole, last = _split(part.count, size)
        if any(node.meta["dtype"] == torch.bool for node in part.sums):
            continue
        parts = [_blocks(part, 0, size, whole, False, working)] if whole else []
        parts.append(_blocks(part, whole * size, last, 1, True, working))
        _replace(graph, part, parts)
        lowered |= working != real
    return lowered
