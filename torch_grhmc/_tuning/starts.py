"""Starting points: spread around the module's values, and inside every wall."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from .._engine.process import Process
from .._errors import TargetError
from .._graph.catalogue import MOVES
from .._graph.nodes import Origin, call, name_of, origin_of
from .._regions import gates
from .._regions.surfaces import wall_conditions
from .._regions.target import Target

_SPREAD = 0.1  # of a parameter's typical size
_REPAIRS = 300  # gradient steps towards the inside of the walls
_TRIALS = 300  # random points, where gradients do not help
_CHAINS_FOR_SCALES = 4  # enough that no gradient is small in all of them by chance
Violations = tuple[Tensor, Tensor]  # how far a condition is from being false, and from being true


def find_starts(target: Target, init: str | Mapping[str, Any], keys: Tensor) -> Tensor:
    """One point with a finite density for each key."""
    points = target.position.expand(len(keys), -1)
    if init == "current":  # this refuses values outside their constraints
        init = target.reference.own_values()
    if init != "auto":
        points = points if isinstance(init, str) else target.layout.join(init, points, "init")
        for point in points.unique(dim=0):
            if not _is_inside(target, point):
                raise TargetError(
                    f"The log density is not finite at the starting point"
                    f"{_violation(target, point)[1]}. {target.suspect_data}Start from values "
                    "where it is, or let init='auto' search for some."
                )
        return points.clone()
    return scatter_around(target, _find_inside(target, torch.Generator().manual_seed(0)), keys)


def scatter_around(target: Target, inside: Tensor, keys: Tensor) -> Tensor:
    """For each key, a point near `inside` where the density is finite."""
    generators = [torch.Generator().manual_seed(key % 2**63) for key in keys.flatten().tolist()]
    sizes = [
        (part.square().mean().sqrt().clamp(max=1.0) + (part == 0).all()).expand(part.numel())
        for part in target.layout.split(inside).values()
    ]
    spread = _SPREAD * torch.cat(sizes)
    return torch.stack([_scatter(target, inside, spread, g) for g in generators])


def _noise(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=torch.float64, device="cpu").to(like)


def _is_inside(target: Target, point: Tensor) -> bool:
    with torch.no_grad():
        return bool(target.log_density(point).isfinite())


def _scatter(target: Target, center: Tensor, spread: Tensor, generator: torch.Generator) -> Tensor:
    for halvings in range(30):
        point = center + spread * 0.5**halvings * _noise(center, generator)
        if _is_inside(target, point):
            return point
    return center


def _has_room(target: Target, point: Tensor, generator: torch.Generator) -> bool:
    """Whether the density is finite around `point`, and not just on a surface through it."""
    shift = (point.abs() + 1e-6) * torch.finfo(point.dtype).eps ** 0.5 * _noise(point, generator)
    shift = shift * 4
    return all(_is_inside(target, point + sign * shift) for sign in (0, 1, -1))


def _find_inside(target: Target, generator: torch.Generator) -> Tensor:
    point = target.position
    if _has_room(target, point, generator):
        return point
    # The relaxation method: step to where the violation would vanish if it were linear, and on.
    point = point + 1e-3 * _noise(point, generator)
    direction = torch.zeros_like(point)
    for attempt in range(_REPAIRS):
        if _has_room(target, point, generator):
            return point
        with torch.inference_mode(False), torch.enable_grad():
            leaf = point.clone().requires_grad_()
            total, _ = _violation(target, leaf)
            if not total.requires_grad or not total > 0:
                break
            (slope,) = torch.autograd.grad(total, leaf)
        # Deflected from the last direction, so that it does not zigzag down a narrow wedge.
        overlap = (slope @ direction / direction.square().sum()).nan_to_num(0.0).clamp(max=0.0)
        direction = slope - overlap * direction if attempt % 6 else slope
        squared = direction.square().sum().clamp(min=1e-8 * (slope @ slope))
        step = total.detach() * direction / squared
        if not step.isfinite().all():
            break
        point = point - (1.9, 1.5, 1.1)[attempt % 3] * step
    for attempt in range(_TRIALS):
        radius = 10 ** (4 * (attempt / _TRIALS) - 1) if attempt % 4 else 10.0 ** -(attempt % 7)
        noise = _noise(point, generator)
        point = target.position + radius * (noise.abs() if attempt % 2 else noise)
        if _has_room(target, point, generator):
            return point
    wall = _violation(target, target.position + 1e-3 * _noise(point, generator))[1]
    cause = (
        f"The support has no interior, or none within reach: the condition{wall} is never met. "
        "Write an equality or a simplex in fewer free values (say through softmax), or set"
        if wall
        else f"{target.suspect_data}Check the logarithms, roots and divisions in forward, and set"
    )
    raise TargetError(
        f"No starting point with a finite log density was found. {cause} the parameters to values "
        "where the density is finite."
    )


def _violation(target: Target, point: Tensor) -> tuple[Tensor, Origin | str]:
    """The summed distance beyond the walls, and where the first violated one is written."""
    measured: dict[Any, Violations] = {}
    outcomes: dict[Node, Tensor] = {}

    def of(node: Any, outcome: Any) -> Violations:
        if node in measured:
            return measured[node]
        # A condition that gradients cannot change is best avoided, so it counts as far off.
        return outcome.to(point.dtype) * 1e6, (~outcome).to(point.dtype) * 1e6

    def rule(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        result, name = call(node, args, kwargs), name_of(node)
        if node.target is gates.level:
            return result.detach() + (args[0] - args[0].detach())
        if name == "floor_divide":
            return result.detach()  # torch gives it no derivative
        if node.meta.get("dtype") != torch.bool:
            return result
        outcomes[node] = result
        if node.target is gates.jump:
            surface = args[0].nan_to_num(0.0)
            measured[node] = surface.relu(), (-surface).relu()
        elif name.endswith("_not") and args[0].dtype == torch.bool:
            measured[node] = of(node.args[0], args[0])[::-1]
        elif name.endswith(("_and", "_or", "mul")) and all(map(_is_mask, args)):
            (a0, a1), (b0, b1) = (of(*pair) for pair in zip(node.args, args, strict=True))
            either = name.endswith("_or")
            measured[node] = (a0 + b0, a1.minimum(b1)) if either else (a0.minimum(b0), a1 + b1)
        elif name in ("all", "any") and node.args[0] in measured and args[0].numel():
            reducers: Any = (torch.amin, torch.sum) if name == "all" else (torch.sum, torch.amin)
            axes, pair = args[1] if len(args) > 1 else (), measured[node.args[0]]
            false, true = (
                f(v, axes).reshape(result.shape) for f, v in zip(reducers, pair, strict=True)
            )
            measured[node] = false, true
        elif name in MOVES and isinstance(node.args[0], Node) and node.args[0] in measured:
            move = functools.partial(call, node, kwargs=kwargs)
            false, true = (move((value, *args[1:])) for value in measured[node.args[0]])
            measured[node] = false, true
        return result

    target.log_density(point, rule)
    total, first = point.new_zeros(()), None
    for condition, wanted in wall_conditions(target.graph):
        if (outcomes[condition] != wanted).any():
            first = first or origin_of(condition)
            total = total + of(condition, outcomes[condition])[wanted].sum()
    return total, first or ""


def _is_mask(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.bool


def first_scales(process: Process) -> Tensor:
    """1 / sqrt|gradient|, which is right for a Gaussian at unit distance from its mean."""
    starts, bits = process.chains.center[:_CHAINS_FOR_SCALES], process.chains.bits
    _, slopes = process.prepare().call(process.model.gradient, starts, bits[: len(starts)])
    typical = slopes.abs().nan_to_num(0.0, 0.0).mean(0)
    return typical.clamp(1.0, math.sqrt(torch.finfo(starts.dtype).max)).rsqrt()
