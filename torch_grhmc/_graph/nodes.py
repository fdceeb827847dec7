"""Reading and running recorded graphs.

A graph is a `torch.fx.Graph` of functional ATen operations. Each node's `meta` holds its `shape`,
`dtype` and `origin`; a constant is a `get_attr` node with its tensor in `meta["value"]`.
"""

import contextlib
import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from .internals import op_name, quiet_vmap

Rule = Callable[[Node, tuple[Any, ...], dict[str, Any]], Any]
_RARE_COLLECTIONS = 1000  # a full one for each seven million objects made
_DEPTH = 6  # operations: more than anyone writes out twice


class Origin(NamedTuple):
    """Where the user's code made an operation."""

    operation: str = ""
    module: str = ""
    file: str = ""
    line: int = 0
    code: str = ""

    @property
    def place(self) -> str:
        return f"{self.file}:{self.line}" if self.file else ""

    def __str__(self) -> str:
        if not self.file:
            return f" in module '{self.module}'" if self.module else ""
        return f" at {self.file}, line {self.line}" + (f" (`{self.code}`)" if self.code else "")


@contextlib.contextmanager
def building_graphs() -> Iterator[None]:
    """Graphs are many small objects that stay. Python's full collections, which then find no
    garbage, would take a fifth of the time."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, max(old, _RARE_COLLECTIONS))
    try:
        yield
    finally:
        gc.set_threshold(young, middle, old)


def name_of(node: Node) -> str:
    return op_name(node.target) if node.op == "call_function" else node.op


def origin_of(node: Node) -> Origin:
    return node.meta.get("origin") or Origin()


def constants(graph: Graph) -> list[torch.Tensor]:
    return [node.meta["value"] for node in graph.nodes if node.op == "get_attr"]


def ancestors(nodes: Iterable[Node], through: Callable[[Node], bool] = lambda _: True) -> set[Node]:
    """`nodes` and all that they are computed from, looking behind a node only if `through` it."""
    seen = set(nodes)
    pending = list(seen)
    while pending:
        node = pending.pop()
        if through(node):
            fresh = [source for source in node.all_input_nodes if source not in seen]
            seen.update(fresh)
            pending.extend(fresh)
    return seen


def same_value(a: Any, b: Any, depth: int = _DEPTH) -> bool:
    """Whether `a` and `b` are one expression, though perhaps written out twice."""
    if not (isinstance(a, Node) and isinstance(b, Node)):
        return type(a) is type(b) and bool(a == b)
    if a is b or a.op != "call_function" or not depth:
        return a is b
    alike = (a.target, len(a.args), a.kwargs) == (b.target, len(b.args), b.kwargs)
    return alike and all(same_value(x, y, depth - 1) for x, y in zip(a.args, b.args, strict=True))


def call(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return node.target(*args, **kwargs)  # type: ignore[operator]


def run(graph: Graph, inputs: Sequence[Any], rule: Rule = call) -> Any:
    """Evaluate `graph`, computing each operation by `rule`."""
    values: dict[Node, Any] = {}
    uses = {node: len(node.users) for node in graph.nodes}
    given = iter(inputs)
    for node in graph.nodes:
        if node.op == "placeholder":
            values[node] = next(given)
        elif node.op == "get_attr":
            values[node] = node.meta["value"]
        else:
            args, kwargs = map_arg((node.args, node.kwargs), values.__getitem__)
            if node.op == "output":
                return args[0]
            values[node] = rule(node, args, dict(kwargs))
            for source in node.all_input_nodes:
                uses[source] -= 1
                if not uses[source]:
                    del values[source]
    raise AssertionError("a graph ends with its output")


def over_rows(graph: Graph) -> Callable[..., tuple[torch.Tensor, ...]]:
    """`graph` applied to each row of its arguments."""

    def rule(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if node.target is torch.ops.aten.index_fill.int_Tensor:
            # vmap would fill every row with the last row's value.
            x, dim, index, value = args
            chosen = torch.zeros_like(x, dtype=torch.bool).index_fill(dim, index, True)
            return torch.where(chosen, value, x)
        return call(node, args, kwargs)

    return quiet_vmap()(torch.vmap(lambda *one: tuple(run(graph, one, rule))))


def prune(graph: Graph) -> None:
    """Remove what neither the output nor a node with `meta["effect"]` needs."""
    for node in reversed(graph.nodes):
        removable = node.op in ("call_function", "get_attr") and not node.meta.get("effect")
        if removable and not node.users:
            graph.erase_node(node)


def hoist(graph: Graph, first: Node) -> None:
    """Move each node from `first` on to just behind the last value that it needs.

    Autograd differentiates a sum only when all its terms are done. Hoisted, each term's backward
    pass follows its forward pass, so a likelihood written in chunks holds one chunk at a time.
    """
    nodes = list(graph.nodes)
    start = nodes.index(first)
    slot = {node: place for place, node in enumerate(nodes[:start])}
    for node in nodes[start:-1]:
        slot[node] = max((slot[source] for source in node.all_input_nodes), default=-1)
    slot.update({node: -2 for node in nodes if node.op == "placeholder"})
    for node in sorted(nodes[:-1], key=slot.__getitem__):
        nodes[-1].prepend(node)


def to_callable(graph: Graph) -> Callable[..., Any]:
    """`graph` as generated Python, which runs several times faster than `run`."""
    root = {node.target: node.meta["value"] for node in graph.nodes if node.op == "get_attr"}
    return torch.fx.GraphModule(root, graph).forward
