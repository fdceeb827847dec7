"""The posterior predictive distribution: an equal mixture over the draws."""

import functools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_grhmc import TargetError
from torch_grhmc.adapters import on_the_host

from ..encoding.arrays import as_tensor
from ..encoding.rows import Terms, read_terms
from . import mixture, summaries
from .gathered import GatheredClasses
from .scores import Scorecard

_KEPT_NUMBERS = 20_000_000  # over all draws and rows. More are computed again for each question
Parts = Callable[[], Iterator[Any]]


def _read_numbers(y: Any) -> Tensor:
    return as_tensor(y, "y")


def in_chunks(distribution: Callable[[slice], Any], rows: int, at_once: int) -> Iterator[Any]:
    return (distribution(slice(first, first + at_once)) for first in range(0, rows, at_once))


def paired(parts: Iterable[Any], y: Tensor, terms: Terms) -> Iterator[tuple[Any, Tensor, Terms]]:
    """Each of some distributions, with the y and the terms of its own rows."""
    first = 0
    for each in parts:
        count, *cells = each.batch_shape[1:]
        y = y.reshape(len(y), *cells) if y[0].numel() == math.prod(cells) else y
        if y.ndim != 1 + len(cells):
            raise TargetError(f"A row of y has shape {tuple(y.shape[1:])}, not {tuple(cells)}.")
        rows, first = slice(first, first + count), first + count
        own = {name: values[rows] for name, values in terms.items()}
        yield each, y[rows, *map(slice, cells)].double(), own


def _joined(parts: list[Tensor], dtype: torch.dtype | None = None) -> Tensor:
    """Along the first axis. Where batches differ in length, the shorter are filled with NaN. Each
    part leaves the list once it is copied, so that none is held twice."""
    shapes = {part.shape[1:] for part in parts}
    longest = [max(lengths) for lengths in zip(*shapes, strict=True)]
    whole, first = parts[0].new_empty((sum(map(len, parts)), *longest), dtype=dtype), 0
    if len(shapes) > 1:
        whole.fill_(math.nan)
    parts.reverse()
    while parts:
        part = parts.pop()
        whole[first : first + len(part), *map(slice, part.shape[1:])] = part
        first += len(part)
    return whole


