"""The model of Tran and Kleppe (2025), section 6.3, in coordinates that mix well.

    y_t = sigma_t e_t,  sigma_t = sigma_high if Z_t > 0 else sigma_low,  Z_t = Z_(t-1) + n_t,

with Z_0 = 0 and (e_t, n_t) standard normal with correlation rho.
"""

import math

import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn import functional

_LEVELS = 6  # knots lie 2 ** _LEVELS steps apart
_SMOOTHING = 15  # half the window of the moving averages


def _moving_average(values: Tensor) -> Tensor:
    window = 2 * _SMOOTHING + 1
    return functional.avg_pool1d(values[None], window, 1, _SMOOTHING, count_include_pad=False)[0]


def correlation(leverage: Tensor) -> Tensor:
    return leverage / (1 + leverage**2).sqrt()


class Volatility(nn.Module):
    """sigma_low ~ Exponential(1), sigma_high ~ Exponential(0.5), (rho + 1) / 2 ~ Beta(2, 2).

    The walk is W = Z / sqrt(1 - rho^2), which has the signs of Z and steps N(leverage e_t, 1). It
    is built from knots and midpoint corrections, which are independent a priori, so a diagonal
    metric can fit each time scale. Its short-term response to the returns is added explicitly, so
    `leverage` can move without dragging every step along. All of this is affine in the parameters.
    A return that is NaN was not observed.
    """

    returns: Tensor
    response: Tensor

    def __init__(self, returns: Tensor) -> None:
        super().__init__()
        size, gaps = returns.square().nanmean().sqrt(), returns.isnan()
        returns = returns.nan_to_num(0.0)
        self._gaps = gaps if gaps.any() else None
        local = (_moving_average(torch.where(gaps, size, returns).square()) + 0.1 * size**2).sqrt()
        shocks = (returns / local).cumsum(0)
        self.register_buffer("returns", returns)
        knots = math.ceil(len(returns) / 2**_LEVELS)
        spare = knots * 2**_LEVELS - len(returns)
        self.register_buffer(
            "response", functional.pad(shocks - _moving_average(shocks), (0, spare))
        )
        # Start in the regime that the local spread of the returns suggests.
        guess = functional.interpolate((local / size).log()[None, None], knots)[0, 0]
        start = functional.pad(10 * guess, (0, knots * (2**_LEVELS - 1)))
        self.path = nn.Parameter(start)
        self.leverage = nn.Parameter(returns.new_zeros(()))
        self.log_sigma = nn.Parameter((size * returns.new_tensor([0.7, 1.4])).log())

    def walk(self, path: Tensor, leverage: Tensor) -> Tensor:
        """W_1 to W_T, and on to the next knot, for parameters with any leading axes."""
        count = path.shape[-1] // 2**_LEVELS
        walk, *levels = path.split([count, *(count << level for level in range(_LEVELS))], -1)
        for corrections in levels:
            middle = (functional.pad(walk[..., :-1], (1, 0)) + walk) / 2 + corrections
            walk = torch.stack([middle, walk], -1).flatten(-2)
        return walk + leverage[..., None] * self.response

    def forward(self) -> Tensor:
        whole = self.walk(self.path, self.leverage)
        walk, spare = whole[: len(self.returns)], whole[len(self.returns) - 1 :].diff()
        low, high = self.log_sigma
        is_high = walk > 0
        shocks = self.returns * torch.where(is_high, torch.exp(-high), torch.exp(-low))
        steps = walk - functional.pad(walk[:-1], (1, 0)) - self.leverage * shocks
        terms = steps**2 + shocks**2 + 2 * torch.where(is_high, high, low)
        if self._gaps is not None:  # with its return integrated out, a step is N(0, 1 + leverage^2)
            variance = 1 + self.leverage**2
            terms = torch.where(
                self._gaps.to(walk.device), steps**2 / variance + variance.log(), terms
            )
        prior = low - low.exp() + high - high.exp() / 2 - 2.5 * torch.log1p(self.leverage**2)
        value = prior - (terms.sum() + spare.square().sum()) / 2
        return torch.where(high > low, value, -math.inf)


def simulate(
    length: int = 300,
    rho: float = -0.3,
    sigma_low: float = 0.5,
    sigma_high: float = 1.5,
    seed: int = 0,
) -> pd.DataFrame:
    """A series from the model, with the columns `return` and `latent` (Z)."""
    if not (-1 < rho < 1 and 0 < sigma_low < sigma_high):
        raise ValueError("Give -1 < rho < 1 and 0 < sigma_low < sigma_high.")
    shocks, other = torch.randn(2, length, generator=torch.Generator().manual_seed(seed)).double()
    latent = (rho * shocks + math.sqrt(1 - rho**2) * other).cumsum(0)
    returns = shocks * torch.where(latent > 0, sigma_high, sigma_low)
    return pd.DataFrame({"return": returns.numpy(), "latent": latent.numpy()})
