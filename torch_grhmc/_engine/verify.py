"""Checks what a run computes against the user's own module, in two links.

The module, called as plain torch, must agree with the graphs traced from it. Then the engine must
agree with those graphs, run one operation at a time. A check at one point proves little: starts are
often zero or symmetric, where wrong rules agree with right ones.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph

from .._errors import TargetError
from .._graph.nodes import name_of, run
from .._regions.frozen import Frozen
from .._regions.reference import rounding_noise
from .eager import EagerEngine
from .native import NativeEngine

# Relative differences that another order of summation explains, in each precision.
_ALLOWED = {torch.float64: 1e-7, torch.float32: 2e-3}
_ALLOWED_IN_SINGLE = 2e-2  # where rows are worked in float32, and one may fall beyond a kink
_LARGEST_IN_SINGLE = 1e19  # of a log density: the root of the largest float32
_NOISE_MULTIPLE = 30  # a few probes of the rounding noise may have missed its size by this much
_SPREADS = (0.1, 0.5, 1.5)  # of the probes about the chains, in units of 1 + |value|
_HALVINGS = 12  # of a probe's distance, to come inside the walls
_DIFFERENCE_STEPS = (1e-4, 1e-6, 1e-8)  # one of them is short of the next kink, and past rounding
_DIFFERENCE_ERROR = 1e-3  # relative: what curvature and rounding leave in such a difference
_SATURATED = 18  # past this z, 1 - sigmoid(z) has lost half its digits


def unlike_points(model: Frozen, starts: Tensor) -> Tensor:
    """A start, and points at several distances from the starts where the density is finite."""
    generator, points = torch.Generator().manual_seed(0), [starts[0]]
    for number, spread in enumerate(_SPREADS):
        start = starts[(number + 1) % len(starts)]
        noise = torch.randn(start.shape, generator=generator, device="cpu").to(start)
        for halvings in range(_HALVINGS):
            point = start + spread * 0.5**halvings * (1 + start.abs()) * noise
            if model.target.log_density(point).isfinite():
                points.append(point)
                break
    return torch.stack(points)


def _excess(found: Tensor, expected: Tensor, allowed: float) -> Tensor:
    """By how much each element is off, beyond what is allowed. Where `expected` is not finite,
    nothing is asked."""
    usable = expected.isfinite()
    size = expected.nan_to_num(0.0, 0.0, 0.0).abs()
    size = 1e-3 + size + (size.square().mean().sqrt() if size.numel() else 0)
    return torch.where(usable, (found - expected).abs().nan_to_num(math.inf) - allowed * size, 0.0)


def _bits_at(model: Frozen, point: Tensor) -> Tensor:
    return run(model.locate, [point])[1] if model.bits else point.new_zeros(0)  # type: ignore[no-any-return]


def check_trace(model: Frozen, points: Tensor) -> None:
    """Stop if the traced log density or its gradient is not the module's."""
    reference, allowed = model.target.reference, _ALLOWED[points.dtype]
    for point in points if model.target.is_traced else ():
        value, gradient = run(model.gradient, [point, _bits_at(model, point)])
        if _plainly_agree((value, gradient), reference(point.double(), True, quick=True), allowed):
            continue
        expected, slopes = reference(point.double(), gradient=True)
        if value == -math.inf and model.target.has_supports:
            continue  # torch.distributions need not say so itself
        if _saturates(model, point):
            continue
        if (excess := _excess(value, expected, allowed)) > 0:
            is_fixed = not _excess(reference(point.double())[0], expected, allowed) > 0
            noise = rounding_noise(lambda p: reference(p.double())[0], point) if is_fixed else 0
            if excess > _NOISE_MULTIPLE * noise:
                raise _untraceable(f"gave {expected:.10g} where its trace gives {value:.10g}")
        # Autograd's gradient can rightly differ: `detach` and custom backward passes bend it.
        if slopes is not None and expected.isfinite() and gradient.isfinite().all():
            differs = _excess(gradient, slopes, allowed) > 0
            if differs.any() and not _is_slope(model, point, gradient, differs):
                name = model.target.layout.name_at(int(differs.int().argmax()))
                raise _untraceable(f"has another gradient for '{name}' than its trace")


