"""What the trace found, for the user: `region`, and the table of `explain`."""

import collections
import dataclasses
import hashlib
import re
from typing import Any, NamedTuple

from torch import Tensor, nn

from .._graph.catalogue import CONTINUOUS
from .._graph.devices import on_the_host
from .._graph.nodes import name_of, origin_of
from . import gates
from .facts import Facts
from .frozen import outcomes_at
from .surfaces import behind_walls, find_sites
from .target import Target, trace


@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """`signs` is True where a pre-activation is positive or a comparison holds.

    Its keys are module names; an operation in the target's own `forward` goes by its own name, and
    a name that recurs gets `#2`, `#3` and so on. A `floor` has its integer instead of a sign.
    `id` is equal for two regions exactly when all their signs are.
    """

    signs: dict[str, Tensor]
    id: str


@on_the_host()
def region(target: nn.Module, *args: Any) -> Region:
    """Say on which side of each kink and jump the module's current parameters lie.

    Args:
        target: A module whose ``forward`` returns a log density.
        *args: The arguments of ``forward``.

    Returns:
        An object with ``signs``, a tensor for each non-smooth module or operation, and ``id``,
        which is equal for two regions exactly when all their signs are.

    Examples:
        >>> grhmc.region(target, *data).signs["relu"].shape
        torch.Size([100, 2])
    """
    traced = trace(target, args)
    signs: dict[str, Tensor] = {}
    seen = collections.Counter[str]()
    digest = hashlib.sha256()
    for node, outcome in outcomes_at(traced, traced.position)[1].items():
        origin = origin_of(node)
        name = origin.module or origin.operation
        seen[name] += 1
        key = name if seen[name] == 1 else f"{name}#{seen[name]}"
        signs[key] = outcome.long() if node.target is gates.level else outcome
        digest.update(repr((key, outcome.shape)).encode() + signs[key].cpu().numpy().tobytes())
    return Region(signs, digest.hexdigest())


class Row(NamedTuple):
    kind: str  # "transform", "kink", "jump", "wall" or "error control"
    surfaces: int
    operation: str
    module: str
    line: str
    code: str


class Explanation(tuple[Row, ...]):
    """The rows of the table, which prints as text, with any `note` under it."""

    note = ""

    def __repr__(self) -> str:
        return f"{self._table()}\n{self.note}".rstrip()

    def _table(self) -> str:
        if not self:
            return "The density is smooth: no kinks, jumps or walls."
        header = ("kind", "count", "operation", "module", "line", "code")
        cells = [header, *([f"{v:,}" if isinstance(v, int) else v or "-" for v in r] for r in self)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def explanation(traced: Target) -> Explanation:
    graph, layout = traced.graph, traced.layout
    sites, facts = {site.node: site for site in find_sites(graph, absorb=False)}, Facts()
    walls = behind_walls(graph)
    counts = collections.Counter[tuple[str, ...]]()
    for name, constraint in layout.constraints.items():
        label = re.sub(r"\(\)$", "", str(constraint))
        counts["transform", label, name, "", ""] = layout.coordinates[name].shape.numel()
    for node in graph.nodes:
        if node in sites and sites[node].surfaces:
            kind = "kink" if node.target is gates.kink else "wall" if node in walls else "jump"
            kind, count = "error control" if sites[node].absorbed else kind, sites[node].surfaces
        elif name_of(node) in CONTINUOUS and facts.degree(node):
            first = node if "shape" in node.meta else next(iter(node.users))
            kind, count = "error control", first.meta["shape"].numel()
        else:
            continue
        origin = origin_of(node)
        if not origin.operation:
            continue  # a part of a transformation
        counts[kind, origin.operation, origin.module, origin.place, origin.code] += count
    return Explanation(Row(key[0], count, *key[1:]) for key, count in counts.items())
