"""The returns of the days ahead.

Given the walk's step n, a return is normal with the mean sigma rho n and the sd
sigma sqrt(1 - rho^2). So only the walk is simulated, and the forecast is a mixture of normals.
"""

import functools
import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Normal

from _grhmc_shared.prediction import Prediction

_PATHS = 16_000  # at the least. The 1% value at risk is then known to about 0.5%
_DAYS_AT_ONCE = 50
_FAN = (0.99, 0.9, 0.5)


def forecast(steps: int, end: Tensor, rho: Tensor, low: Tensor, high: Tensor) -> Prediction:
    """From each draw's last Z and its parameters. No day depends on how many follow it."""
    pairs = math.ceil(_PATHS / (2 * len(end)))
    walk, rho, low, high = (values.repeat(2 * pairs) for values in (end, rho, low, high))
    generator, means, scales = torch.Generator().manual_seed(0), [], []
    for _ in range(steps):
        step = torch.randn(len(walk) // 2, generator=generator, dtype=torch.float64)
        step = torch.cat([step, -step])  # mirrored paths, whose errors cancel
        walk = walk + step
        sigma = torch.where(walk > 0, high, low)
        means.append(sigma * rho * step)
        scales.append(sigma * (1 - rho**2).sqrt())
    days = functools.partial(_days, torch.stack(means, 1), torch.stack(scales, 1))
    return Prediction(days, steps, _DAYS_AT_ONCE)


def _days(means: Tensor, scales: Tensor, days: slice) -> Normal:
    return Normal(means[:, days], scales[:, days])


def days_after(index: pd.Index, steps: int) -> pd.Index:
    """The last one and those ahead, at the series' mean spacing."""
    gap = (index[-1] - index[0]) / (len(index) - 1)
    return pd.Index([index[-1] + ahead * gap for ahead in range(steps + 1)])


def draw_fan(axes: Any, prediction: Prediction, days: pd.Index) -> None:
    for number, level in enumerate(_FAN, 1):
        low, high = (torch.cat([end[:1], end]) for end in prediction.interval(level))
        label = f"{level:.0%} forecast"
        axes.fill_between(days, low, high, color="C0", alpha=0.2 * number, linewidth=0, label=label)
    axes.legend(loc="upper left", ncols=len(_FAN), fontsize="small")
