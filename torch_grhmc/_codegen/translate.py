"""Translates a graph node by node, fusing pointwise operations into the loops that use them."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from .._graph.catalogue import VIEWS
from .._graph.nodes import name_of
from . import pointwise
from .blocks import Blocks, over_blocks
from .callbacks import call_back
from .function import Function, flag_type
from .kernels import KERNELS, Result
from .masks import is_zero
from .memory import SMALL
from .values import Array, Value, view, view_array

_LONGEST_FORMULA = 64  # this also bounds the depth of recursion when a formula is written out
_RECOMPUTED = 2  # a formula this cheap is evaluated at each use, to save a pass over memory
_LARGEST_SIMPLE = 8
_ARITHMETIC = frozenset("add sub rsub mul div".split())


def _is_simple(number: float) -> bool:
    """Such as a formula's own 2 or 0.5, which the compiler can make use of."""
    return abs(number) <= _LARGEST_SIMPLE and 4 * number % 1 == 0


def _in_precision(value: Value, real: torch.dtype) -> Result:
    return Result(value.shape, real if value.dtype.is_floating_point else value.dtype)


class Translator:
    """`statements` handles the nodes that are not ATen operations, by their function."""

    def __init__(self, function: Function) -> None:
        self.function = function
        self.statements: dict[Any, Callable[..., Any]] = {over_blocks: self._over_blocks}
        self.values: dict[Node, Any] = {}  # of the nodes that still have a use ahead

    def translate(self, graph: Graph, inputs: Sequence[Value]) -> Any:
        given = iter(inputs)
        uses = {node: len(node.users) for node in graph.nodes}
        for node in graph.nodes:
            if node.op == "placeholder":
                self.values[node] = next(given)
            elif node.op == "get_attr":
                self.values[node] = self._constant(node)
            else:
                args, kwargs = map_arg((node.args, node.kwargs), self.values.__getitem__)
                if node.op == "output":
                    return args[0]
                for source in node.all_input_nodes:
                    uses[source] -= 1
                    if not uses[source]:
                        del self.values[source]
                self.values[node] = self._settle(node, self._operation(node, args, kwargs))
        raise AssertionError("a graph ends with its output")

    def _constant(self, node: Node) -> Value:
        blocked = node.meta.get("blocked", False)
        return self.function.constants.array(node.meta["value"], None, blocked)

    def _operation(self, node: Node, args: Any, kwargs: Any) -> Any:
        name, meta = name_of(node), node.meta
        out = Result(tuple(meta["shape"]), meta["dtype"]) if "shape" in meta else None
        if node.target in self.statements:
            return self.statements[node.target](node, *args)
        if name == "getitem":
            return args[0][args[1]]
        if out and 0 in out.shape:
            return pointwise.filled(0, *out)
        if name in VIEWS and out:
            return self._view(node, out, args, kwargs)
        if name in KERNELS:
            return KERNELS[name](self.function, out, *args, **kwargs)
        if name == "where":
            args = [0 if is_zero(source) else args[at] for at, source in enumerate(node.args)]
        if name in _ARITHMETIC and out and out.dtype.is_floating_point:
            args = [self._as_data(arg, out) for arg in args]
        if name in pointwise.NAMES and out:
            return pointwise.pointwise(name, [self._for_reuse(a, out) for a in args], *out)
        return call_back(self.function, node, args, kwargs)

    def _over_blocks(self, node: Node, *given: Value) -> list[Array]:
        outer = self.function
        parts: list[Blocks] = node.meta["blocks"]
        inputs = outer.allocate_together([_in_precision(v, parts[0].real) for v in given])
        for array, value in zip(inputs, given, strict=True):
            outer.assign(array, value)
        totals: list[Array] = []
        for part in parts:
            inner = Function(outer.constants.working_in(part.real), "k")
            shares = Translator(inner).translate(part.graph, inputs)
            if not totals:
                real = outer.constants.real
                totals = outer.allocate_together([_in_precision(s, real) for s in shares])
                for total in totals:
                    outer.assign(total, pointwise.filled(0, total.shape, total.dtype))
            for total, share in zip(totals, shares, strict=True):
                inner.assign(total, share, "+=")
            body, size = inner.render()
            # The number of blocks is data, so that one build serves any.
            count = outer.constants.array(torch.tensor(part.count))
            head = f"for (long block = 0; block < {count.pointer}[0]; block++)"
            code = f"{head} {{ {flag_type(part.real)} char* work = spare;\n{body}\n}}"
            outer.add(code, [*inputs, *totals, count])
            outer.spare_bytes = max(outer.spare_bytes, size)
        return totals

    def _as_data(self, value: Any, out: Result) -> Any:
        """A Python number, such as a count of rows or a time, can then change with no new code."""
        if isinstance(value, Value) or (math.prod(out.shape) > SMALL and _is_simple(value)):
            return value
        return self.function.constants.number(value, out.dtype)

    def _for_reuse(self, value: Any, out: Result) -> Any:
        """Evaluate a formula that is about to be broadcast."""
        repeated = isinstance(value, Value) and value.size < torch.Size(out.shape).numel()
        return self.function.array(value) if repeated and value.cost else value

    def _view(self, node: Node, out: Result, args: Any, kwargs: Any) -> Any:
        value, op = args[0], node.target
        assert callable(op)
        if name_of(node) != "reshape":
            return view(self._for_reuse(value, out), lambda t: op(t, *args[1:], **kwargs))
        with contextlib.suppress(RuntimeError):
            return view(value, lambda t: t.view(out.shape))
        with contextlib.suppress(RuntimeError):
            result = self.function.allocate(*out)
            self.function.assign(view_array(result, lambda t: t.view(value.shape)), value)
            return result
        return view(self.function.contiguous(value), lambda t: t.view(out.shape))

    def _settle(self, node: Node, value: Any) -> Any:
        """Put a formula in memory if that is cheaper than evaluating it at each use."""
        if not isinstance(value, Value) or isinstance(value, Array) or not value.cost:
            return value
        large = sum(2 * buffer.size > value.size for buffer in value.buffers)
        shared = len(node.users) > 1 and (value.cost > _RECOMPUTED or large > 1)
        # Few processors convert vectors of integers, which would keep a loop scalar.
        converts = name_of(node) == "_to_copy" and node.args[0].meta["dtype"] == torch.int64  # type: ignore[union-attr]
        if value.size == 1 or shared or converts or value.cost > _LONGEST_FORMULA:
            return self.function.array(value)
        return value
