"""Priors on a network's weights."""

import copy
import fnmatch
import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Laplace, Normal, StudentT

from torch_grhmc import adapters
from torch_grhmc.adapters import INPUT_SPREAD

from .._names import PRIORS
from .likelihoods import standard_name

Values = Mapping[str, Tensor]
_DEGREES_OF_FREEDOM = 4  # heavy tails, and still a variance
_STORED = ("choices", "base", "places", "first_log_scales", "groups")
_NORMAL = ("normal", "fan_in", "hierarchical", "learned")


def choices_for(prior: Any, names: Collection[str]) -> dict[str, Any]:
    choices: dict[str, Any] = dict.fromkeys(names, "normal")
    patterns = prior if isinstance(prior, Mapping) else {"*": prior}
    for pattern in sorted(patterns, key=lambda pattern: pattern in names):
        choice = patterns[pattern]
        choice = standard_name(choice) if isinstance(choice, str) else choice
        if not isinstance(choice, Distribution) and choice not in PRIORS:
            raise ValueError(f"A prior must be one of {PRIORS} or a distribution, not {choice!r}.")
        matches = fnmatch.filter(names, pattern) or fnmatch.filter(
            names, pattern.removeprefix("net.")
        )
        if not matches:
            raise ValueError(f"prior names '{pattern}'; the sampled weights are {list(names)}.")
        choices.update(dict.fromkeys(matches, choice))
    return choices


