"""The normal prior that the parameter groups describe."""

import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._options import check_positive
from .weights import Group, Weights

_OPTIONS = {"params", "param_names", "prior_scale", "prior_mean", "lr", "initial_lr"}


def check_group(group: Group) -> None:
    if unknown := sorted(group.keys() - _OPTIONS):
        raise ValueError(f"A group takes prior_scale and prior_mean, but not {unknown}.")
    scale = group["prior_scale"]
    if not isinstance(scale, Tensor):
        check_positive("prior_scale", scale)
    elif not ((scale > 0) & scale.isfinite()).all():
        raise ValueError("Each element of prior_scale must be a positive number.")


class Prior:
    """It follows the groups, so a scale may be replaced between steps, and a layer frozen."""

    precision: Tensor  # zero where the loss holds the prior
    mean: Tensor | None
    free: Tensor  # one, or zero for a parameter that has been frozen since

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._seen: list[Any] = []

    def refresh(self, groups: Sequence[Group]) -> bool:
        """Returns whether anything has changed."""
        free = [p.requires_grad for p in self._weights.parameters]
        now = [group[key] for group in groups for key in ("prior_scale", "prior_mean")] + free
        if self._seen and all(a is b for a, b in zip(now, self._seen, strict=True)):
            return False
        self._seen = now
        scales = [group["prior_scale"] for group in groups for _ in group["params"]]
        means = [group["prior_mean"] for group in groups for _ in group["params"]]
        self.precision = self._weights.spread([0.0 if s is None else s**-2 for s in scales])
        at_zero = all(isinstance(mean, numbers.Real) and mean == 0 for mean in means)
        self.mean = None if at_zero else self._weights.spread(means)
        self.free = self._weights.spread(free)
        return True

    def offsets(self, position: Tensor) -> Tensor:
        return position if self.mean is None else position - self.mean

    def log_density(self, position: Tensor) -> Tensor:
        return -torch.dot(self.offsets(position).square(), self.precision) / 2
