"""Keeps the draws of a run as they come."""

from typing import Any

import torch
from torch import Tensor

from .._dynamics.state import Chains


class Store:
    """The finished blocks. `blocks` is what a checkpoint held."""

    def __init__(self, blocks: dict[str, list[Tensor]] | None) -> None:
        self._blocks = blocks or {"draws": [], "draw_densities": []}
        self.count = sum(block.shape[1] for block in self._blocks["draws"])

    def add(self, s: Chains) -> None:
        for name, parts in self._blocks.items():
            parts.append(s.tensors[name].to("cpu", copy=True))
        self.count += s.draws.shape[1]

    def state(self) -> dict[str, Any]:
        return {"blocks": self._blocks}

    def first(self, count: int, s: Chains) -> tuple[Tensor, Tensor]:
        """That many draws and their log densities, the last from the block that `s` is filling."""
        draws, densities = (
            torch.cat([*parts, s.tensors[name][:, : max(count - self.count, 0)].cpu()], 1)
            for name, parts in self._blocks.items()
        )
        return draws[:, :count], densities[:, :count, 0]
