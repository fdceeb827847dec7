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
from numpy.typing import NDArray
from torch import Tensor

from .._graph.internals import tree_map_only
from .prior import Prior
from .scales import Numbers
from .weights import Weights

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
    """Each vector has the tensors' log scales and then the inputs'."""

    steps: Numbers
    signs: Numbers  # of the last slopes
    squares: Numbers  # the running mean of the slopes'
    count: int = 0  # of the chain's steps since the last stretch
    trail: list[Numbers] = dataclasses.field(default_factory=list)  # the tuning's log scales
    slopes: list[Numbers] = dataclasses.field(default_factory=list)  # the tensors', among the draws


class Stretcher:
    def __init__(self, prior: Prior, weights: Weights) -> None:
        self._prior, self._weights, self._tensors = prior, weights, prior.scales.tensors
        self.products = weights.cells(0.0).whole
        self._is_large = prior.scales.counts[: self._tensors] >= _MANY_WEIGHTS
        zeros = np.zeros_like(prior.scales.logs)
        self.memory = _Memory(zeros + _FIRST_STEP, zeros, zeros)

    def observe(self) -> None:
        """The weights' `gradient` is that of all the rows' loss, without the prior."""
        products = self._prior.offsets().mul_(self._weights.gradient.whole)
        self.products.add_(self._weights.layout.sum_by_cell(products))

    def stretch(
        self, temperature: float, longest: float, is_tuning: bool, random: np.random.Generator
    ) -> None:
        """No log scale moves by more than `longest`."""
        memory, slopes = self.memory, self._slopes(temperature)
        longest = min(longest, _LONGEST_STEP)
        if is_tuning:
            self._remember(slopes, min(len(memory.trail) + 1, _MEMORY))
            agreement, memory.signs = np.sign(slopes) * memory.signs, np.sign(slopes)
            grown = memory.steps * _GROWTH ** (agreement > 0) * _SHRINKING ** (agreement < 0)
            memory.steps = steps = np.maximum(grown, self._short_steps()).clip(max=longest)
        else:
            steps = self._short_steps().clip(max=longest)
            steps[: self._tensors] *= self._is_large
            steps[self._tensors :] = 0.0
            memory.slopes.append(slopes[: self._tensors].copy())
            self._remember(slopes, 1 + len(memory.slopes))
        is_up = random.logistic(size=len(steps)) < -2 * steps * slopes
        self._prior.stretch(np.where(is_up, steps, -steps))
        if is_tuning:
            memory.trail.append(self._prior.scales.mean_logs())

    def _remember(self, slopes: Numbers, count: int) -> None:
        self.memory.squares = self.memory.squares + (slopes**2 - self.memory.squares) / count

    def _short_steps(self) -> Numbers:
        """Zero until a slope has been seen."""
        squares = self.memory.squares
        return _SHORT_STEP * (squares > 0) / np.sqrt(1 + squares)  # type: ignore[no-any-return]

    def _slopes(self, temperature: float) -> Numbers:
        """Averaged over the steps since the last stretch."""
        scales, count = self._prior.scales, max(self.memory.count, 1)
        sums = scales.sums(self.products.cpu().numpy().astype(np.float64))
        self.products.zero_()
        self.memory.count = 0
        slopes = sums / (count * temperature) + scales.prior_slopes()
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def _is_moving(self) -> NDArray[np.bool_]:
        """Which scales of many weights have not stood still for the later half of the tuning."""
        trail = self.memory.trail
        if len(trail) <= _MEMORY:
            return self._is_large
        movement = np.ptp(trail[-max(len(trail) // 2, _MEMORY) :], axis=0)
        return (movement > _LEAST_MOVEMENT) & self._is_large  # type: ignore[no-any-return]

    @property
    def is_under_way(self) -> bool:
        return bool(self._is_moving().any())

    def unbalanced(self, determined: Numbers) -> list[str]:
        """The tensors whose scales had not arrived. `determined` says how many of each cell's
        weights the data determine."""
        is_off = self._is_moving()
        if len(self.memory.slopes) >= _PARTS:
            parts = [part.mean(0) for part in np.array_split(np.array(self.memory.slopes), _PARTS)]
            count = self._prior.scales.sums(determined)[: self._tensors]
            # In balance the slope's variance is over 1 + count, however slowly it changes.
            error = np.std(parts, 0, ddof=1) / _PARTS**0.5 + np.sqrt(1 + count)
            least = np.maximum(_IMBALANCE * count, _STANDARD_ERRORS * error)
            is_off = (np.abs(np.mean(parts, 0)) > least) & self._is_large
        return [name for name, at in self._prior.scales.layout.places.items() if is_off[at]]

    def state(self) -> dict[str, Any]:
        return tree_map_only(np.ndarray, torch.from_numpy, dataclasses.asdict(self.memory))  # type: ignore[no-any-return]

    def restore(self, state: Mapping[str, Any]) -> None:
        self.memory = _Memory(**tree_map_only(Tensor, lambda t: t.cpu().numpy(), dict(state)))
