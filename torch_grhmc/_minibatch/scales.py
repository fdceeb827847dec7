"""Samples a normal prior's scales given the weights, between the steps of a chain."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Numbers = NDArray[np.float64]
Indices = NDArray[np.int64]
_NAMES = ("log_scale", "log_input_scale")
# The sd of the logarithm of each input's factor. A tensor's scale has 1. Inputs differ more, since
# many may be idle.
INPUT_SPREAD = 1.5


def usual_scale(shape: torch.Size, is_lookup: bool, times: float = 1.0) -> float:
    """Around which a tensor's learned scale lies: that which keeps a layer's outputs as large as
    its inputs. An embedding's fan-in is one."""
    return times if is_lookup else times / math.sqrt(shape[1:].numel())


@dataclasses.dataclass(frozen=True)
class ScaleLayout:
    """The sd of a tensor's weights is `base[name] * exp(log_scale[places[name]])`. If `columns`
    names it, each column's is also multiplied by `exp(log_input_scale[columns[name]])`, or if
    `groups` does too, by the entry of that which it gives for the column."""

    base: Mapping[str, float]
    places: Mapping[str, int]
    first: list[float]  # the values of `log_scale` to begin with
    columns: Mapping[str, slice] = dataclasses.field(default_factory=dict)
    groups: Mapping[str, Tensor] = dataclasses.field(default_factory=dict)

    def by_group(self, name: str, values: Tensor) -> Tensor:
        """Values for each column, summed."""
        if (groups := self.groups.get(name)) is None:
            return values
        sums = values.new_zeros(*values.shape[:-1], int(groups.max()) + 1)
        return sums.index_add(-1, groups.to(values.device), values)

    def log_factor(self, name: str, values: Mapping[str, Tensor]) -> Tensor:
        """The sampled part of a tensor's scale: (..., 1), or (..., columns)."""
        total = values["log_scale"][..., self.places[name] : self.places[name] + 1]
        if name in self.columns:
            own = values["log_input_scale"][..., self.columns[name]]
            return total + (
                own[..., self.groups[name].to(own.device)] if name in self.groups else own
            )
        return total


