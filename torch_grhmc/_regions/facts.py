"""What can be proved about the nodes of a lowered graph without running it."""

import enum
from typing import Any

import torch
from torch.fx import Graph, Node

from .._graph.catalogue import CONTINUOUS, MOVES
from .._graph.nodes import ancestors, name_of
from .._graph.simplify import is_pointwise
from . import gates


class Degree(enum.IntEnum):
    """How a value depends on the parameters within one region."""

    CONSTANT = 0
    AFFINE = 1
    CURVED = 2


class Range(enum.IntEnum):
    """Nested bounds: each holds all the earlier ones."""

    ANY = 0
    NONNEGATIVE = 1
    POSITIVE = 2
    UNIT = 3


_LINEAR = MOVES | frozenset(
    """add sub rsub neg sum mean cumsum where masked_fill _to_copy constant_pad_nd index_put
    index_add scatter scatter_add select_scatter slice_scatter tril triu diag_embed trace
    avg_pool2d""".split()
)
_BILINEAR = {"mul": 0, "mm": 0, "bmm": 0, "mv": 0, "dot": 0, "addmm": 1, "addmv": 1, "baddbmm": 1}
_STEPPED = frozenset("level floor ceil trunc round floor_divide remainder fmod sign".split())
_REALS = (torch.float32, torch.float64)
_NEED_SIGN = frozenset("sqrt rsqrt log log2 log10 log1p lgamma reciprocal logit acos asin".split())
_FORGET_SIGN = frozenset("exp sigmoid softplus tanh log_sigmoid_forward erf sin cos".split())


class Facts:
    """Answers are cached, so ask in graph order to keep the recursion shallow."""

    def __init__(self) -> None:
        self._degrees: dict[Node, Degree] = {}
        self._ranges: dict[Node, Range] = {}
        self._gated: set[Node] = set()
        self._last: Node | None = None

    def degree(self, value: Any) -> Degree:
        if not isinstance(value, Node):
            return Degree.CONSTANT
        self._catch_up(value)
        return self._degrees[value]

    def range(self, value: Any) -> Range:
        if not isinstance(value, Node):
            return _range_of(torch.as_tensor(value, dtype=torch.float64))
        self._catch_up(value)
        return self._ranges[value]

    def is_gated(self, node: Node) -> bool:
        """Whether a kink or a jump lies behind `node`, so that it may rest at one exact value."""
        self._catch_up(node)
        return node in self._gated

    def _catch_up(self, wanted: Node) -> None:
        while wanted not in self._degrees:
            node = next(iter(wanted.graph.nodes)) if self._last is None else self._last.next
            self._ranges[node] = self._find_range(node)
            self._degrees[node] = self._find_degree(node)
            flat = node.target in gates.GATES or name_of(node) in CONTINUOUS
            if flat or not self._gated.isdisjoint(node.all_input_nodes):
                self._gated.add(node)
            self._last = node

    def _find_degree(self, node: Node) -> Degree:
        name = name_of(node)
        if name == "placeholder":
            return Degree.AFFINE
        highest = max(map(self.degree, node.all_input_nodes), default=Degree.CONSTANT)
        nan_test = name == "ne" and node.args[0] is node.args[1]
        if node.target in gates.GATES or nan_test or highest == Degree.CONSTANT:
            return Degree.CONSTANT
        if name in _LINEAR or (name == "div" and not self.degree(node.args[1])):
            return highest
        if name in _BILINEAR and not all(map(self.degree, node.args[_BILINEAR[name] :][:2])):
            return highest
        return Degree.CURVED

    def _find_range(self, node: Node) -> Range:
        name, args = name_of(node), node.args
        if name == "get_attr":
            return _range_of(node.meta["value"])
        if name in ("sigmoid", "_softmax"):
            return Range.UNIT
        if name in ("exp", "exp2", "softplus", "cosh"):
            return Range.POSITIVE
        if name in ("cat", "stack"):
            return min(map(self.range, args[0]))  # type: ignore[arg-type]
        if name in MOVES:
            return self.range(args[0])
        if name in ("sqrt", "rsqrt", "reciprocal", "sum", "mean"):
            return min(self.range(args[0]), Range.POSITIVE)
        if name == "pow":
            even = isinstance(args[1], int | float) and args[1] % 2 == 0
            return max(min(self.range(args[0]), Range.POSITIVE), Range(even))
        if name in ("add", "mul", "div") and not node.kwargs:
            low, high = sorted(min(self.range(arg), Range.POSITIVE) for arg in args[:2])
            return high if name == "add" and low else low
        return Range.ANY


