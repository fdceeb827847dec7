"""Gives the logarithms of sigmoids, softmaxes and exponentials their stable forms.

As written, log(1 - sigmoid(z)) is -inf from z = 37 on, where a sampler may well go.
"""

import operator
from typing import Any

import torch
from torch.fx import Graph, Node

from .._graph.catalogue import MOVES
from .._graph.nodes import name_of, prune, same_value

aten = torch.ops.aten
_ONE_SOURCE = MOVES - {"cat", "stack"}


def _is_one(value: Any) -> bool:
    if isinstance(value, Node) and value.op == "get_attr":
        return not value.meta["shape"] and bool(value.meta["value"] == 1)
    return isinstance(value, int | float) and value == 1


def _subtracted_from_one(node: Node) -> Node | None:
    """The x of a `node` that is 1 - x."""
    name, args = name_of(node), node.args
    if len(args) != 2 or node.kwargs.get("alpha", 1) != 1:
        return None
    one, other = {"sub": args, "rsub": args[::-1]}.get(name, (None, None))
    return other if _is_one(one) and isinstance(other, Node) else None


def _exponent_in_one_plus(node: Any) -> Node | None:
    """The z of a `node` that is 1 + exp(z)."""
    if not isinstance(node, Node) or name_of(node) != "add" or node.kwargs.get("alpha", 1) != 1:
        return None
    for one, other in (node.args, node.args[::-1]):
        if _is_one(one) and (z := _exponent(other)):
            return z
    return None


def _exponent(node: Any) -> Node | None:
    """The z of a `node` that is exp(z)."""
    if not isinstance(node, Node) or name_of(node) != "exp":
        return None
    z: Any = node.args[0]
    return z if z.meta["dtype"] == node.meta["dtype"] else None  # type: ignore[no-any-return]


def _quotient(node: Node) -> tuple[Any, Any]:
    """The dividend and the divisor of `node`, or Nones. torch makes 1 / x as x.reciprocal() * 1."""
    name, args = name_of(node), node.args
    if name == "reciprocal" or (name == "pow" and args[1] == -1):
        return 1, args[0]
    if name == "div" and node.kwargs.get("rounding_mode") is None:
        return args[0], args[1]
    if name == "mul" and _is_one(args[1]) and isinstance(args[0], Node):
        return _quotient(args[0])
    return None, None


class _Rewriter:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._known: dict[tuple[Node, bool], Node | None] = {}

    def _add(self, like: Node, op: Any, *args: Any, **kwargs: Any) -> Node:
        node = self._graph.call_function(op, args, kwargs)
        node.meta.update(like.meta)
        return node

    def _log_sigmoid(self, like: Node, z: Node, negated: bool) -> Node:
        z = self._add(like, aten.neg.default, z) if negated else z
        pair = self._graph.call_function(aten.log_sigmoid_forward.default, (z,))
        pair.meta.update(origin=like.meta.get("origin"))
        return self._add(like, operator.getitem, pair, 0)

    def _log_one_plus_exp(self, like: Node, z: Node) -> Node:
        return self._add(like, aten.neg.default, self._log_sigmoid(like, z, negated=True))

    def logarithm(self, node: Any, of_complement: bool = False) -> Node | None:
        """A node for log(node), or for log(1 - node), if it has a stable form."""
        if not isinstance(node, Node):
            return None
        if (node, of_complement) not in self._known:
            self._known[node, of_complement] = self._logarithm(node, of_complement)
        return self._known[node, of_complement]

    def _logarithm(self, node: Node, of_complement: bool) -> Node | None:
        name = name_of(node)
        args: Any = node.args
        if name == "sigmoid":
            return self._log_sigmoid(node, args[0], negated=of_complement)
        above, below = _quotient(node)
        if z := _exponent_in_one_plus(below):
            if _is_one(above):
                return self._log_sigmoid(node, z, negated=not of_complement)
            if same_value(_exponent(above), z):
                return self._log_sigmoid(node, z, negated=of_complement)
        if (z := _exponent_in_one_plus(node)) and not of_complement:
            return self._log_one_plus_exp(node, z)
        if name == "_softmax" and not of_complement:
            return self._add(node, aten._log_softmax.default, *args)
        if (z := _exponent(node)) and not of_complement:
            return z
        if name == "_to_copy" and args[0].meta["dtype"] == node.meta["dtype"]:
            return self.logarithm(args[0], of_complement)
        if other := _subtracted_from_one(node):
            return self.logarithm(other, not of_complement)
        if name in _ONE_SOURCE and (inner := self.logarithm(args[0], of_complement)):
            return self._add(node, node.target, inner, *args[1:], **node.kwargs)
        return None

    def replacement(self, node: Node) -> Node | None:
        name = name_of(node)
        args: Any = node.args
        if name == "log":
            return self.logarithm(args[0])
        if name == "log1p" and name_of(args[0]) == "neg":
            return self.logarithm(args[0].args[0], of_complement=True)
        if name == "log1p" and (z := _exponent(args[0])):
            return self._log_one_plus_exp(node, z)
        if name == "xlogy" and (logarithm := self.logarithm(args[1])):
            return self._add(node, aten.mul.Tensor, logarithm, args[0])
        return None


def stabilise(graph: Graph) -> None:
    rewriter = _Rewriter(graph)
    for node in list(graph.nodes):
        with graph.inserting_before(node):
            if stable := rewriter.replacement(node):
                node.replace_all_uses_with(stable)
    prune(graph)
