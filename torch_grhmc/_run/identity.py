"""Tells whether a stored run belongs to a target.

A model is known by what it means and not by how it is traced: its parameters, its data, and its
log density at stored points. So a release that lowers it differently still resumes the run.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._dynamics import metric
from .._engine.process import Process
from .._graph.borrow import full_precision
from .._regions.target import Target
from .._tuning.adapt import operations

# From the starting points, so that models which differ only far out are told apart too.
_DISTANCES = (0.0, 0.01, 0.3, 1.0, 3.0, 10.0)
# From the tuned centre, in tuned scales: where the draws lie, and the walls that bound them.
_SPREADS = (0.5, 1.0, 2.0, 4.0)
_MOST_POINTS = 128  # of those, which are new with each save
_MOST_OPERATIONS = 2e7  # for all of them: a few hundredths of a second
_NODE_COST = 5000  # operations take as long as Python takes over one node
# Relative differences that another device or release of torch can make, by precision.
_SAME_DENSITY = {torch.float64: 1e-9, torch.float32: 1e-4}
_SAME_DATA = 1e-13  # of a digest, which only another order of summation may change
_SAME_AS_ENGINE = 1000  # times that: an engine sums in another order
_MOST = 0.7  # of the draws must agree; one may lie a hair beyond a jump


class OtherRunError(ValueError):
    """A stored run is not the one that was asked for."""


def refusal(source: str, difference: str) -> ValueError:
    return OtherRunError(
        f"{source} belongs to a run with {difference}. Repeat the call that made it, or start "
        "afresh with another checkpoint."
    )


def same_data(own: Mapping[str, Tensor], stored: Mapping[str, Tensor]) -> bool:
    """By their digests. One that either lacks counts as the same."""
    pairs = ((own.get(name, digest), digest) for name, digest in stored.items())
    return not any(((a - b).abs() > _SAME_DATA * b[0]).any() for a, b in pairs)


def describe(target: Target, start: Tensor) -> dict[str, Any]:
    noise = torch.randn(len(_DISTANCES), len(start), generator=torch.Generator().manual_seed(0))
    points = start.cpu() + (torch.tensor(_DISTANCES)[:, None] * noise).to(start.dtype)
    return {
        "shapes": {name: list(shape) for name, shape in target.layout.shapes.items()},
        "data": target.data_digests,
        "points": points,
        "densities": _densities(target, points),
    }


def describe_surroundings(process: Process) -> dict[str, Tensor]:
    """More points, spread over the part of the density that the run has found."""
    target, s = process.target, process.chains
    cost = operations(target) + _NODE_COST * len(target.graph.nodes)
    count = min(int(_MOST_OPERATIONS / cost), _MOST_POINTS) if target.is_traced else 0
    if not count:
        return {}
    generator, spreads = torch.Generator().manual_seed(0), itertools.cycle(_SPREADS)
    found: list[Tensor] = []
    while len(found) < count:
        noise = torch.randn(s.position.shape, generator=generator).to(s.position)
        found.extend(metric.to_parameters(s, next(spreads) * noise))
    points = torch.stack(found[:count]).to(target.position).cpu()
    return {"near points": points, "near densities": _densities(target, points)}


def _densities(target: Target, points: Tensor) -> Tensor:
    with full_precision(target.position.device):
        found = [target.log_density(point.to(target.position)) for point in points]
    return torch.stack(found).cpu()


def _agree(target: Target, points: Tensor, stored: Tensor, looseness: float = 1) -> Tensor:
    allowed = min(looseness * _SAME_DENSITY[stored.dtype], 1e-2)
    found = _densities(target, points).to(stored)
    return torch.isclose(found, stored, allowed, allowed) | ~(found.isfinite() | stored.isfinite())


def difference(target: Target, stored: Mapping[str, Any]) -> str:
    """What is not the same, in words; nothing if all is.

    A version 1 file has no points of its own, so its `draws` stand in for them.
    """
    shapes = {name: list(shape) for name, shape in target.layout.shapes.items()}
    if list(stored.get("shapes", shapes).items()) != list(shapes.items()):
        return "another model"
    if not same_data(target.data_digests, stored.get("data", {})):
        return "other data"
    if stored["points"].shape[1] != target.layout.size:
        return "another model"
    points, densities = stored["points"], stored["densities"]
    if "shapes" in stored:
        same = _agree(target, points, densities).all()
        if same and "near points" in stored:
            near = stored["near points"], stored["near densities"]
            same = _agree(target, *near, _SAME_AS_ENGINE).all()
        return "" if same else "another model"
    if len(points) and _agree(target, points, densities, _SAME_AS_ENGINE).float().mean() < _MOST:
        return "another model or other data"
    return ""