def _range_of(values: torch.Tensor) -> Range:
    if values.is_complex() or not bool((values >= 0).all()):
        return Range.ANY
    if not bool((values > 0).all()):
        return Range.NONNEGATIVE
    return Range.UNIT if bool((values < 1).all()) else Range.POSITIVE


def doubtful_divisions(graph: Graph) -> dict[Node, int]:
    """Each division by a varying value that may reach zero, and which argument that is."""
    facts, found = Facts(), {}
    for node in graph.nodes:
        name = name_of(node)
        place = {"div": 1, "reciprocal": 0, "rsqrt": 0}.get(name)
        if name == "pow" and not facts.range(node.args[1]):
            place = 0
        divisor = None if place is None else node.args[place]
        if place is not None and facts.degree(divisor) and facts.range(divisor) < Range.POSITIVE:
            found[node] = place
    return found


def has_no_continuation(gate: Node) -> bool:
    """Whether a kink feeds a root or a logarithm, as in `abs(x) ** 1.5`.

    Continued past such a kink the density is NaN, so no step could ever find the crossing.
    """
    seen, pending = {gate}, [gate]
    while pending:
        source = pending.pop()
        for user in source.users:
            name = name_of(user)
            power = user.args[1] if name == "pow" else None
            whole = isinstance(power, int | float) and power == int(power) and power > 0
            if name in _NEED_SIGN or (name == "pow" and user.args[0] is source and not whole):
                return True
            if name in ("div", "xlogy") and user.args[1] is source:
                return True
            single = name in ("sum", "mean") and source.meta["shape"].numel() == 1
            onward = is_pointwise(user.target) or name in MOVES or single
            if onward and name not in _FORGET_SIGN and power != 2 and user not in seen:
                seen.add(user)
                pending.append(user)
    return False


def plateaus_behind(node: Node, facts: Facts) -> set[Node]:
    """What can hold `node` exactly constant over a set with volume, as `relu` does."""

    def keeps_plateau(node: Node) -> bool:
        # A free term, such as a sampled bias, moves a sum off any plateau of its other terms.
        terms = {"add": node.args[:2], "sub": node.args[:2], "addmm": node.args[:1]}
        return not any(
            facts.degree(term) and not facts.is_gated(term)  # type: ignore[arg-type]
            for term in terms.get(name_of(node), ())
        )

    return ancestors([node], keeps_plateau)


def needs_exact_rounding(graph: Graph) -> bool:
    """Whether a comparison, a floor or an index is fed a number that can rest at one value.

    One unit of rounding can then move a jump by a whole cell, as in floor(q) / 10 <= 0.3. A number
    that keeps moving passes a tie in no time, however it is rounded.
    """
    facts = Facts()
    for node in graph.nodes:
        whole = node.meta.get("dtype") in (torch.bool, torch.int64, torch.int32)
        if node.target is not gates.kink and (
            whole or name_of(node) in _STEPPED or node.kwargs.get("rounding_mode")
        ):
            numbers = [n for n in node.all_input_nodes if n.meta.get("dtype") in _REALS]
            if any(map(facts.is_gated, numbers)) and node.args[:1] != node.args[1:2]:
                return True
    return False
