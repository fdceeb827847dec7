"""R-hat, effective sample sizes and Monte Carlo errors, for many values at once.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), as Stan and
ArviZ compute them. ArviZ takes one value at a time, which is too slow for a network's weights and
for a run that judges itself as it goes.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

LEAST_DRAWS = 4  # below this, R-hat and ESS are undefined
_TAILS = (0.05, 0.95)  # the quantiles that define the tail ESS
_RANK_OFFSET = 3 / 8  # Blom's, which makes normal scores nearly unbiased


def _or_nan(statistic: Callable[["Mixing"], Tensor]) -> Callable[["Mixing"], Tensor]:
    @functools.wraps(statistic)
    def where_defined(self: "Mixing") -> Tensor:
        total = self._draws.sum((1, 2))
        if self._draws.shape[2] < LEAST_DRAWS:
            return total * math.nan
        return torch.where(total.isfinite(), statistic(self).double(), math.nan)

    return where_defined


class Mixing:
    """Of `draws` (values, chains, draws). Each result is (values,), and NaN where undefined."""

    def __init__(self, draws: Tensor) -> None:
        self._draws = draws = draws.double()
        half = draws.shape[2] // 2
        self._halves = torch.cat([draws[..., :half], draws[..., draws.shape[2] - half :]], 1)

    @functools.cached_property
    def _ordered(self) -> Tensor:
        # NumPy sorts several times faster than torch.
        return torch.from_numpy(np.sort(self._draws.flatten(1).numpy()))

    @functools.cached_property
    def _scores(self) -> Tensor:
        return _normal_scores(self._halves)

    def quantile(self, level: float) -> Tensor:
        place = level * (self._ordered.shape[1] - 1)
        low, high = self._ordered[:, math.floor(place)], self._ordered[:, math.ceil(place)]
        return torch.where(low == high, low, low.lerp(high, place % 1))

    @_or_nan
    def r_hat(self) -> Tensor:
        """The worse of the ranks' and of the ranks of the distances from the median."""
        median = torch.from_numpy(np.median(self._halves.flatten(1).numpy(), 1))
        folded = _normal_scores((self._halves - median[:, None, None]).abs())
        return torch.fmax(_r_hat(self._scores), _r_hat(folded))

    @_or_nan
    def ess_bulk(self) -> Tensor:
        return _ess(self._scores)

    @_or_nan
    def ess_tail(self) -> Tensor:
        below = [self._halves <= self.quantile(level)[:, None, None] for level in _TAILS]
        return torch.minimum(*(_ess(part.float()) for part in below))

    @_or_nan
    def mcse_mean(self) -> Tensor:
        spread, mean = torch.std_mean(self._draws, (1, 2), keepdim=True)
        standardised = ((self._halves - mean) / spread).nan_to_num(0.0).float()
        return spread.flatten() / _ess(standardised).sqrt()


@functools.lru_cache(2)
def _score_table(count: int) -> Tensor:
    """By twice the place in the order, since ties share a place that may be a half."""
    ranks = 1 + torch.arange(2 * count - 1, dtype=torch.float64) / 2
    return torch.special.ndtri((ranks - _RANK_OFFSET) / (count + 1 - 2 * _RANK_OFFSET)).float()  # type: ignore[no-any-return]


def _normal_scores(draws: Tensor) -> Tensor:
    flat = draws.flatten(1)
    count, order = flat.shape[1], torch.from_numpy(np.argsort(flat.numpy()))
    table, ordered = _score_table(count), flat.gather(1, order)
    scores = table[::2].repeat(len(flat), 1)
    tied = (ordered[:, 1:] == ordered[:, :-1]).any(1)
    if tied.any():
        new = torch.nn.functional.pad(ordered[tied].diff() != 0, (1, 1), value=True)
        places = torch.arange(count)
        first = (places * new[:, :-1]).cummax(1).values
        last = torch.where(new[:, 1:], places, count).flip(1).cummin(1).values.flip(1)
        scores[tied] = table[first + last]
    return torch.empty_like(scores).scatter_(1, order, scores).view(draws.shape)


def _r_hat(draws: Tensor) -> Tensor:
    count, means = draws.shape[2], draws.mean(2, keepdim=True)
    within = (draws - means).square_().sum(2).mean(1) / (count - 1)
    return ((count - 1) / count + means.var((1, 2)) / within).sqrt()


def _ess(draws: Tensor) -> Tensor:
    """By Geyer's initial monotone sequence of sums of pairs of autocorrelations."""
    _, chains, count = draws.shape
    means, length = draws.mean(2, keepdim=True), 2 ** math.ceil(math.log2(2 * count))
    spectrum = torch.view_as_real(torch.fft.rfft(draws - means, length))
    power = spectrum.square_().sum(1).sum(-1) / (chains * count)
    covariance = torch.fft.irfft(power, length)[:, :count].double()
    within = covariance[:, :1] * count / (count - 1)
    total = covariance[:, :1] + means.var(1).double()
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1.0

    most = max(math.ceil((count - 4) / 2), 0)  # pairs; the last few lags are too noisy
    even, odd = (correlation[:, first : 2 * most + 2 : 2] for first in (0, 1))
    pairs = even + odd
    taken = (pairs[:, :most] > 0).cumprod(1)
    whole = (pairs[:, :most].cummin(1).values * taken).sum(1)
    next_even, next_pair = (v.gather(1, taken.sum(1, keepdim=True))[:, 0] for v in (even, pairs))
    time = 2 * whole - 1 + torch.where((next_even > 0) | (next_pair >= 0), next_even, 0.0)
    ess = chains * count / time.clamp(min=1 / math.log10(chains * count))
    constant = (draws == draws[:, :1, :1]).flatten(1).all(1)
    return torch.where(constant, chains * count, ess)
