"""The chains' state as it is stored: by name, with the region only as a hint."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .._dynamics.state import Chains
from .._engine.process import Process
from .._graph.nodes import run

_REGION = ("bits", "draw_bits", "margins", "rates")
_SAME_DENSITY = 0.05  # in and out of a region: a kink is crossed only as exactly as it is found
_ROUNDING = 1e-4  # between a margin of the engine and of torch, in float32 too


def store(process: Process, warmed_up: bool) -> dict[str, Tensor]:
    unneeded = {"draw_forces"} if warmed_up else set()
    tensors = process.chains.tensors
    return {name: t.to("cpu", copy=True) for name, t in tensors.items() if name not in unneeded}


def read(process: Process, stored: Mapping[str, Tensor]) -> Chains | None:
    """The registers of `stored`; those that it lacks are as in a new run. None if it is damaged:
    compiled code trusts shapes and counts, so a file must not be able to lie about them."""
    s = Chains.zeros(process.chains.position)
    s.stall_checked = torch.inf
    size, rank, rows = s.position.shape[1], stored["stretch"].shape[-1], stored["draws"].shape[1]
    shapes = {
        **{name: stored[name].shape[-1:] for name in _REGION},
        "mixing": [size if stored["mixing"].shape[1] else 0, size],
        "basis": [rank, size],
        "stretch": [rank],
        **dict.fromkeys(("draws", "draw_forces"), (rows, size)),
        "draw_densities": [rows, 1],
    }
    for name, shape in shapes.items():
        s.resize(name, *shape)
    for name in s.tensors.keys() & stored.keys():
        own = s.tensors[name]
        if (stored[name].shape, stored[name].dtype) != (own.shape, own.dtype):
            return None
        setattr(s, name, stored[name])
    return s if s.slot.min() >= 0 and s.quota.max() <= rows else None


def install(process: Process, chains: Chains, absorb: bool) -> None:
    """A chain's stored region is kept if the target, as it is lowered now, bears it out. It cannot
    just be found again, since a chain that has stopped at a surface is on both its sides."""
    s = process.chains
    s.tensors.update(chains.tensors)
    process.set_kinks(absorb)
    if any(s.tensors[name].shape != chains.tensors[name].shape for name in _REGION):
        return
    for chain, point in enumerate(process.parameters()):
        kept = [*_REGION, "stale"]
        if process.model.surfaces:
            bits = chains.bits[chain]
            (frozen,) = run(process.model.density, [point, bits])
            if not torch.isclose(frozen, process.target.log_density(point), atol=_SAME_DENSITY):
                continue
            margins, _ = run(process.model.margins, [point, point, bits])
            if not torch.allclose(margins, chains.margins[chain], _ROUNDING, _ROUNDING, True):
                kept = ["bits", "draw_bits"]
        for name in kept:
            s.tensors[name][chain] = chains.tensors[name][chain]
