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
# The sd of the logarithm of each input's factor. A tensor's scale has 1. Inputs differ more, since
# many may be idle.
INPUT_SPREAD = 1.5
_WIDENING = 1.5  # of a scale at first, over the descent's weights, which lack a chain's spread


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
    """`values` has `log_scale` and `log_input_scale`, on the host."""

    def __init__(self, layout: ScaleLayout) -> None:
        self.layout = layout
        first = torch.tensor(layout.first, dtype=torch.float64, device="cpu")
        inputs = max((columns.stop for columns in layout.columns.values()), default=0)
        self.values = {"log_scale": first, "log_input_scale": first.new_zeros(inputs)}
        self.has_begun = False  # to move, as they do once the descent has ended
        self.draws: list[dict[str, Tensor]] = []

    def of(self, name: str) -> Tensor:
        """The prior's standard deviation for that tensor's weights."""
        return (self.layout.base[name] * self.layout.log_factor(name, self.values).exp()).squeeze()

    def mean_logs(self) -> Tensor:
        """For each of `log_scale`, with the mean of its inputs' factors."""
        logs = self.values["log_scale"].clone()
        for name in self.layout.columns:
            logs[self.layout.places[name]] = self.layout.log_factor(name, self.values).mean()
        return logs

    def prior_slopes(self) -> Tensor:
        """Of the energy of the log scales' own prior: the tensors', and then the inputs'."""
        logs, factors = self.values["log_scale"], self.values["log_input_scale"]
        return torch.cat([logs, factors / INPUT_SPREAD**2])

    def begin(
        self, offsets: Mapping[str, Tensor], counts: Mapping[str, float], temperature: float
    ) -> None:
        """Each starts a little above what fits its weights, or its usual value if that is more."""
        for name, place in self.layout.places.items():
            squares = self._squares(name, offsets[name], temperature)
            start = max(math.log(squares.mean() / counts[name]) / 2, self.layout.first[place])
            self.values["log_scale"][place] = start + math.log(_WIDENING)
        self.has_begun = True

    def update(
        self,
        offsets: Mapping[str, Tensor],
        counts: Mapping[str, float],
        temperature: float,
        random: np.random.Generator,
    ) -> None:
        """`offsets` are the weights less their prior means. `counts` share each scale."""
        layout = self.layout
        squares = {name: self._squares(name, offsets[name], temperature) for name in layout.places}
        scales, factors = (values.numpy() for values in self.values.values())
        for place in range(len(scales)):
            names = [name for name, at in layout.places.items() if at == place]
            if (columns := layout.columns.get(names[0])) is None:
                total, count = np.sum([squares[n] for n in names], 0), sum(counts[n] for n in names)
                scales[place] = _step(scales[[place]], total, count, 1.0, random)[0]
                continue
            each = torch.from_numpy(squares[names[0]])
            own = layout.by_group(names[0], each).numpy() * math.exp(-2 * scales[place])
            sizes = layout.by_group(names[0], torch.full_like(each, counts[names[0]])).numpy()
            factors[columns] = _step(factors[columns], own, sizes, INPUT_SPREAD, random)
            # The weights fix only the sum of the two, so the prior alone shares it out.
            precision = 1 + len(own) / INPUT_SPREAD**2
            pull = factors[columns].sum() / INPUT_SPREAD**2 - scales[place]
            shift = random.normal(pull / precision, precision**-0.5)
            scales[place] += shift
            factors[columns] -= shift

    def _squares(self, name: str, offset: Tensor, temperature: float) -> Numbers:
        """Summed over the weights that share a scale, in units of the tempered base."""
        squares = offset.float().square()
        sums = squares.sum(0) if name in self.layout.columns else squares.sum()[None]
        unit = self.layout.base[name] ** 2 * temperature
        return (sums.cpu().double() / unit).clamp(min=1e-30).numpy()

    def cool(self, ratio: float) -> None:
        """The weights' own spread stays as it is, so their tempered scales widen."""
        self.values["log_scale"] -= math.log(ratio) / 2

    def keep(self) -> None:
        self.draws.append({name: value.clone() for name, value in self.values.items()})

    def by_draw(self, dtype: torch.dtype) -> dict[str, Tensor]:
        """Each as (1, draws, ...), under its name in a posterior."""
        return {
            f"prior.{name}": torch.stack([draw[name] for draw in self.draws])[None].to(dtype)
            for name, now in self.values.items()
            if len(now)
        }

    def state(self) -> dict[str, Any]:
        values = {name: value.clone() for name, value in self.values.items()}
        return {"values": values, "has begun": self.has_begun, "draws": list(self.draws)}

    def restore(self, state: Mapping[str, Any]) -> None:
        def copies(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
            return {name: value.to("cpu", copy=True) for name, value in values.items()}

        self.values, self.has_begun = copies(state["values"]), state["has begun"]
        self.draws = list(map(copies, state["draws"]))


def _step(
    now: Numbers,
    squares: Numbers,
    count: Any,
    spread: float,
    random: np.random.Generator,
) -> Numbers:
    """One Metropolis update of log scales. The weights alone propose, and the prior accepts."""
    proposed = np.log(squares / random.chisquare(count, len(now))) / 2
    log_ratio = (now**2 - proposed**2) / (2 * spread**2)
    accepted = log_ratio > -random.exponential(size=len(now))
    return np.where(accepted, proposed, now)
