"""Priors on a network's weights."""

import fnmatch
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._names import PRIORS
from .likelihoods import standard_name

_DEGREES_OF_FREEDOM = 4


class Prior(nn.Module):
    """`prior` is one of `PRIORS`, a distribution, or a dict of those by parameter name or pattern.

    A parameter that the dict does not name is normal. `scale` multiplies each of `PRIORS`.
    If `centred`, each is the prior of a weight's change from its present value.
    """

    scale: Tensor

    def __init__(
        self, prior: Any, scale: float, weights: Mapping[str, Tensor], centred: bool = False
    ) -> None:
        super().__init__()
        if not 0 < scale < math.inf:
            raise ValueError(f"prior_scale must be positive, not {scale}.")
        self.register_buffer("scale", torch.tensor(float(scale), dtype=torch.float64))
        self._centres = {
            n: w.detach().cpu().double().clone() for n, w in weights.items() if centred
        }
        self.choices: dict[str, Any] = dict.fromkeys(weights, "normal")
        patterns = prior if isinstance(prior, Mapping) else {"*": prior}
        for pattern in sorted(patterns, key=lambda pattern: pattern in weights):
            choice = patterns[pattern]
            choice = standard_name(choice) if isinstance(choice, str) else choice
            if not isinstance(choice, Distribution) and choice not in PRIORS:
                raise ValueError(
                    f"A prior must be one of {PRIORS} or a distribution, not {choice!r}."
                )
            names = fnmatch.filter(weights, pattern) or fnmatch.filter(
                weights, pattern.removeprefix("net.")
            )
            if not names:
                raise ValueError(
                    f"prior names '{pattern}'; the sampled weights are {list(weights)}."
                )
            self.choices.update(dict.fromkeys(names, choice))
        learned = [name for name, choice in self.choices.items() if choice == "hierarchical"]
        self.layers = list(dict.fromkeys(name.rpartition(".")[0] for name in learned))
        self.log_scale = nn.Parameter(torch.full((len(self.layers),), -1.0))

    def forward(self, weights: Mapping[str, Tensor]) -> Tensor:
        # Each learned scale is log-normal about `scale`, which keeps it clear of a funnel at zero.
        total = -self.log_scale.square().sum() / 2 if self.layers else self.scale * 0
        for name, choice in self.choices.items():
            weight = weights[name]
            change = weight - self._centres[name].to(weight) if self._centres else weight
            total = total + self._log_density(name, choice, change)
        return total

    def _log_density(self, name: str, choice: Any, weight: Tensor) -> Tensor:
        if isinstance(choice, Distribution):
            return choice.log_prob(weight).sum()  # type: ignore[no-any-return]
        if choice == "laplace":
            return -weight.abs().sum() / self.scale
        if choice == "student_t":
            spread = _DEGREES_OF_FREEDOM * self.scale**2
            return -(_DEGREES_OF_FREEDOM + 1) / 2 * torch.log1p(weight.square() / spread).sum()
        quadratic = -weight.square().sum() / (2 * self.scale**2)
        if choice == "hierarchical":
            log_scale = self.log_scale[self.layers.index(name.rpartition(".")[0])]
            return quadratic * torch.exp(-2 * log_scale) - weight.numel() * log_scale
        return quadratic * math.prod(weight.shape[1:]) if choice == "fan_in" else quadratic
