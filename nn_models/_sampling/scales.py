"""Samples a prior's scales given the weights, between the steps of a mini-batch chain."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._model.priors import INPUT_SPREAD, Prior

Numbers = NDArray[np.float64]
# Heat from the batches widens the weights, which widens their scale, and so on without end. So no
# scale may pass this many times the one that fits its weights after the descent.
_MOST_GROWTH = 4.0


class Scales:
    """`values` has the prior's `log_scale` and `log_input_scale` for one chain, on the host."""

    def __init__(self, prior: Prior, temperature: float) -> None:
        self._prior, self._temperature = prior, temperature
        first = torch.tensor(prior.first_log_scales, dtype=torch.float64)
        self.values = {
            "log_scale": first,
            "log_input_scale": first.new_zeros(len(prior.log_input_scale)),
        }
        self.limits: dict[str, Tensor] = {}  # of each tensor's log factor

    def of(self, name: str) -> Tensor:
        """The prior's standard deviation for that tensor's weights."""
        return self._prior.base[name] * self._prior.log_factor(name, self.values).exp()

    def update(self, weights: Mapping[str, Tensor], random: np.random.Generator) -> None:
        prior = self._prior
        squares = {name: self._squares(name, weights[name]) for name in prior.places}
        counts = {name: weights[name].numel() / len(squares[name]) for name in prior.places}
        if not self.limits:
            self._begin(squares, counts)
        scales, factors = (values.numpy() for values in self.values.values())
        for place in range(len(scales)):
            names = [name for name, at in prior.places.items() if at == place]
            limit = min(float(self.limits[name]) for name in names)
            if (columns := prior.columns.get(names[0])) is None:
                total, count = np.sum([squares[n] for n in names], 0), sum(counts[n] for n in names)
                scales[place] = _step(scales[[place]], total, count, 1.0, limit, random)[0]
                continue
            own = squares[names[0]] * math.exp(-2 * scales[place])
            room, count = limit - scales[place], counts[names[0]]
            factors[columns] = _step(factors[columns], own, count, INPUT_SPREAD, room, random)
            # The weights fix only the sum of the two, so the prior alone shares it out.
            precision = 1 + len(own) / INPUT_SPREAD**2
            pull = factors[columns].sum() / INPUT_SPREAD**2 - scales[place]
            shift = random.normal(pull / precision, precision**-0.5)
            scales[place] += shift
            factors[columns] -= shift

    def _squares(self, name: str, weight: Tensor) -> Numbers:
        """Summed over the weights that share a scale, in units of the tempered base."""
        prior = self._prior
        squares = prior.offset(name, weight.detach()).float().square()
        sums = squares.sum(0) if name in prior.columns else squares.sum()[None]
        unit = prior.base[name] ** 2 * self._temperature
        return (sums.cpu().double() / unit).clamp(min=1e-30).numpy()

    def _begin(self, squares: Mapping[str, Numbers], counts: Mapping[str, float]) -> None:
        for name, place in self._prior.places.items():
            fitted = math.log(squares[name].mean() / counts[name]) / 2
            first = self._prior.first_log_scales[place]
            self.values["log_scale"][place] = max(fitted, first)
            self.limits[name] = torch.tensor(max(fitted, first) + math.log(_MOST_GROWTH))


def _step(
    now: Numbers,
    squares: Numbers,
    count: float,
    spread: float,
    limit: float,
    random: np.random.Generator,
) -> Numbers:
    """Of Metropolis, for log scales. The weights alone propose, and the prior accepts."""
    proposed = np.log(squares / random.chisquare(count, len(now))) / 2
    log_ratio = (now**2 - proposed**2) / (2 * spread**2)
    accepted = (proposed <= limit) & (log_ratio > -random.exponential(size=len(now)))
    return np.where(accepted, proposed, now)
