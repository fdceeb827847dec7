"""The sampled parameters as one flat vector, so that a step is one operation for all layers."""

import itertools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, distributed, nn

from .._graph.internals import copy_each

Group = dict[str, Any]
Named = Mapping[str, Tensor]
_HALF = (torch.float16, torch.bfloat16)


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
    """`position` and `gradient` lie on the first parameter's device, in float32 at the least."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self.named: dict[str, Tensor] = by_name(groups)
        self.parameters = list(self.named.values())
        self._sizes = [p.numel() for p in self.parameters]
        double = any(p.dtype == torch.float64 for p in self.parameters)
        self.position = torch.empty(
            sum(self._sizes),
            dtype=torch.float64 if double else torch.float32,
            device=self.parameters[0].device,
        )
        self.gradient = torch.zeros_like(self.position)
        self._positions, self.gradients = self.views(self.position), self.views(self.gradient)
        copy_each(self._positions, self.parameters)

    def views(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split(self._sizes)
        return [part.view(p.shape) for part, p in zip(parts, self.parameters, strict=True)]

    def spread(self, values: Sequence[Any]) -> Tensor:
        """A flat vector, from a number or a tensor for each parameter."""
        flat = torch.empty_like(self.position)
        for view, value in zip(self.views(flat), values, strict=True):
            view.fill_(float(value)) if isinstance(value, numbers.Real) else view.copy_(value)
        return flat

    def read(self) -> None:
        """Half precision would round small moves away, so there `position` stays the original."""
        whole = [p.dtype not in _HALF for p in self.parameters]
        views = list(itertools.compress(self._positions, whole))
        copy_each(views, list(itertools.compress(self.parameters, whole)))
        views, gradients = [], []
        for view, parameter in zip(self.gradients, self.parameters, strict=True):
            if parameter.grad is None:
                view.zero_()
            else:
                views.append(view)
                gradients.append(parameter.grad.to_dense())
        copy_each(views, gradients)

    def write(self) -> None:
        free = [p.requires_grad for p in self.parameters]
        targets = list(itertools.compress(self.parameters, free))
        copy_each(targets, list(itertools.compress(self._positions, free)))
