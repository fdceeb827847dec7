"""The target with its region frozen: smooth functions of one chain's position.

`bits` holds the outcome of every watched gate, in the working dtype. A *margin* is a surface
signed by its bit, so it is positive inside the region. Soft kinks come first in both vectors.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._errors import TargetError, first_line, raise_if_out_of_memory
from .._graph.catalogue import VIEWS
from .._graph.nodes import Origin, ancestors, call, hoist, name_of, run
from .._graph.recorder import Recorder, record
from .._graph.simplify import is_pointwise
from . import gates
from .determinants import DETERMINANTS
from .facts import doubtful_divisions, needs_exact_rounding
from .surfaces import Site, find_sites, is_minus_infinity
from .target import Target
from .untraced import opaque_gradient

# The derivative of these is finite wherever their arguments are.
_TOTAL = frozenset("add sub rsub neg where _to_copy".split())
_SKIP_NAN = frozenset({"nansum", "nanmedian"})
_ADDITIVE = VIEWS | {"output", "add", "sum", "where", "stack", "cat"}


class Frozen:
    def __init__(self, target: Target, absorb: bool) -> None:
        self.target = target
        sites = find_sites(target.graph, absorb)
        self.sites = sorted((s for s in sites if not s.absorbed), key=lambda site: site.hard)
        self.soft = sum(site.surfaces for site in self.sites if not site.hard)
        self.surfaces = sum(site.surfaces for site in self.sites)
        self.bits = sum(site.shape.numel() for site in self.sites)
        self.has_jumps = self.surfaces > self.soft
        self.curved = any(site.curved for site in self.sites)
        self.divisions = doubtful_divisions(target.graph)
        self.needs_exact_rounding = needs_exact_rounding(target.graph)
        self._guarded = _unselected_branches(target.graph)

    def origin(self, surface: int) -> Origin:
        for site in self.sites:
            if surface < site.surfaces:
                return site.origin
            surface -= site.surfaces
        return Origin()

    @functools.cached_property
    def gradient(self) -> Graph:
        """(position, bits) -> (log density, its gradient)."""
        if not self.target.is_traced:
            return opaque_gradient(self.target.reference)
        recorder = Recorder()
        forward: set[Node] = set()

        def function(position: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
            leaves = self._leaves(position)
            with recorder.forgetting_saved_tensors():
                value, _ = self._evaluate(leaves, bits, guard=True)
            forward.update(recorder.graph.nodes)
            return value.detach(), _flat_gradient(value, leaves)

        graph = self._record(function, self.target.position, self._zeros(self.bits), by=recorder)
        hoist(graph, next(node for node in graph.nodes if node not in forward))
        return graph

    @functools.cached_property
    def density(self) -> Graph:
        """(position, bits) -> (log density,)."""

        def function(position: Tensor, bits: Tensor) -> tuple[Tensor]:
            return (self._evaluate(list(self.target.layout.split(position).values()), bits)[0],)

        return self._record(function, self.target.position, self._zeros(self.bits))

    @functools.cached_property
    def margins(self) -> Graph:
        """(position, velocity, bits) -> (margins, their time derivatives)."""

        def function(position: Tensor, velocity: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
            leaves = self._leaves(position)
            signed = self._evaluate(leaves, bits)[1]
            rates = _tangents(signed, leaves, list(self.target.layout.split(velocity).values()))
            return self._join(signed, position), self._join(rates, position)

        position = self.target.position
        return self._record(function, position, position, self._zeros(self.bits))

    @functools.cached_property
    def normal(self) -> Graph:
        """(position, bits, weights) -> the gradient of the weighted sum of the hard margins."""

        def function(position: Tensor, bits: Tensor, weights: Tensor) -> tuple[Tensor]:
            leaves = self._leaves(position)
            signed = self._evaluate(leaves, bits, guard=True, guard_all=True)[1]
            hard = [(site, margin) for site, margin in signed if site.hard]
            return (_flat_gradient(self._join(hard, position, detach=False), leaves, weights),)

        weights = self._zeros(self.surfaces - self.soft)
        return self._record(function, self.target.position, self._zeros(self.bits), weights)

    @functools.cached_property
    def locate(self) -> Graph:
        """(position,) -> (log density, bits) of the region that holds the position."""

        def function(position: Tensor) -> tuple[Tensor, Tensor]:
            value, outcomes = outcomes_at(self.target, position)
            bits = [(site, outcomes[site.node].to(position.dtype)) for site in self.sites]
            return value, self._join(bits, position)

        return self._record(function, self.target.position)

    def _record(self, function: Callable[..., Any], *examples: Tensor, **options: Any) -> Graph:
        try:
            with torch.inference_mode(False), torch.enable_grad():
                return record(function, *examples, **options)
        except (RuntimeError, NotImplementedError) as error:
            raise_if_out_of_memory(error)
            raise TargetError(
                f"The target could not be differentiated: {first_line(error)}. Write that step "
                "with other torch operations, or pass trace=False."
            ) from error

    def _zeros(self, size: int) -> Tensor:
        return self.target.position.new_zeros(size)

    def _leaves(self, position: Tensor) -> list[Tensor]:
        return [p.detach().requires_grad_() for p in self.target.layout.split(position).values()]

    @staticmethod
    def _join(parts: list[tuple[Site, Tensor]], like: Tensor, detach: bool = True) -> Tensor:
        flat = [site.flatten(part.detach() if detach else part) for site, part in parts]
        return torch.cat(flat) if flat else like.new_zeros(0)

    def _evaluate(
        self, leaves: list[Tensor], bits: Tensor, guard: bool = False, guard_all: bool = False
    ) -> tuple[Tensor, list[tuple[Site, Tensor]]]:
        pieces = bits.split([site.shape.numel() for site in self.sites]) if self.sites else ()
        stored = {s.node: s.unflatten(piece) for s, piece in zip(self.sites, pieces, strict=True)}
        margins: dict[Node, list[Tensor]] = {}

        def rule(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if name_of(node) in DETERMINANTS:
                return DETERMINANTS[name_of(node)](*args)
            if node not in stored:
                if guard and _can_be_singular(node) and (guard_all or node in self._guarded):
                    return _guarded_call(node, args, kwargs)
                return call(node, args, kwargs)
            surface, bit = args[0], stored[node]
            if node.target is gates.level:
                margins[node] = [surface - bit, bit + 1 - surface]
                return bit
            side = bit > 0
            margins[node] = [] if node.target is gates.held else [surface * (2 * bit - 1)]
            return side

        value = run(self.target.graph, leaves, rule)
        return value, [(site, margin) for site in self.sites for margin in margins[site.node]]


def frozen(target: Target, absorb: bool) -> Frozen:
    """Made once for each target, since its graphs are slow to record."""
    if absorb not in target.models:
        target.models[absorb] = Frozen(target, absorb)
    model: Frozen = target.models[absorb]
    return model


def outcomes_at(target: Target, position: Tensor) -> tuple[Tensor, dict[Node, Tensor]]:
    """The log density at `position`, and the outcome of every gate there."""
    outcomes = {}

    def rule(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        result = call(node, args, kwargs)
        if node.target in gates.GATES:
            outcomes[node] = result
        return result

    return target.log_density(position, rule), outcomes


def _flat_gradient(output: Tensor, leaves: list[Tensor], weights: Tensor | None = None) -> Tensor:
    if not output.requires_grad:
        return torch.cat([torch.zeros_like(leaf).reshape(-1) for leaf in leaves])
    parts = torch.autograd.grad(output, leaves, weights, materialize_grads=True)
    return torch.cat([part.reshape(-1) for part in parts])


def _tangents(
    outputs: list[tuple[Site, Tensor]], leaves: list[Tensor], velocities: list[Tensor]
) -> list[tuple[Site, Tensor]]:
    """A Jacobian-vector product, as the transpose of a backward pass that is then pruned away.

    torch can differentiate more operations twice in reverse than once in forward mode.
    """
    if not outputs:
        return []
    values = [value for _, value in outputs]
    probes = [torch.zeros_like(value).requires_grad_() for value in values]
    pulled = torch.autograd.grad(values, leaves, probes, create_graph=True, allow_unused=True)
    pairs = [(p, v) for p, v in zip(pulled, velocities, strict=True) if p is not None]
    pushed = torch.autograd.grad(
        [p for p, _ in pairs], probes, [v for _, v in pairs], materialize_grads=True
    )
    return [(site, rate) for (site, _), rate in zip(outputs, pushed, strict=True)]


def _can_be_singular(node: Node) -> bool:
    constant_factor = name_of(node) == "mul" and not all(
        isinstance(arg, Node) and (arg.op != "get_attr" or arg.meta["value"].isnan().any())
        for arg in node.args
    )
    return is_pointwise(node.target) and name_of(node) not in _TOTAL and not constant_factor


def _unselected_branches(graph: Graph) -> set[Node]:
    """The nodes that may be NaN harmlessly, because a `where` can pass them over."""
    summands: set[Node] = set()  # where one of these is -inf, the chain is never found
    for node in reversed(graph.nodes):
        if all(user in summands and name_of(user) in _ADDITIVE for user in node.users):
            summands.add(node)
        if name_of(node) == "where" and not any(map(is_minus_infinity, node.args[1:])):
            summands.discard(node)
    branches = [
        branch
        for node in graph.nodes
        if name_of(node) == "where" and node not in summands
        if node.args[0].target is not gates.kink
        for branch in node.args[1:]
        if isinstance(branch, Node)
    ]
    skipping = [node for node in graph.nodes if name_of(node) in _SKIP_NAN]
    return ancestors([*branches, *skipping])


def _guarded_call(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """A pointwise operation whose gradient is zero, never `0 * NaN`, where it is not used."""
    shape = node.meta.get("shape", ())
    full = tuple(a.expand(shape) if isinstance(a, Tensor) and a.requires_grad else a for a in args)
    result = call(node, full, kwargs)
    if isinstance(result, Tensor) and result.grad_fn is not None:
        result.grad_fn.register_hook(
            lambda into, out: tuple(
                g if g is None or g.shape != out[0].shape else torch.where(out[0] == 0, 0.0, g)
                for g in into
            )
        )
    return result
