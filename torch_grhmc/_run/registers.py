"""The chains' state as it is stored: by name, and without what the target can give again."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .._dynamics.state import Chains
from .._engine.process import Process
from .._graph.nodes import run

_DERIVED = ("margins", "rates")
_ROUNDING = 1e-5  # a margin that has just been crossed may be this far below zero


def store(process: Process, warmed_up: bool) -> dict[str, Tensor]:
    unneeded = (*_DERIVED, "draw_forces") if warmed_up else _DERIVED
    tensors = process.chains.tensors
    return {name: t.to("cpu", copy=True) for name, t in tensors.items() if name not in unneeded}


def read(process: Process, stored: Mapping[str, Tensor]) -> Chains | None:
    """The registers of `stored`; those that it lacks are as in a new run. None if it is damaged:
    compiled code trusts shapes and counts, so a file must not be able to lie about them."""
    s = Chains.zeros(process.chains.position)
    s.stall_checked = torch.inf
    size, rank, rows = s.position.shape[1], stored["stretch"].shape[-1], stored["draws"].shape[1]
    shapes = {
        "bits": stored["bits"].shape[-1:],
        "mixing": [size if stored["mixing"].shape[1] else 0, size],
        "basis": [rank, size],
        "stretch": [rank],
        **dict.fromkeys(("draws", "draw_forces"), (rows, size)),
        "draw_densities": [rows, 1],
    }
    for name, shape in shapes.items():
        s.resize(name, *shape)
    for name in (s.tensors.keys() & stored.keys()) - set(_DERIVED):
        if (stored[name].shape, stored[name].dtype) != (
            s.tensors[name].shape,
            s.tensors[name].dtype,
        ):
            return None
        setattr(s, name, stored[name])
    return s if s.slot.min() >= 0 and s.quota.max() <= rows else None


def install(process: Process, chains: Chains, absorb: bool) -> None:
    """Stored bits are kept if they describe a region of the target that holds the chain. They
    cannot just be found again, since a chain that has stopped at a surface is on both its sides."""
    s, bits, stale = process.chains, chains.bits, chains.stale
    s.tensors.update(chains.tensors)
    process.set_kinks(absorb)
    if not process.model.bits:
        s.stale = stale
    elif bits.shape == s.bits.shape:
        for chain, point in enumerate(process.parameters()):
            margins, _ = run(process.model.margins, [point, point, bits[chain]])
            if not (margins < -_ROUNDING).any():
                s.bits[chain] = bits[chain]
