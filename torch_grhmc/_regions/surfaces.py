"""Sorts the gates of a target by how the dynamics must treat them."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._errors import TargetError
from .._graph.catalogue import CONTINUOUS, MOVES
from .._graph.memory import natural_order
from .._graph.nodes import Origin, ancestors, name_of, origin_of
from . import gates
from .facts import Degree, Facts, has_no_continuation, plateaus_behind


@dataclasses.dataclass(frozen=True)
class Site:
    """One gate, with a surface for each of its elements (two for a level, none if held)."""

    node: Node
    hard: bool  # a crossing goes through the boundary rule, and does not just flip the bit
    curved: bool  # not affine in the parameters, so its cubic interpolant needs checking
    absorbed: bool  # left to the error control, with no bit

    @property
    def shape(self) -> torch.Size:
        return torch.Size(self.node.meta["shape"])

    @property
    def surfaces(self) -> int:
        each = {gates.level: 2, gates.held: 0}.get(self.node.target, 1)  # type: ignore[arg-type]
        return each * self.shape.numel()

    @property
    def origin(self) -> Origin:
        return origin_of(self.node)

    def flatten(self, values: Tensor) -> Tensor:
        return values.permute(natural_order(self.shape)).reshape(-1)

    def unflatten(self, flat: Tensor) -> Tensor:
        order = natural_order(self.shape)
        back = [order.index(axis) for axis in range(len(order))]
        return flat.reshape([self.shape[axis] for axis in order]).permute(back)


def find_sites(graph: Graph, absorb: bool) -> list[Site]:
    """The gates of `graph`, in the order of evaluation."""
    nodes = [node for node in graph.nodes if node.target in gates.GATES]
    facts = Facts()
    # A kink behind a jump can park the jump's surface at zero, as in `relu(x) > 0`: the two are
    # then crossed together, so the kink has to go through the boundary rule too.
    hard: set[Node] = set()
    for node in nodes:
        if node.target is not gates.kink:
            behind = plateaus_behind(node, facts)
            hard |= behind
            if node.target is gates.held:
                _check_equality(node, behind)
    absorbed = {n for n in nodes if n not in hard and (absorb or has_no_continuation(n))}
    sites = []
    for node in nodes:
        has_surface = node.target is not gates.held
        curved = has_surface and facts.degree(node.args[0]) == Degree.CURVED
        if has_surface and not curved:
            curved = not absorbed.isdisjoint(ancestors(node.all_input_nodes))
        sites.append(Site(node, node in hard, curved, node in absorbed))
    return sites


def _check_equality(node: Node, behind: set[Node]) -> None:
    test: Node = node.all_input_nodes[0]
    if test.args[0] is test.args[1] or test.args[1] in (math.inf, -math.inf):
        return
    for source in behind:
        if name_of(source) in CONTINUOUS:
            raise TargetError(
                f"The result of `{name_of(source)}` is tested for equality{origin_of(node)}, which "
                "jumps where no surface is known. Compare with < or > and use torch.where."
            )


def is_minus_infinity(value: object) -> bool:
    """Whether a graph argument is a constant that rules its branch out."""
    while isinstance(value, Node) and name_of(value) in MOVES:
        value = value.args[0]
    if isinstance(value, Node) and value.op == "get_attr":
        constant = value.meta["value"]
        return constant.is_floating_point() and bool(constant.isneginf().all())
    return value == -math.inf


def wall_conditions(graph: Graph) -> list[tuple[Node, bool]]:
    """Each condition that chooses between a value and `-inf`, and the outcome that avoids it."""
    found = []
    for node in graph.nodes:
        if name_of(node) == "where" and node.args[0].op != "get_attr":
            for place, inside in ((2, True), (1, False)):
                if is_minus_infinity(node.args[place]):
                    found.append((node.args[0], inside))
        elif name_of(node) == "log" and name_of(node.args[0]) == "_to_copy":
            mask = node.args[0].args[0]
            if mask.meta["dtype"] == torch.bool:
                found.append((mask, True))
    return found


def behind_walls(graph: Graph) -> set[Node]:
    """The nodes that decide the walls' conditions, back to the nearest gates."""
    conditions = [condition for condition, _ in wall_conditions(graph)]
    return ancestors(conditions, lambda node: node.target not in gates.GATES)
