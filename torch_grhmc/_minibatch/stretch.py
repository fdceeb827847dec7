"""Moves the prior's sampled scales together with their weights.

Given its d weights, a log scale is known to within 1 / sqrt(2 d). Where most of those weights only
follow their prior, updates that hold the weights fixed therefore hardly move it. So the chain also
multiplies a tensor's offsets from the prior's mean together with their scale (Yu and Meng, 2011).
That leaves the weights' prior as it is, and the slope of the energy along it is

    sum(offset * gradient of the likelihood's loss) / temperature + log scale / its prior's variance

whose mean is zero under the posterior. A log scale steps up with the chance sigmoid(-2 step slope),
and otherwise down. For short steps that is Langevin's diffusion, which leaves the posterior as it
is. In the tuning a step also grows while the slope keeps its sign, as in Rprop (Riedmiller and
Braun, 1993), so that a scale which is far off arrives before the first draw.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._graph.internals import tree_map_only
from .prior import Prior

PERIOD = 8  # steps between the stretches of the tuning
_SHORT_STEP = 0.5  # over the slope's root mean square
_FIRST_STEP = 0.02  # in the logarithm. It costs little even where the weights are known to 1%
_LONGEST_STEP = 0.2
_GROWTH, _SHRINKING = 1.4, 0.5  # after a slope of the same sign as the last, and of the other
_MEMORY = 12  # stretches of the tuning, the fewest over which slopes and movement are measured
_LEAST_MOVEMENT = 0.08  # of a log scale that is still on its way
_MANY_WEIGHTS = 200  # with fewer, a scale moves well enough by updates that hold them fixed
# Over the number of weights that the data determine, a mean slope beyond this is more than the heat
# of the batches can cause.
_IMBALANCE = 0.15
_STANDARD_ERRORS = 3.0
_PARTS = 4  # of the sampling, whose mean slopes give that standard error


@dataclasses.dataclass
class _Memory:
    """Each vector is on the host, and has the tensors' log scales and then the inputs'."""

    steps: Tensor
    signs: Tensor  # of the last slopes
    squares: Tensor  # the running mean of the slopes'
    count: int = 0  # of the chain's steps since the last stretch
    trail: list[Tensor] = dataclasses.field(default_factory=list)  # the tuning's log scales
    slopes: list[Tensor] = dataclasses.field(default_factory=list)  # the tensors', among the draws


class Stretcher:
    def __init__(self, prior: Prior, position: Tensor) -> None:
        self._prior, self._products = prior, torch.zeros_like(position)
        self._tensors = len(prior.scales.values["log_scale"])
        counts = prior.sums_by_scale(torch.ones_like(position))
        self._is_large = counts[: self._tensors] >= _MANY_WEIGHTS
        zeros = torch.zeros_like(counts)
        self._memory = _Memory(zeros + _FIRST_STEP, zeros, zeros)

    def observe(self, offsets: Tensor, gradient: Tensor) -> None:
        """`gradient` is that of all the rows' loss, without the prior."""
        self._products.addcmul_(offsets, gradient)
        self._memory.count += 1

    def stretch(
        self, temperature: float, longest: float, is_tuning: bool, random: np.random.Generator
    ) -> None:
        """No log scale moves by more than `longest`."""
        memory, slopes, longest = (
            self._memory,
            self._slopes(temperature),
            min(longest, _LONGEST_STEP),
        )
        if is_tuning:
            weight = 1 / min(len(memory.trail) + 1, _MEMORY)
            memory.squares = memory.squares.lerp(slopes.square(), weight)
            agreement, memory.signs = slopes.sign() * memory.signs, slopes.sign()
            grown = memory.steps * _GROWTH ** (agreement > 0) * _SHRINKING ** (agreement < 0)
            memory.steps = steps = grown.maximum(self._short_steps()).clamp(max=longest)
        else:
            steps = self._short_steps().clamp(max=longest)
            steps[: self._tensors] *= self._is_large
            steps[self._tensors :] = 0.0
            memory.slopes.append(slopes[: self._tensors])
            memory.squares = memory.squares.lerp(slopes.square(), 1 / (1 + len(memory.slopes)))
        is_up = torch.from_numpy(random.random(len(steps))) < (-2 * steps * slopes).sigmoid()
        self._prior.stretch(steps.where(is_up, -steps))
        if is_tuning:
            memory.trail.append(self._prior.scales.mean_logs())

    def _short_steps(self) -> Tensor:
        """Zero until a slope has been seen."""
        squares = self._memory.squares
        return _SHORT_STEP * (1 + squares).rsqrt() * (squares > 0)

    def _slopes(self, temperature: float) -> Tensor:
        """Averaged over the steps since the last stretch."""
        products = self._products.div_(max(self._memory.count, 1) * temperature)
        slopes = self._prior.sums_by_scale(products) + self._prior.scales.prior_slopes()
        self._products.zero_()
        self._memory.count = 0
        return slopes.nan_to_num(0.0, 0.0, 0.0)

    def _is_moving(self) -> Tensor:
        """Which scales of many weights have not stood still for the later half of the tuning."""
        trail = self._memory.trail
        if len(trail) <= _MEMORY:
            return self._is_large
        least, most = torch.stack(trail[-max(len(trail) // 2, _MEMORY) :]).aminmax(dim=0)
        return (most - least > _LEAST_MOVEMENT) & self._is_large

    @property
    def is_under_way(self) -> bool:
        return bool(self._is_moving().any())

    def unbalanced(self, determined: Tensor) -> list[str]:
        """The tensors whose scales had not arrived. `determined` says how far the data determine
        each weight, from 0 to 1."""
        is_off = self._is_moving()
        if len(self._memory.slopes) >= _PARTS:
            parts = [part.mean(0) for part in torch.stack(self._memory.slopes).tensor_split(_PARTS)]
            spread, mean = torch.std_mean(torch.stack(parts), 0)
            count = self._prior.sums_by_scale(determined)[: self._tensors]
            # In balance the slope's variance is over 1 + count, however slowly it changes.
            error = spread / _PARTS**0.5 + (1 + count).sqrt()
            least = torch.maximum(_IMBALANCE * count, _STANDARD_ERRORS * error)
            is_off = (mean.abs() > least) & self._is_large
        return [name for name, at in self._prior.scales.layout.places.items() if is_off[at]]

    def state(self) -> dict[str, Any]:
        return dataclasses.asdict(self._memory) | {"products": self._products.clone()}

    def restore(self, state: Mapping[str, Any]) -> None:
        fields = dict(state)
        self._products.copy_(fields.pop("products"))
        self._memory = _Memory(**tree_map_only(Tensor, Tensor.cpu, fields))