def _plainly_agree(found: Sequence[Tensor], expected: Sequence[Any], allowed: float) -> bool:
    return all(
        wanted is not None
        and wanted.isfinite().all()
        and (_excess(own, wanted, allowed) <= 0).all()
        for own, wanted in zip(found, expected, strict=True)
    )


def _saturates(model: Frozen, point: Tensor) -> bool:
    """Whether torch itself may lose the digits of a logarithm that we take in its stable form."""
    nodes = {node for node in model.target.graph.nodes if name_of(node) == "log_sigmoid_forward"}
    given = model.target.arguments_at(point, nodes).values()
    return any((args[0] < -_SATURATED).any() for args in given)


def _untraceable(finding: str) -> TargetError:
    return TargetError(
        f"The target {finding}, so it is not a fixed function of its parameters, or not one that "
        "can be traced. Remove random numbers from Python or NumPy, and any state that forward "
        "keeps between calls; or pass trace=False."
    )


def _is_slope(model: Frozen, point: Tensor, gradient: Tensor, doubted: Tensor) -> bool:
    """Whether the module's values bear out `gradient`, on either side of `point`."""
    reference, generator = model.target.reference, torch.Generator().manual_seed(0)
    point, gradient = point.double(), gradient.double()
    direction = doubted * torch.randn(point.shape, generator=generator, device="cpu").to(point)
    direction = direction * (1e-3 + point.abs())
    here, slope = reference(point)[0], gradient @ direction
    rounding = rounding_noise(lambda p: reference(p)[0], point) + 1e-15 * here.abs()
    relative = max(_DIFFERENCE_ERROR, _ALLOWED[model.target.position.dtype])
    allowed = relative * (gradient * direction).norm()
    for step in _DIFFERENCE_STEPS:
        sides = [(reference(point + s * direction)[0] - here) / s for s in (step, -step)]
        if min(sides) - allowed <= slope <= max(sides) + allowed:
            return True
    # A difference that rounding swamps, or that leaves the support, decides nothing.
    return not (rounding / _DIFFERENCE_STEPS[0] < allowed and torch.stack(sides).isfinite().all())


def engine_fault(engine: EagerEngine | NativeEngine, model: Frozen, points: Tensor) -> str:
    """What the engine computes otherwise than torch at `points`; nothing if they agree."""
    if not model.target.is_traced:
        return ""
    if engine.single:  # no chain goes where float32 overflows, as it may after an exponential
        levels = torch.stack([model.target.log_density(point) for point in points])
        near = levels.abs() <= levels.abs().min().clamp(min=_LARGEST_IN_SINGLE)
        points = points[near] if near.any() else points
    bits = torch.stack([_bits_at(model, point) for point in points])
    velocities = torch.arange(1, points.shape[1] + 1).to(points).sin().expand_as(points)
    checks = [(("log density", "gradient"), model.gradient, [points, bits])]
    if model.surfaces:
        checks.append((("surfaces", "surfaces' rates"), model.margins, [points, velocities, bits]))
    if model.bits:
        checks.append((("log density", "signs"), model.locate, [points]))
    allowed = _ALLOWED_IN_SINGLE if engine.single else _ALLOWED[points.dtype]
    for names, graph, args in checks:
        results = engine.call(graph, *args)
        for row in range(len(points)):
            found = [result[row] for result in results]
            wrong = _first_wrong(graph, [arg[row] for arg in args], found, allowed)
            if wrong is not None:
                return names[wrong]
    return ""


def _first_wrong(
    graph: Graph, args: Sequence[Tensor], found: Sequence[Tensor], allowed: float
) -> int | None:
    expected = run(graph, args)
    if expected[0].numel() != 1 or expected[0].isfinite():
        for place, value in enumerate(expected):
            excess = _excess(found[place].view(value.shape), value, allowed)
            if (excess > 0).any():
                noise = rounding_noise(lambda p: run(graph, [p, *args[1:]])[place], args[0])  # noqa: B023
                if (excess > _NOISE_MULTIPLE * noise).any():
                    return place
    return None