class Scales:
    """`logs` has the tensors' log scales and then the inputs', on the host.

    `cells` has the numbers of each tensor's cells, and `counts` the weights in each cell.
    """

    def __init__(self, layout: ScaleLayout, cells: Mapping[str, Indices], counts: Numbers) -> None:
        self.layout, self.tensors = layout, len(layout.first)
        inputs = max((columns.stop for columns in layout.columns.values()), default=0)
        self.logs = np.concatenate([layout.first, np.zeros(inputs)])
        self.has_begun = False  # to move, as they do once the descent has ended
        self.draws: list[dict[str, Tensor]] = []
        # For each cell, the places in `logs` of its two factors. One past the end stands for none.
        self._places, self._inputs = np.full((2, len(counts)), len(self.logs))
        self._base = np.ones(len(counts))
        self._has_inputs = np.zeros(self.tensors, dtype=bool)
        for name, place in layout.places.items():
            self._places[cells[name]], self._base[cells[name]] = place, layout.base[name]
            if (columns := layout.columns.get(name)) is not None:
                own = np.arange(inputs)[columns] + self.tensors
                groups = layout.groups.get(name)
                self._inputs[cells[name]] = own if groups is None else own[groups.cpu().numpy()]
                self._has_inputs[place] = True
        self.is_learned = self._places < len(self.logs)
        self.counts = self.sums(counts)

    def sums(self, cells: Numbers) -> Numbers:
        """For each of `logs`, over the cells that it scales."""
        size = len(self.logs) + 1
        sums = np.bincount(self._places, cells, size) + np.bincount(self._inputs, cells, size)
        return sums[:-1].astype(np.float64)

    def spread(self, logs: Numbers) -> Numbers:
        """For each cell, the sum of those that scale it."""
        padded = np.append(logs, 0.0)
        return padded[self._places] + padded[self._inputs]  # type: ignore[no-any-return]

    def precisions(self) -> Numbers:
        """Of each cell that `is_learned`."""
        return np.exp(-2 * self.spread(self.logs)) / self._base**2

    def mean_logs(self) -> Numbers:
        """Each tensor's log scale, with the mean of its inputs' factors."""
        totals, cells = self.sums(self.spread(self.logs)), self.sums(np.ones(len(self._base)))
        return (totals / cells.clip(min=1))[: self.tensors]

    def prior_slopes(self) -> Numbers:
        """Of the energy of the log scales' own prior."""
        tensors, inputs = np.split(self.logs, [self.tensors])
        return np.concatenate([tensors, inputs / INPUT_SPREAD**2])

    def _summed(self, squares: Numbers) -> Numbers:
        return self.sums(squares / self._base**2).clip(min=1e-30)

    def begin(self, squares: Numbers) -> None:
        """Each starts at what fits its weights, or at its usual value if that is more.

        `squares` are those of the weights' offsets, summed in each cell, over the temperature.
        """
        fitting = np.log(self._summed(squares) / self.counts.clip(min=1))[: self.tensors] / 2
        self.logs[: self.tensors] = np.maximum(fitting, self.layout.first)
        self.has_begun = True

    def update(self, squares: Numbers, random: np.random.Generator) -> None:
        """Draw them given the weights, whose `squares` are as for `begin`."""
        logs, tensors = self.logs, self.tensors
        # Each log scale is drawn with the other factor of its cells held fixed.
        scaled = self._summed(squares * np.exp(-2 * self.spread(logs))) * np.exp(2 * logs)
        spread = np.where(np.arange(len(logs)) < tensors, 1.0, INPUT_SPREAD)
        drawn = _step(logs, scaled, self.counts.clip(min=1), spread, random)
        drawn[:tensors] = np.where(self._has_inputs, logs[:tensors], drawn[:tensors])
        logs[:] = drawn
        for name, columns in self.layout.columns.items():
            # The weights fix only the sum of the two, so the prior alone shares it out.
            place, factors = self.layout.places[name], logs[tensors:][columns]
            precision = 1 + len(factors) / INPUT_SPREAD**2
            pull = factors.sum() / INPUT_SPREAD**2 - logs[place]
            shift = random.normal(pull / precision, precision**-0.5)
            logs[place] += shift
            factors -= shift

    def cool(self, ratio: float) -> None:
        """The weights' own spread stays as it is, so their tempered scales widen."""
        self.logs[: self.tensors] -= math.log(ratio) / 2

    def _values(self) -> dict[str, Tensor]:
        parts = (torch.from_numpy(part.copy()) for part in np.split(self.logs, [self.tensors]))
        return dict(zip(_NAMES, parts, strict=True))

    def keep(self) -> None:
        self.draws.append(self._values())

    def by_draw(self, dtype: torch.dtype) -> dict[str, Tensor]:
        """Each as (1, draws, ...), under its name in a posterior."""
        return {
            f"prior.{name}": torch.stack([draw[name] for draw in self.draws])[None].to(dtype)
            for name, now in self._values().items()
            if len(now)
        }

    def state(self) -> dict[str, Any]:
        return {"values": self._values(), "has begun": self.has_begun, "draws": list(self.draws)}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.logs[:] = torch.cat([state["values"][name].cpu() for name in _NAMES]).numpy()
        self.has_begun = state["has begun"]
        self.draws = [{name: draw[name].cpu() for name in _NAMES} for draw in state["draws"]]


def _step(
    now: Numbers, squares: Numbers, counts: Numbers, spread: Numbers, random: np.random.Generator
) -> Numbers:
    """One Metropolis update of log scales. The weights alone propose, and the prior accepts."""
    proposed = np.log(squares / random.chisquare(counts)) / 2
    log_ratio = (now**2 - proposed**2) / (2 * spread**2)
    accepted = log_ratio > -random.exponential(size=len(now))
    return np.where(accepted, proposed, now)
