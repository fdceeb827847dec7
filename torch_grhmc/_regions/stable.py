"""Gives the logarithms of sigmoids, softmaxes and exponentials their stable forms.

As written, log(1 - sigmoid(z)) is -inf from z = 37 on, where a sampler may well go.
"""

import operator
from typing import Any

import torch
from torch.fx import Graph, Node

from .._graph.catalogue import MOVES
from .._graph.nodes import name_of, prune

aten = torch.ops.aten
_ONE_SOURCE = MOVES - {"cat", "stack", "getitem", "split", "split_with_sizes", "unbind"}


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


class _Rewriter:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def _add(self, like: Node, op: Any, *args: Any, **kwargs: Any) -> Node:
        node = self._graph.call_function(op, args, kwargs)
        node.meta.update(like.meta)
        return node

    def logarithm(self, node: Any, of_complement: bool = False) -> Node | None:
        """A node for log(node), or for log(1 - node), if it has a stable form."""
        if not isinstance(node, Node):
            return None
        name = name_of(node)
        args: Any = node.args
        if name == "sigmoid":
            z = self._add(node, aten.neg.default, *args) if of_complement else args[0]
            pair = self._graph.call_function(aten.log_sigmoid_forward.default, (z,))
            pair.meta.update(origin=node.meta.get("origin"))
            return self._add(node, operator.getitem, pair, 0)
        if name == "_softmax" and not of_complement:
            return self._add(node, aten._log_softmax.default, *args)
        if name == "exp" and not of_complement and args[0].meta["dtype"] == node.meta["dtype"]:
            return args[0]  # type: ignore[no-any-return]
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