class Prediction:
    """Predictions for some rows, in the data's units. A fit's ``predict`` makes one.

    Attributes:
        mean: The predictive mean of each row. For classes, it holds their probabilities.
        std: The standard deviation of a new y. Its square is the sum of the next two's.
        model_std: The doubt about the model, which more data would lessen.
        noise_std: The noise in y itself.

    Examples:
        >>> prediction = fit.predict(x[:5])
        >>> low, high = prediction.interval(0.9)
        >>> prediction.mean.shape, bool((low < high).all())
        (torch.Size([5]), True)
    """

    mean: Tensor

    def __init__(
        self,
        distribution: Callable[[slice], Any],
        rows: int,
        rows_at_once: int,
        read_y: Callable[[Any], Tensor] | None = None,
    ) -> None:
        self._begin(functools.partial(in_chunks, distribution, rows, rows_at_once), read_y)

    @classmethod
    def _of_parts(cls, parts: Parts, read_y: Callable[[Any], Tensor] | None) -> "Prediction":
        """`parts()` gives distributions with the batch shape (draws, rows, ...), in order."""
        prediction = cls.__new__(cls)
        prediction._begin(parts, read_y)
        return prediction

    @on_the_host()
    def _begin(self, parts: Parts, read_y: Callable[[Any], Tensor] | None) -> None:
        self._parts, self._read_y = parts, read_y or _read_numbers
        self._intervals: dict[float, Tensor] = {}
        kept: list[Any] = []
        size, shapes = 0, []
        means: list[Tensor] = []
        variances: list[Tensor] = []
        for each in parts():
            if isinstance(each, GatheredClasses):  # whose variances wait until they are asked for
                means.append(each.mean_chances)
            else:
                mean, own = mixture.moments(each)
                means.append(mean)
                variances.append(own)
            shapes.append((*each.batch_shape[1:], *each.event_shape))
            self.is_classes = mixture.is_classes(each)
            size += each.batch_shape[0] * means[-1].numel()
            kept = [*kept, each] if size <= _KEPT_NUMBERS else []
        if not means:
            raise TargetError("x has no rows.")
        is_whole = len(variances) == len(means)
        if is_whole:  # now, while gradients are enabled as they were for the mean
            self._variances = _joined(variances)
            _ = self.std, self.model_std, self.noise_std
        self._kept: list[Any] = kept
        del each
        self.mean = _joined(means, None if is_whole else torch.float64)
        self._y_shape = (len(self.mean), *map(max, list(zip(*shapes, strict=True))[1:]))

    @functools.cached_property
    def _variances(self) -> Tensor:
        return self._map(lambda each: mixture.moments(each)[1])

    @functools.cached_property
    def std(self) -> Tensor:
        return self._variances.sum(-1).sqrt()

    @functools.cached_property
    def model_std(self) -> Tensor:
        return self._variances[..., 0].sqrt()

    @functools.cached_property
    def noise_std(self) -> Tensor:
        return self._variances[..., 1].sqrt()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_chunks" in state:  # from a release that wrote format 2
            rows, at_once = len(self.mean), state["_chunks"][0][1]
            self._parts = functools.partial(in_chunks, state["_compute"], rows, at_once)
            self._kept = []

    def _each(self) -> Iterator[Any]:
        return iter(self._kept) if self._kept else self._parts()

    @on_the_host()
    def _map(self, function: Callable[[Any], Tensor]) -> Tensor:
        return _joined([function(each) for each in self._each()])

    def _with_y(self, y: Any, **given: Any) -> Iterator[tuple[Any, Tensor, Terms]]:
        values = self._read_y(y)
        if len(values) != self._y_shape[0] or values.numel() != math.prod(self._y_shape):
            raise TargetError(
                f"y has shape {tuple(values.shape)}, but {self._y_shape} was predicted."
            )
        terms = read_terms(given, range(len(values)))
        return paired(self._each(), values.reshape(self._y_shape), terms)

    @on_the_host()
    def sample(self, seed: int = 0) -> Tensor:
        """A new y for each posterior draw, of shape (draws, rows, ...)."""
        generator = torch.Generator().manual_seed(seed)

        def by_row(each: Any) -> Tensor:
            own = int(torch.randint(2**62, (), generator=generator))
            return mixture.sample_from(each, own).transpose(0, 1)

        return self._map(by_row).transpose(0, 1).contiguous()

    @property
    def means(self) -> Tensor:
        """Each draw's own mean, free of noise, of shape (draws, rows, ...): draws of the function.

        For classes they are probabilities. They are differentiable in x, if it requires that.
        """
        by_row = self._map(lambda each: mixture.means_and_variances(each)[0].transpose(0, 1))
        return by_row.transpose(0, 1)

    @property
    def entropy(self) -> Tensor:
        """Of the predicted classes, in nats, for each label: the doubt from model and noise."""
        if not self.is_classes:
            raise AttributeError("Only classes have an entropy here; see std and model_std.")
        is_binary = self.mean.ndim == len(self._y_shape)
        chances = torch.stack([1 - self.mean, self.mean], -1) if is_binary else self.mean
        rows = max(_KEPT_NUMBERS // 4 // chances[0].numel(), 1)
        return torch.cat([mixture.entropy(part) for part in chances.split(rows)])

    @property
    def mutual_information(self) -> Tensor:
        """The part of ``entropy`` on which the draws disagree. It is high far from the data."""
        return (self.entropy - self._map(mixture.mean_entropy)).clamp(min=0.0)

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The central interval (low, high) that holds a new y with the probability ``level``.

        For classes, it bounds their probabilities.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
        tails = (1 - level) / 2, (1 + level) / 2
        if level not in self._intervals:
            self._intervals[level] = self._map(lambda each: summaries.quantiles(each, tails))
        low, high = self._intervals[level].clone().unbind(-1)
        return low, high

    def quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """The value under which a new y falls with the probability ``q``, for each row.

        Several ``q`` lie along a new first axis. For classes it is of their probabilities.
        """
        levels = torch.as_tensor(q, dtype=torch.float64, device="cpu")
        if not ((levels > 0) & (levels < 1)).all() or not levels.numel():
            raise ValueError(f"q must lie between 0 and 1, such as 0.05, not {q}.")
        found = self._map(lambda each: summaries.quantiles(each, tuple(levels.flatten().tolist())))
        return found.movedim(-1, 0).reshape(*levels.shape, *found.shape[:-1])

    def cdf(self, y: Any) -> Tensor:
        """The probability that a new y is at most ``y``: a value for each row, or one for all."""
        return self._at(y, lambda each, values: summaries.shares_below(each, values)[1])

    def crps(self, y: Any) -> Tensor:
        """The continuous ranked probability score of each ``y``, in its units. Lower is better."""
        return self._at(y, lambda each, values: summaries.crps(each, values.nan_to_num()))

    @on_the_host()
    def _at(self, y: Any, function: Callable[[Any, Tensor], Tensor]) -> Tensor:
        if self.is_classes:
            raise ValueError("Classes have no order. Their probabilities are in `mean`.")
        if isinstance(y, numbers.Real) or getattr(y, "ndim", 1) == 0:
            y = torch.full(self._y_shape, float(y), dtype=torch.float64)
        pairs = self._with_y(y)
        return _joined([function(each, at).where(~at.isnan(), math.nan) for each, at, _ in pairs])

    @on_the_host()
    def log_density(self, y: Any, censored: Any = None) -> Tensor:
        """The log predictive density of each row of ``y``. Higher is better.

        Where ``censored`` is 1 or -1, it is the log probability of at least ``y``, or at most.
        """
        parts = self._with_y(y, censored=censored)
        return torch.cat([mixture.log_predictive(e, v, t.get("censored")) for e, v, t in parts])

    @on_the_host()
    def _scorecard(self, y: Any, with_crps: bool, **terms: Any) -> Scorecard:
        card = Scorecard(with_crps)
        for part in self._with_y(y, **terms):
            card.add(*part)
        return card

    def calibration(
        self, y: Any, weights: Any = None, censored: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Stated probabilities, the frequencies that were observed, and the weight of each pair.

        For numbers these are of central intervals. For classes they are of the likeliest class
        being right, in ten bins of confidence.
        """
        return self._scorecard(y, False, weights=weights, censored=censored).calibration()

    def scores(self, y: Any, weights: Any = None, censored: Any = None) -> dict[str, float]:
        """How well ``y`` was predicted. Its missing values and ignored labels are left out.

        Args:
            y: The observed values.
            weights: How many times each row counts.
            censored: 1 where y is a lower bound, and -1 where it is an upper one. Such a row has
                no error, so ``rmse`` and ``crps`` are of the other rows.

        Returns:
            ``rmse``, ``crps`` and ``coverage`` (of 90% intervals), or for classes ``accuracy``; the
            mean ``log_density``; and ``calibration_error``, the mean gap in :meth:`calibration`.
        """
        return self._scorecard(y, True, weights=weights, censored=censored).scores()
