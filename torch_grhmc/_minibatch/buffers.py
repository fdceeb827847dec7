"""A model's buffers at each draw, with BatchNorm's statistics those of the draw's own weights."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .anatomy import tracks_statistics

_STATISTICS = ("running_mean", "running_var")


class Buffers:
    """Running statistics lag behind moving weights. So the weights stand still for some batches
    before a draw, and what the statistics held before those is then taken out of them."""

    def __init__(self, module: nn.Module | None) -> None:
        self._module = nn.Module() if module is None else module
        self.before: dict[str, dict[str, Tensor]] = {}  # by layer, while the weights stand still
        self.kept: dict[str, list[Tensor]] = {}  # a value that has not changed is kept once

    @functools.cached_property
    def _norms(self) -> dict[str, Any]:
        """Found late: a module that holds its sampler is not whole while that is being copied."""
        layers = self._module.named_modules()
        kind = nn.modules.batchnorm._BatchNorm
        return {
            n: layer for n, layer in layers if isinstance(layer, kind) and tracks_statistics(layer)
        }

    @property
    def lag(self) -> bool:
        return any(layer.training for layer in self._norms.values())

    def begin_settling(self) -> None:
        if not self.before:
            for name, layer in self._norms.items():
                self.before[name] = {n: value.clone() for n, value in layer.named_buffers()}

    def _settle(self) -> None:
        for name, before in self.before.items():
            layer = self._norms[name]
            earlier, now = int(before["num_batches_tracked"]), int(layer.num_batches_tracked)
            if now <= earlier:
                continue
            old = earlier / now
            if layer.momentum is not None:
                old = (1 - layer.momentum) ** (now - earlier)
            for statistic in _STATISTICS:
                value = getattr(layer, statistic)
                value.sub_(before[statistic].to(value), alpha=old).div_(1 - old)
            layer.running_var.clamp_(min=0.0)
        self.before = {}

    def keep(self, drawn: int, share: Callable[[Tensor], None]) -> None:
        """As those of the draw that follows `drawn` others."""
        self._settle()
        for name, value in self.now(share).items():
            earlier = self.kept.setdefault(name, [])
            same = earlier and torch.equal(earlier[-1], value)
            earlier += [earlier[-1] if same else value] * (drawn + 1 - len(earlier))

    def now(self, share: Callable[[Tensor], None]) -> dict[str, Tensor]:
        """Copies of the first rank's, on the host."""
        persistent, values = self._module.state_dict(keep_vars=True), {}
        for name, buffer in self._module.named_buffers():
            if name in persistent and buffer.layout == torch.strided:
                share(value := buffer.detach().clone())
                values[name] = value.cpu()
        return values

    def by_draw(self) -> dict[str, Tensor]:
        """Each as (1, draws, ...). One that changes its shape is a cache, and is left out."""
        found = {}
        for name, values in self.kept.items():
            first = values[0]
            if all(value is first for value in values):
                found[name] = first.expand(1, len(values), *first.shape)
            elif all(value.shape == first.shape for value in values):
                found[name] = torch.stack(values)[None]
        return found
