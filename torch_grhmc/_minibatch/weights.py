"""The sampled parameters as one flat vector, so that a step is one operation for all layers."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, distributed, nn

from .._graph.internals import copy_each, zero_each
from .layout import Flat, Layout

Group = dict[str, Any]
Named = Mapping[str, Tensor]
_HALF = (torch.float16, torch.bfloat16)
_MOST_DENSE = 128  # weights, whose every correlation a window's gradients can show
METRICS = ("auto", "kronecker", "diagonal")


def unwrapped(module: nn.Module) -> nn.Module:
    """The module inside `torch.compile` and the data-parallel wrappers, whose names users know."""
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(module.module)
    inner = dict(module.named_children()).get("_orig_mod")
    return module if inner is None else unwrapped(inner)


def named_groups(given: Any, known: Named, frozen: dict[str, Tensor]) -> list[Group]:
    """Groups of (name, parameter) pairs, each parameter once and none of those `known` already.
    Those that are frozen go to `frozen` instead."""
    if isinstance(given, nn.Module):
        given = unwrapped(given).named_parameters()
    items = list(given.items() if isinstance(given, Mapping) else given)
    groups: list[Any] = items if items and isinstance(items[0], dict) else [{"params": items}]
    seen = set(map(id, known.values()))
    result = []
    for group in groups:
        members = group["params"]
        if isinstance(members, nn.Module):
            raise TypeError("Give a group's params as module.named_parameters(prefix='its name').")
        pairs = []
        for member in [members] if isinstance(members, Tensor) else members:
            name, parameter = member if isinstance(member, tuple) else (f"p{len(seen)}", member)
            if not parameter.requires_grad:
                name = name if isinstance(member, tuple) else f"frozen parameter {len(frozen)}"
                frozen[name] = parameter
            elif id(parameter) not in seen:
                _check_parameter(name, parameter)
                seen.add(id(parameter))
                pairs.append((name, parameter))
        if pairs:
            result.append(group | {"params": pairs})
    names = [name for group in result for name, _ in group["params"]]
    if not names:
        raise ValueError("There is nothing to sample: no new parameter has requires_grad=True.")
    if len({*names, *known}) < len(names) + len(known):
        raise ValueError(
            "Two parameters have the same name. Take all names from model.named_parameters(), or "
            "give each part its own with named_parameters(prefix=...)."
        )
    return result


def by_name(groups: Sequence[Group]) -> dict[str, Any]:
    return {n: p for g in groups for n, p in zip(g["param_names"], g["params"], strict=True)}


def is_sharded(parameter: Tensor) -> bool:
    """By the marks that FSDP2, DeepSpeed's ZeRO-3 and FSDP leave on a parameter."""
    if hasattr(parameter, "placements") or hasattr(parameter, "ds_id"):
        return True
    if (whole := getattr(parameter, "_unpadded_unsharded_size", None)) is not None:
        return bool(whole.numel() != parameter.numel())
    return hasattr(parameter, "_fsdp_flattened") and distributed.get_world_size() > 1


def _check_parameter(name: str, parameter: Tensor) -> None:
    if nn.parameter.is_lazy(parameter):
        raise ValueError(f"'{name}' has no shape yet. Pass one batch through the model first.")
    if not parameter.is_floating_point() or is_sharded(parameter):
        raise ValueError(
            f"'{name}' is complex or sharded. Sample real parameters that each process holds "
            "whole: use DistributedDataParallel, not FSDP or ZeRO."
        )


class Weights:
    """`position` and `gradient` lie on the first parameter's device, in float32 at the least.

    Between two steps `gradient` holds nothing, and serves as working memory.
    """

    def __init__(self, groups: Sequence[Group], metric: str) -> None:
        self.named = by_name(groups)
        self.parameters = list(self.named.values())
        shapes = [p.shape for p in self.parameters]
        if metric == "auto":
            metric = "dense" if sum(map(math.prod, shapes)) <= _MOST_DENSE else "kronecker"
        self.layout = layout = Layout(list(self.named), shapes, metric, is_elementwise(groups))
        double = any(p.dtype == torch.float64 for p in self.parameters)
        dtype, device = torch.float64 if double else torch.float32, self.parameters[0].device
        self.position = layout.by_weight(torch.empty(layout.size, dtype=dtype, device=device))
        self.gradient = self.zeros()
        self.positions, self.gradients = map(layout.tensors, (self.position, self.gradient))
        self._in_order = self._one_after_another(self.gradient.whole)
        copy_each(self.positions, [p.detach() for p in self.parameters])

    def zeros(self) -> Flat:
        return self.layout.by_weight(torch.zeros_like(self.position.whole))

    def cells(self, value: float) -> Flat:
        return self.layout.by_cell(self.position.whole.new_full([self.layout.cells], value))

    def in_order(self) -> Tensor:
        """The position, one parameter after another, in the working memory."""
        copy_each(self._in_order, self.positions)
        return self.gradient.whole

    def set_from(self, in_order: Tensor) -> None:
        copy_each(self.positions, self._one_after_another(in_order.to(self.position.whole)))

    def _one_after_another(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([p.numel() for p in self.parameters])
        return [part.view(p.shape) for part, p in zip(parts, self.parameters, strict=True)]

    def read(self) -> None:
        """Half precision would round small moves away, so there `position` stays the original."""
        targets, sources, missing = [], [], []
        for position, slope, p in zip(self.positions, self.gradients, self.parameters, strict=True):
            if p.dtype not in _HALF:
                targets.append(position)
                sources.append(p)
            if p.grad is None:
                missing.append(slope)
            else:
                targets.append(slope)
                sources.append(p.grad.to_dense() if p.grad.is_sparse else p.grad)
        copy_each(targets, sources)
        zero_each(missing)

    def write(self) -> None:
        free = [p.requires_grad for p in self.parameters]
        targets = list(itertools.compress(self.parameters, free))
        copy_each(targets, list(itertools.compress(self.positions, free)))


def is_elementwise(groups: Sequence[Group]) -> bool:
    scales = (group["prior_scale"] for group in groups)
    return any(isinstance(scale, Tensor) and scale.numel() > 1 for scale in scales)
