"""Brings the content of an older file up to the present format."""

import math
from typing import Any

import torch

_MOST_POINTS = 12  # of a version 1 run's draws, by which its model is recognised


def from_version_1(kind: str, content: dict[str, Any]) -> dict[str, Any]:
    if kind == "posterior":
        unknown = torch.full_like(content["stats"]["energy_drift"], math.nan)
        added = {
            "kinetic_temperature": unknown,
            "configurational_temperature": unknown,
            "temperature_error": {"kinetic": math.nan, "configurational": math.nan},
            "single_precision": False,
            "restarts": torch.zeros_like(content["stats"]["steps"]),
        }
        return content | {"stats": content["stats"] | added}
    blocks = content.get("beside", {}).get("blocks", {})
    return content | {"sampler": _sampler_from_version_1(content["sampler"], blocks)}


def _sampler_from_version_1(old: dict[str, Any], blocks: dict[str, Any]) -> dict[str, Any]:
    registers, identity = dict(old["registers"]), old["identity"]
    registers["draw_bits"] = registers["bits"]
    if "draw_gradients" in registers:
        registers["draw_forces"] = _mixed(registers, registers["scale"], "draw_gradients")
    written = torch.arange(registers["draws"].shape[1]) < registers["slot"]
    points, densities = (
        torch.cat([registers[name][written], *(b.flatten(0, 1) for b in blocks.get(name, ()))])
        for name in ("draws", "draw_densities")
    )
    if not len(points):  # then the chains' own positions serve, where they have been evaluated
        fresh = (registers["stale"] == 0).flatten()
        offsets = registers["scale"] * _mixed(registers, 1.0, "position")[:, 0]
        points, densities = (registers["center"] + offsets)[fresh], registers["log_density"][fresh]
    every = max(1, len(points) // _MOST_POINTS)
    return {
        **{name: old[name] for name in "seed absorb in_block filled marks seconds".split()},
        "model": {"points": points[::every], "densities": densities[::every, 0]},
        "run": {name: value for name, value in identity.items() if name not in ("model", "data")},
        "registers": registers,
        "integrator": identity["value of integrator"],
        "single": False,
        "automatic": False,
        "warmup": old["warmup"] | {"method_is_open": False},
    }


def _mixed(registers: dict[str, Any], scale: Any, name: str) -> torch.Tensor:
    """M (scale * rows), for the rows of a register and the metric M that version 1 stored."""
    rows = registers[name].reshape(len(registers[name]), -1, registers["scale"].shape[1])
    rows = rows * (scale[:, None] if isinstance(scale, torch.Tensor) else scale)
    if registers["mixing"].shape[1]:
        return rows @ registers["mixing"]  # type: ignore[no-any-return]
    along = rows @ registers["basis"].mT * registers["stretch"][:, None]
    return rows + along @ registers["basis"]  # type: ignore[no-any-return]
