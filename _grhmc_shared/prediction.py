"""The posterior predictive distribution: an equal mixture over the draws."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from torch_grhmc import TargetError

from .features import as_tensor

_SAMPLES = 8000  # for the quantiles of a mixture that has no distribution function
_CALIBRATION_LEVELS = tuple(n / 10 for n in range(1, 10))
IGNORED = -100  # a label that counts for nothing, as in torch's cross_entropy


def log_density_of(each: Any, y: Tensor) -> Tensor:
    """(draws, rows), summed over each row's elements."""
    counted = y != IGNORED if isinstance(each, dist.Categorical) else None
    values = each.log_prob(y) if counted is None else each.log_prob(y * counted) * counted
    return values.reshape(*values.shape[:2], -1).sum(2)  # type: ignore[no-any-return]


def sample_from(each: Any, seed: int, count: int = 1) -> Tensor:
    """(count * draws, rows, ...), with the global generator left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return each.sample([count]).flatten(0, 1)  # type: ignore[no-any-return]


def _read_numbers(y: Any) -> Tensor:
    return as_tensor(y, "y")


def _entropy(probabilities: Tensor) -> Tensor:
    return torch.special.entr(probabilities).sum(-1)  # type: ignore[no-any-return]


class Prediction:
    """Predictions for some rows, in the data's units. For classes, `mean` holds probabilities.

    `std ** 2 == model_std ** 2 + noise_std ** 2`: the first part is doubt about the model, which
    more data would lessen, and the second is the noise in y itself.
    """

    mean: Tensor
    std: Tensor
    model_std: Tensor
    noise_std: Tensor

    def __init__(
        self,
        distribution: Callable[[slice], Any],
        rows: int,
        rows_at_once: int,
        read_y: Callable[[Any], Tensor] | None = None,
    ) -> None:
        """`distribution(rows)` has the batch shape (draws, rows, ...)."""
        self._compute = distribution
        self._last: dict[tuple[int, int], Any] = {}
        self._intervals: dict[float, Tensor] = {}
        self._chunks = [(at, at + rows_at_once) for at in range(0, rows, rows_at_once)]
        self._read_y = read_y or _read_numbers
        first = self._distribution(self._chunks[0])
        self.is_classes = isinstance(first, dist.Categorical | dist.Bernoulli)
        self._y_shape = (rows, *first.batch_shape[2:], *first.event_shape)

        def moments(each: Any, _: slice) -> Tensor:
            mean = each.probs if self.is_classes else each.mean
            variance = mean * (1 - mean) if self.is_classes else each.variance
            return torch.stack([mean.mean(0), mean.var(0, correction=0), variance.mean(0)], -1)

        self.mean, model, noise = self._map(moments).unbind(-1)
        self.std, self.model_std, self.noise_std = (
            (model + noise).sqrt(),
            model.sqrt(),
            noise.sqrt(),
        )

    def _distribution(self, at: tuple[int, int]) -> Any:
        if at not in self._last:
            self._last = {at: self._compute(slice(*at))}
        return self._last[at]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": {}}

    def sample(self, seed: int = 0) -> Tensor:
        """A new y for each posterior draw: (draws, rows, ...)."""
        generator = torch.Generator().manual_seed(seed)
        seeds = torch.randint(2**62, (len(self._chunks),), generator=generator).tolist()
        pairs = zip(self._chunks, seeds, strict=True)
        return torch.cat([sample_from(self._distribution(at), own) for at, own in pairs], 1)

    @property
    def entropy(self) -> Tensor:
        """Of the predicted classes, in nats, for each label: the doubt from model and noise."""
        return self._map(lambda each, _: _entropy(self._class_chances(each).mean(0)))

    @property
    def mutual_information(self) -> Tensor:
        """The part of `entropy` on which the draws disagree. It is high far from the data."""
        noise = self._map(lambda each, _: _entropy(self._class_chances(each)).mean(0))
        return (self.entropy - noise).clamp(min=0.0)

    def _class_chances(self, each: Any) -> Tensor:
        if not self.is_classes:
            raise AttributeError("Only classes have an entropy here; see std and model_std.")
        binary = isinstance(each, dist.Bernoulli)
        return torch.stack([1 - each.probs, each.probs], -1) if binary else each.probs  # type: ignore[no-any-return]

    def _map(self, function: Callable[[Any, slice], Tensor]) -> Tensor:
        return torch.cat([function(self._distribution(at), slice(*at)) for at in self._chunks])

    def _observed(self, y: Any) -> Tensor:
        values = self._read_y(y)
        if len(values) != self._y_shape[0] or values.numel() != math.prod(self._y_shape):
            raise TargetError(
                f"y has shape {tuple(values.shape)}, but {self._y_shape} was predicted."
            )
        return values.reshape(self._y_shape).double()

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The central interval (low, high) for a new y; for classes, for their probabilities."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
        tails = (1 - level) / 2, (1 + level) / 2
        if level not in self._intervals:
            self._intervals[level] = self._map(lambda each, _: self._quantiles(each, tails))
        low, high = self._intervals[level].clone().unbind(-1)
        return low, high

    def _samples(self, each: Any) -> Tensor:
        if self.is_classes:
            return each.probs  # type: ignore[no-any-return]
        return sample_from(each, 0, math.ceil(_SAMPLES / each.batch_shape[0]))

    def _quantiles(self, each: Any, levels: tuple[float, ...]) -> Tensor:
        if not isinstance(each, dist.Normal):
            ordered = self._samples(each).sort(0).values
            return torch.stack([ordered[int(p * len(ordered))] for p in levels], -1)
        found = []
        for level in levels:
            low, high = each.icdf(torch.tensor(level, dtype=torch.float64)).aminmax(dim=0)
            for _ in range(24):
                middle = (low + high) / 2
                under = each.cdf(middle).mean(0) < level
                low, high = torch.where(under, middle, low), torch.where(under, high, middle)
            found.append((low + high) / 2)
        return torch.stack(found, -1)

    def log_density(self, y: Any) -> Tensor:
        """The log predictive density of each row of `y`."""
        observed = self._observed(y)

        def of_rows(each: Any, rows: slice) -> Tensor:
            values = log_density_of(each, observed[rows])
            return values.logsumexp(0) - math.log(len(values))

        return self._map(of_rows)

    def calibration(self, y: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Stated probabilities, the frequencies that were observed, and the weight of each pair.

        For numbers these are of central intervals. For classes they are of the likeliest class
        being right, in ten bins of confidence.
        """
        observed = self._observed(y)
        if self.is_classes:
            confidence, right = self._best_guess(observed)
            bins = (confidence * 10).long().clamp(max=9)
            groups = [bins == number for number in bins.unique()]
            pairs = [[confidence[g].mean(), right[g].mean(), g.double().mean()] for g in groups]
            stated, seen, weight = torch.tensor(pairs, dtype=torch.float64).T
            return stated, seen, weight

        def share_below(each: Any, rows: slice) -> Tensor:
            if isinstance(each, dist.Normal):
                return each.cdf(observed[rows]).mean(0)
            return ((observed[rows] - self._samples(each)).sign().mean(0) + 1) / 2

        stated = torch.tensor(_CALIBRATION_LEVELS, dtype=torch.float64)
        inside = (2 * self._map(share_below) - 1).abs().reshape(-1, 1) <= stated
        return stated, inside.double().mean(0), torch.full_like(stated, 1 / len(stated))

    def _best_guess(self, observed: Tensor) -> tuple[Tensor, Tensor]:
        binary = self.mean.shape == observed.shape
        table = torch.stack([1 - self.mean, self.mean], -1) if binary else self.mean
        confidence, guess = table.max(-1)
        counted = observed != IGNORED
        return confidence[counted], (guess == observed)[counted].double()

    def scores(self, y: Any) -> dict[str, float]:
        """`rmse` and `coverage` (of 90% intervals), or `accuracy`; then the mean `log_density`
        and the `calibration_error`, which is the mean gap in `calibration`."""
        observed = self._observed(y)
        stated, seen, weight = self.calibration(y)
        if self.is_classes:
            scores = {"accuracy": self._best_guess(observed)[1].mean()}
        else:
            scores = {"rmse": (self.mean - observed).square().mean().sqrt(), "coverage": seen[-1]}
        scores["log_density"] = self.log_density(y).mean()
        scores["calibration_error"] = (weight * (stated - seen).abs()).sum()
        return {name: float(value) for name, value in scores.items()}
