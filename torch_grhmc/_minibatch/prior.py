"""The normal prior that the parameter groups describe."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._options import check_positive
from .scales import ScaleLayout, Scales, usual_scale
from .weights import Group, Weights

# Schedulers and loggers write these, and nothing reads them.
_IGNORED = {"lr", "initial_lr", "max_lr", "min_lr", "swa_lr", "momentum", "max_momentum"}
_OPTIONS = {"params", "param_names", "prior_scale", "prior_mean", "base_momentum"} | _IGNORED


def check_group(group: Group) -> None:
    if unknown := sorted(group.keys() - _OPTIONS):
        raise ValueError(f"A group takes prior_scale and prior_mean, but not {unknown}.")
    scale, mean = group["prior_scale"], group["prior_mean"]
    if isinstance(mean, str) and mean not in ("zero", "trained"):
        raise ValueError(f"prior_mean must be 'zero', 'trained' or numbers, not {mean!r}.")
    if not isinstance(scale, Tensor):
        check_positive("prior_scale, unless 'learned',", None if scale == "learned" else scale)
    elif not ((scale > 0) & scale.isfinite()).all():
        raise ValueError("Each element of prior_scale must be a positive number.")


def _by_name(groups: Sequence[Group], key: str) -> dict[str, Any]:
    return {name: group[key] for group in groups for name in group["param_names"]}


def learned_layout(
    groups: Sequence[Group], weights: Weights, lookups: Collection[str]
) -> ScaleLayout:
    """A scale for each tensor whose group asks for one."""
    names = [name for name, scale in _by_name(groups, "prior_scale").items() if scale == "learned"]
    base = {name: usual_scale(weights.named[name].shape, name in lookups) for name in names}
    return ScaleLayout(base, {name: at for at, name in enumerate(names)}, [0.0] * len(names))


class Prior:
    """It follows the groups, so a scale may be replaced between steps, and a layer frozen.

    `fixed` has a mask for each tensor of which some weights never move. `lookups` are embeddings.
    """

    precision: Tensor  # zero where the loss holds the prior
    is_partly_in_loss: bool
    mean: Tensor | None
    free: Tensor  # one, or zero for a weight that is fixed or has been frozen since

    def __init__(
        self,
        weights: Weights,
        layout: ScaleLayout,
        fixed: Mapping[str, Tensor],
        lookups: Collection[str],
    ) -> None:
        self.lookups = lookups
        self._weights, self.fixed, self.scales = weights, fixed, Scales(layout)
        self.trained: dict[str, Tensor] = {}  # the first weights, where they are the mean
        self._seen: list[Any] = []
        self._thawed: list[bool] = []
        self.is_learned = weights.spread([name in layout.places for name in weights.named]) > 0

    def refresh(self, groups: Sequence[Group], force: bool = False) -> bool:
        """Returns whether anything has changed."""
        weights = self._weights
        thawed = [p.requires_grad for p in weights.parameters]
        now = [group[key] for group in groups for key in ("prior_scale", "prior_mean")]
        same = self._seen and all(a is b for a, b in zip(now, self._seen, strict=True))
        if same and thawed == self._thawed and not force:
            return False
        scales = _by_name(groups, "prior_scale")
        scales |= {name: self.scales.of(name) for name in self.scales.layout.places}
        self.precision = weights.spread([0.0 if s is None else s**-2 for s in scales.values()])
        self.is_partly_in_loss = any(scale is None for scale in scales.values())
        if not same:
            means = [self._mean_of(*pair) for pair in _by_name(groups, "prior_mean").items()]
            at_zero = all(isinstance(mean, numbers.Real) and mean == 0 for mean in means)
            self.mean = None if at_zero else weights.spread(means)
        if thawed != self._thawed:
            self.free = weights.spread(thawed)
            for name, view in zip(weights.named, weights.views(self.free), strict=True):
                if name in self.fixed:
                    view.masked_fill_(self.fixed[name].to(view.device), 0.0)
        self._seen, self._thawed = now, thawed
        return True

    def _mean_of(self, name: str, mean: Any) -> Any:
        if not isinstance(mean, str):
            return mean
        if mean == "trained" and name not in self.trained:
            self.trained[name] = self._weights.named[name].detach().to("cpu", copy=True)
        return self.trained[name] if mean == "trained" else 0.0

    def offsets(self, position: Tensor) -> Tensor:
        return position if self.mean is None else position - self.mean

    def log_density(self, position: Tensor) -> Tensor:
        return -torch.dot(self.offsets(position).square(), self.precision) / 2

    def _named(self, flat: Tensor) -> dict[str, Tensor]:
        return dict(zip(self._weights.named, self._weights.views(flat), strict=True))

    def offsets_and_counts(self) -> tuple[dict[str, Tensor], dict[str, float]]:
        """Of the tensors with sampled scales, and how many weights share each scale."""
        position, layout = self._weights.position, self.scales.layout
        offsets, counts = self._named(self.offsets(position)), dict[str, float]()
        for name in layout.places:
            counts[name] = len(offsets[name]) if name in layout.columns else offsets[name].numel()
            if (fixed := self.fixed.get(name)) is not None:
                offsets[name] = offsets[name].masked_fill(fixed.to(position.device), 0.0)
                counts[name] -= int(fixed.sum())
        return offsets, counts

    def sums_by_scale(self, flat: Tensor) -> Tensor:
        """Over the free weights under each tensor's scale, and then each input's, on the host."""
        layout, values = self.scales.layout, self._named(flat * self.free)
        parts = [
            values[name].sum(0) if name in layout.columns else values[name].sum()[None]
            for name in layout.places
        ]
        on_host = torch.cat(parts).cpu().double().split(list(map(len, parts)))
        sums = {kind: torch.zeros_like(logs) for kind, logs in self.scales.values.items()}
        for (name, place), part in zip(layout.places.items(), on_host, strict=True):
            sums["log_scale"][place] += part.sum()
            if name in layout.columns:
                sums["log_input_scale"][layout.columns[name]] += layout.by_group(name, part)
        return torch.cat(list(sums.values()))

    def stretch(self, steps: Tensor) -> None:
        """Add `steps` to the log scales, and multiply the weights' offsets to match."""
        logs = self.scales.values
        changes = dict(zip(logs, steps.split(list(map(len, logs.values()))), strict=True))
        layout, position = self.scales.layout, self._weights.position
        growths = [
            layout.log_factor(name, changes).expm1().squeeze() if name in layout.places else 0.0
            for name in self._weights.named
        ]
        position += self._weights.spread(growths) * self.free * self.offsets(position)
        for kind, change in changes.items():
            logs[kind] += change