class Prior(nn.Module):
    """`prior` is one of `PRIORS`, a distribution, or a dict of those by parameter name or pattern.

    A parameter that the dict does not name is normal. `scale` multiplies each of `PRIORS`. If
    `centred`, each is the prior of a weight's change from its present value. `first_layers` are the
    matrices that meet the inputs, and `lookups` those of embeddings, whose fan-in is one.

    `log_scale` has an entry for each layer that is "hierarchical", and then for each tensor that is
    "learned". `log_input_scale` has one for each column of a learned first layer, or for each
    of the `groups` that those columns are in.
    """

    groups: Tensor | None = None  # as in an older pickle

    def __init__(
        self,
        prior: Any,
        scale: float,
        weights: Values,
        centred: bool = False,
        first_layers: Collection[str] = (),
        lookups: Collection[str] = (),
        groups: Tensor | None = None,
    ) -> None:
        super().__init__()
        if not 0 < scale < math.inf:
            raise ValueError(f"prior_scale must be positive, not {scale}.")
        self.choices = choices_for(prior, weights)
        self.centres = {n: w.detach().cpu().double().clone() for n, w in weights.items() if centred}
        self.base: dict[str, float] = {}  # each tensor's scale, before any that is sampled
        for name, choice in self.choices.items():
            self.base[name] = scale
            if choice in ("fan_in", "learned"):
                is_lookup = choice == "learned" and name in lookups
                self.base[name] = adapters.usual_scale(weights[name].shape, is_lookup, scale)

        shared = {n: n.rpartition(".")[0] for n, c in self.choices.items() if c == "hierarchical"}
        layers = list(dict.fromkeys(shared.values()))
        learned = [name for name, choice in self.choices.items() if choice == "learned"]
        self.places = {name: layers.index(layer) for name, layer in shared.items()}
        self.places |= {name: len(layers) + number for number, name in enumerate(learned)}
        self.first_log_scales = [-1.0] * len(layers) + [0.0] * len(learned)
        self.log_scale = nn.Parameter(torch.tensor(self.first_log_scales))

        self.columns: dict[str, slice] = {}
        count, self.groups = 0, groups
        for name in (name for name in learned if name in first_layers):
            own = weights[name].shape[1] if groups is None else int(groups.max()) + 1
            self.columns[name] = slice(count, count := count + own)
        self.log_input_scale = nn.Parameter(torch.zeros(count))

    def stored(self) -> dict[str, Any] | None:
        """The arguments of `restored`, unless a choice is an object of the user's."""
        if not all(isinstance(choice, str) for choice in self.choices.values()):
            return None
        columns = {name: [own.start, own.stop] for name, own in self.columns.items()}
        plain = {name: getattr(self, name) for name in _STORED}
        return plain | {"columns": columns, "centres": self.centres}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Prior":
        prior = cls({}, 1.0, {})
        vars(prior).update(stored, columns={n: slice(*c) for n, c in stored["columns"].items()})
        inputs = max((columns.stop for columns in prior.columns.values()), default=0)
        prior.log_scale = nn.Parameter(torch.tensor(prior.first_log_scales))
        prior.log_input_scale = nn.Parameter(torch.zeros(inputs))
        return prior

    def sample(self, shapes: Mapping[str, torch.Size], count: int) -> dict[str, Tensor]:
        """Of the weights, and of the sampled scales under `prior.`, by the global generator."""
        inputs = max((columns.stop for columns in self.columns.values()), default=0)
        scales = {
            "log_scale": torch.randn(count, len(self.first_log_scales)),
            "log_input_scale": INPUT_SPREAD * torch.randn(count, inputs),
        }
        draws = {f"prior.{name}": values for name, values in scales.items() if values.numel()}
        for name, choice in self.choices.items():
            size = torch.Size([count, *shapes[name]])
            if isinstance(choice, Distribution):
                each = choice.expand(size[: len(size) - len(choice.event_shape)])
                offset = each.sample().cpu()
            else:
                families = {
                    "laplace": Laplace(0.0, 1.0),
                    "student_t": StudentT(_DEGREES_OF_FREEDOM),
                }
                offset = self.base[name] * families.get(choice, Normal(0.0, 1.0)).sample(size)
            if name in self.places:
                factor = self.log_factor(name, scales).exp()
                offset *= (
                    factor[:, None]
                    if name in self.columns
                    else factor.view(-1, *[1] * len(size[1:]))
                )
            draws[name] = offset + self.centres[name] if self.centres else offset
        return draws

    def with_fixed_scales(self, widening: float) -> "Prior":
        """Each sampled scale stays at that many times its first value."""
        fixed = copy.deepcopy(self)
        for name, place in self.places.items():
            fixed.base[name] *= widening * math.exp(self.first_log_scales[place])
        fixed.places, fixed.columns, fixed.first_log_scales = {}, {}, []
        fixed.log_scale, fixed.log_input_scale = (nn.Parameter(torch.empty(0)) for _ in range(2))
        return fixed

    def fitted_scales(self, weights: Values, temperature: float) -> dict[str, Tensor]:
        """The log scales that suit `weights`, which have a leading axis of chains."""
        chains = len(next(iter(weights.values())))
        squares = torch.zeros(chains, len(self.log_scale), dtype=torch.float64)
        counts, factors = torch.zeros_like(squares), [squares[:, :0]]
        for name, place in self.places.items():
            own = (self.offset(name, weights[name]) / self.base[name]).square() / temperature
            squares[:, place] += own.reshape(chains, -1).sum(1)
            counts[:, place] += own[0].numel()
            if name in self.columns:
                sums, sizes = (
                    self.layout().by_group(name, v)
                    for v in (own.sum(1), torch.ones_like(own).sum(1))
                )
                factors.append((sums / sizes / own.mean((1, 2))[:, None]).log() / 2)
        found = {
            "log_scale": (squares / counts).log() / 2,
            "log_input_scale": torch.cat(factors, 1),
        }
        return {name: values for name, values in found.items() if values.numel()}

    def is_normal(self, name: str) -> bool:
        return isinstance(self.choices[name], str) and self.choices[name] in _NORMAL

    def offset(self, name: str, weight: Tensor) -> Tensor:
        return weight - self.centres[name].to(weight) if self.centres else weight

    def log_factor(self, name: str, scales: Values | None = None) -> Tensor:
        """The sampled part of a tensor's scale: (..., 1), or (..., columns) for a first layer."""
        scales = scales or {"log_scale": self.log_scale, "log_input_scale": self.log_input_scale}
        return self.layout().log_factor(name, scales)

    def layout(self, names: Mapping[str, str] | None = None) -> adapters.ScaleLayout:
        """Of the sampled scales. `names` gives each weight another name."""

        def renamed(values: dict[str, Any]) -> dict[str, Any]:
            return {names[name]: value for name, value in values.items()} if names else values

        base, places, columns = renamed(self.base), renamed(self.places), renamed(self.columns)
        groups = {} if self.groups is None else dict.fromkeys(columns, self.groups)
        return adapters.ScaleLayout(base, places, self.first_log_scales, columns, groups)

    def forward(self, weights: Values, temperature: float = 1.0) -> Tensor | float:
        """The log density of `weights`, and of the sampled scales.

        The temperature narrows the weights about their scales, but leaves the scales' own prior
        alone. Tempered too, a scale would fall to zero with all its weights.
        """
        total: Tensor | float = 0.0
        if self.places:
            total = -self.log_scale.square().sum() / 2
        if self.columns:
            total = total - self.log_input_scale.square().sum() / (2 * INPUT_SPREAD**2)
        for name, weight in weights.items():
            if name not in self.places:
                total = total + self.fixed_log_density(name, weight) / temperature
                continue
            log_factor, squares = self.log_factor(name), self.offset(name, weight).square()
            sums = squares.sum(0) if name in self.columns else squares.sum()
            quadratic = (sums * torch.exp(-2 * log_factor)).sum() / (2 * self.base[name] ** 2)
            volume = weight.numel() / log_factor.numel() * log_factor.sum()
            total = total - quadratic / temperature - volume
        return total

    def fixed_log_density(self, name: str, weight: Tensor) -> Tensor:
        choice, offset, scale = self.choices[name], self.offset(name, weight), self.base[name]
        if isinstance(choice, Distribution):
            with adapters.OnDevice(weight.device):
                return choice.log_prob(offset).sum()  # type: ignore[no-any-return]
        if choice == "laplace":
            return -offset.abs().sum() / scale
        if choice == "student_t":
            spread = _DEGREES_OF_FREEDOM * scale**2
            return -(_DEGREES_OF_FREEDOM + 1) / 2 * torch.log1p(offset.square() / spread).sum()
        return -offset.square().sum() / (2 * scale**2)
