"""The normal prior that the parameter groups describe."""

import operator
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._graph.internals import zero_each
from .._options import check_positive
from .basis import multiply
from .layout import Flat
from .scales import Numbers, ScaleLayout, Scales, usual_scale
from .weights import Group, Weights, by_name

# Schedulers and loggers write these, and nothing reads them.
_IGNORED = {"lr", "initial_lr", "max_lr", "min_lr", "swa_lr", "momentum", "max_momentum"}
_OPTIONS = {"params", "param_names", "prior_scale", "prior_mean", "base_momentum"} | _IGNORED
_WIDEST_UNIT = 1e4  # times the typical one, either way, so that float32 can hold the rotations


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


def learned_layout(groups: Sequence[Group], lookups: Collection[str]) -> ScaleLayout:
    """A scale for each tensor whose group asks for one."""
    names = [name for name, scale in _by_name(groups, "prior_scale").items() if scale == "learned"]
    named = by_name(groups)
    base = {name: usual_scale(named[name].shape, name in lookups) for name in names}
    return ScaleLayout(base, {name: at for at, name in enumerate(names)}, [0.0] * len(names))


class Prior:
    """It follows the groups, so a scale may be replaced between steps, and a layer frozen.

    `padding` has the row of each embedding that never moves. `trained` has the first weights of the
    tensors for which those are the mean, and gains any that it lacks.
    """

    def __init__(
        self,
        weights: Weights,
        layout: ScaleLayout,
        padding: Mapping[str, int],
        trained: dict[str, Tensor],
    ) -> None:
        self._weights, self._trained = weights, trained
        self._cells = dict(zip(weights.named, weights.layout.cells_of, strict=True))
        self._seen: list[Any] = []
        self.thawed: list[bool] = []
        self.precision = weights.cells(0.0)  # which stays zero where the loss holds the prior
        self.on_host = np.zeros(weights.layout.cells)  # the same
        self.mean: Tensor | None = None
        self._padded = [
            view[padding[name]]
            for name, view in zip(weights.named, weights.gradients, strict=True)
            if name in padding
        ]
        self._still = self._padded
        weights.gradient.whole.fill_(1.0)
        self.scales = Scales(layout, self._cells, self.sums())

    def refresh(self, groups: Sequence[Group]) -> bool:
        """Returns whether anything has changed."""
        thawed = [p.requires_grad for p in self._weights.parameters]
        now = [group[key] for group in groups for key in ("prior_scale", "prior_mean")]
        if self._seen and all(map(operator.is_, now, self._seen)) and thawed == self.thawed:
            return False
        for name, scale in _by_name(groups, "prior_scale").items():
            if isinstance(scale, Tensor):
                scale = scale.detach().cpu().double().numpy()
            is_given = scale is not None and not isinstance(scale, str)
            self.on_host[self._cells[name]] = scale**-2.0 if is_given else 0.0
        self.follow_scales()
        self._follow_means(_by_name(groups, "prior_mean"))
        pairs = zip(self._weights.gradients, thawed, strict=True)
        self._still = self._padded + [view for view, is_thawed in pairs if not is_thawed]
        self._seen, self.thawed = now, thawed
        return True

    def follow_scales(self) -> None:
        np.copyto(self.on_host, self.scales.precisions(), where=self.scales.is_learned)
        self.precision.whole.copy_(torch.from_numpy(self.on_host))

    def _follow_means(self, means: Mapping[str, Any]) -> None:
        weights, self.mean = self._weights, None
        if all(not isinstance(mean, Tensor) and mean in ("zero", 0) for mean in means.values()):
            return
        flat = weights.zeros()
        for (name, mean), view in zip(means.items(), weights.layout.tensors(flat), strict=True):
            if not isinstance(mean, str):
                view.copy_(torch.as_tensor(mean, dtype=view.dtype))
            elif mean == "trained":
                view.copy_(self._trained.get(name, weights.named[name].detach()))
                self._trained[name] = view.cpu()  # on the CPU, the two then share their memory
        self.mean = flat.whole

    def hold_still(self) -> None:
        """Zero the weights' `gradient` for those that are frozen, or in a padding row."""
        zero_each(self._still)

    @property
    def is_partly_in_loss(self) -> bool:
        return not self.on_host.all()

    def stand_in(self) -> Flat:
        """The precisions for a metric, with a unit prior where the loss holds the true one."""
        precision = self.precision.whole
        return self._weights.layout.by_cell(precision + (precision == 0))

    def unit(self) -> Tensor:
        """Each cell's sd, over the typical one."""
        logs = self.stand_in().whole.log() / -2
        return (logs - logs.mean()).exp().clamp(1 / _WIDEST_UNIT, _WIDEST_UNIT)

    def offsets(self, out: Tensor | None = None) -> Tensor:
        """A copy of the weights, less their means."""
        return torch.sub(
            self._weights.position.whole, 0 if self.mean is None else self.mean, out=out
        )

    def add_gradient(self, precision: Flat) -> None:
        """Of the energy of a prior with those precisions, to the weights' `gradient`."""
        weights = self._weights
        offsets = (
            weights.position if self.mean is None else weights.layout.by_weight(self.offsets())
        )
        for parts in zip(weights.gradient.stacks, offsets.stacks, precision.stacks, strict=True):
            torch.Tensor.addcmul_(*parts)
        self.hold_still()

    def sums(self) -> Numbers:
        """Of the working memory in each cell, without the padding rows, on the host."""
        zero_each(self._padded)
        sums = self._weights.layout.sum_by_cell(self._weights.gradient)
        return sums.cpu().numpy().astype(np.float64)

    def squares(self) -> Numbers:
        """Of the offsets, summed in each cell."""
        self.offsets(out=self._weights.gradient.whole).square_()
        return self.sums()

    def log_density(self) -> float:
        return float(-(self.squares() * self.on_host).sum() / 2)

    def stretch(self, steps: Numbers) -> None:
        """Add `steps` to the log scales, and multiply the weights' offsets to match."""
        weights, growth = self._weights, torch.from_numpy(np.expm1(self.scales.spread(steps)))
        self.offsets(out=weights.gradient.whole)
        multiply(weights.gradient, weights.layout.by_cell(growth.to(weights.position.whole)))
        self.hold_still()
        weights.position.whole.add_(weights.gradient.whole)
        self.scales.logs += steps
