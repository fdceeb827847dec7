"""Tells whether a stored run belongs to a target.

A model is known by what it means and not by how it is traced: its parameters, its data, and its
log density at stored points. So a release that lowers it differently still resumes the run.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._regions.target import Target

# From the starting points, so that models which differ only far out are told apart too.
_DISTANCES = (0.0, 0.01, 0.3, 1.0, 3.0, 10.0)
# Relative differences that another device or release of torch can make, by precision.
_SAME_DENSITY = {torch.float64: 1e-9, torch.float32: 1e-4}
_SAME_DATA = 1e-13
_SAME_AS_ENGINE = 1000  # times that: an engine sums in another order
_MOST = 0.7  # of the draws must agree; one may lie a hair beyond a jump


def describe(target: Target, start: Tensor) -> dict[str, Any]:
    noise = torch.randn(len(_DISTANCES), len(start), generator=torch.Generator().manual_seed(0))
    points = start.cpu() + (torch.tensor(_DISTANCES)[:, None] * noise).to(start.dtype)
    return {
        "shapes": {name: list(shape) for name, shape in target.layout.shapes.items()},
        "data": target.data_digests,
        "points": points,
        "densities": _densities(target, points),
    }


def _densities(target: Target, points: Tensor) -> Tensor:
    return torch.stack([target.log_density(point.to(target.position)) for point in points]).cpu()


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
    for name, digest in stored.get("data", {}).items():
        own = target.data_digests.get(name, digest)
        if ((own - digest).abs() > _SAME_DATA * digest[0]).any():
            return "other data"
    if stored["points"].shape[1] != target.layout.size:
        return "another model"
    points, densities = stored["points"], stored["densities"]
    if "shapes" in stored:
        return "" if _agree(target, points, densities).all() else "another model"
    if len(points) and _agree(target, points, densities, _SAME_AS_ENGINE).float().mean() < _MOST:
        return "another model or other data"
    return ""
