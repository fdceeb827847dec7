"""Brings the content of an older file up to the present format."""

import math
from typing import Any

import torch

from ._dynamics import metric
from ._dynamics.state import Chains

_MOST_POINTS = 12  # of a version 1 run's draws, by which its model is recognised


def migrated(kind: str, content: dict[str, Any], version: int) -> dict[str, Any]:
    if version == 1:
        content = _from_version_1(kind, content)
    if version <= 2 and kind == "posterior":
        content = {"buffers": {}} | content
    if version <= 3 and kind == "checkpoint":
        content = {"next_look": content.get("beside", {}).get("next_look")} | content
    if version <= 4 and kind == "mini-batch state":
        content = _minibatch_from_version_4(content)
    if version <= 4 and kind == "posterior":
        content = {"descent": {}, "model": {}} | content
    return content


def _minibatch_from_version_4(old: dict[str, Any]) -> dict[str, Any]:
    """The position, the scales and the draws stay, and the metric is measured again. Version 3 had
    only the diagonal metric, and no sampled scales."""
    problem = {"metric": "diagonal"} | old["problem"]
    batch_size = problem.pop("batch_size")
    problem["batches"] = max(problem["rows"] / batch_size, 1.0)
    if process := old["process"]:
        guard, registers, scales = process["guard"], process["registers"], process.get("scales")
        tensors = {f"guard: {name}": guard[name] for name in ("brake", "returns")}
        tensors["settings: cooling"] = registers["cooling"]
        if process["descent"]:
            tensors["descent: rate"] = process["descent"]["rate"]
        sums = [registers[name] for name in ("refreshes", "kinetic_sum", "removed_sum")]
        tensors["tallies"] = torch.nn.functional.pad(torch.stack(sums), (2, 0))
        process = {name: process[name] for name in ("position", "moves", "generator")}
        process |= {"tensors": tensors, "cells": None, "stretcher": None}
        process["scales"] = scales and scales | {"has begun": bool(scales["limits"])}
    added = {"problem": problem, "batch size": batch_size, "process": process}
    return {"trained": {}} | old | added | {"descended": {}, "faults told": 0}


def _from_version_1(kind: str, content: dict[str, Any]) -> dict[str, Any]:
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
    registers["draw_bits"], s = registers["bits"], Chains(registers)
    if "draw_gradients" in registers:
        forces = [metric.to_force(s, row) for row in registers["draw_gradients"].unbind(1)]
        registers["draw_forces"] = torch.stack(forces, 1) if forces else s.draws
    written = torch.arange(registers["draws"].shape[1]) < registers["slot"]
    points, densities = (
        torch.cat([registers[name][written], *(b.flatten(0, 1) for b in blocks.get(name, ()))])
        for name in ("draws", "draw_densities")
    )
    if not len(points):  # then the chains' own positions serve, where they have been evaluated
        fresh = (s.stale == 0).flatten()
        points, densities = metric.to_parameters(s, s.position)[fresh], s.log_density[fresh]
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
