"""The model of Tran and Kleppe (2025), section 6.1."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Normal

from _grhmc_shared.encoding.rows import Terms
from _grhmc_shared.prediction.tails import with_censoring

Family = Callable[[Tensor, Any], Any]
INTERCEPT_SCALE = 10.0  # its prior sd, where it is sampled: wide, in log odds or in sds of y


def hyperparameters(prior_zero: float, slab_variance: float) -> tuple[float, float]:
    """The (mu, rho) that give this P(beta = 0) and this Var(beta | beta != 0)."""
    if not 0 < prior_zero < 1:
        raise ValueError(f"prior_zero must lie strictly between 0 and 1, not {prior_zero}.")
    if not 0 < slab_variance < math.inf:
        raise ValueError(f"slab_variance must be positive, not {slab_variance}.")
    normal = NormalDist()
    ratio = -normal.inv_cdf(math.sqrt(prior_zero))
    first = normal.pdf(ratio) + ratio * normal.cdf(ratio)  # the moments of relu(ratio + N(0, 1))
    second = ratio * normal.pdf(ratio) + (ratio**2 + 1) * normal.cdf(ratio)
    rho = math.sqrt(slab_variance * (1 - prior_zero) / (2 * (second - first**2)))
    return ratio * rho, rho


class SpikeAndSlab(nn.Module):
    """y ~ N(x beta, sigma^2), with beta = relu(plus) - relu(minus), for standardised x and y.

    plus, minus ~ N(mu, rho^2), and log sigma^2 ~ N(0, 1).
    """

    factor: Tensor
    constants: Tensor

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        prior_zero: float = 0.5,
        slab_variance: float = 1.0,
        weights: Tensor | None = None,
    ) -> None:
        super().__init__()
        weights = torch.ones_like(y) if weights is None else weights
        rows = torch.column_stack([x, y]) * weights.sqrt()[:, None]
        # |x beta - y| = |R (beta, -1)|, where R has no more rows than columns.
        self.register_buffer("factor", torch.linalg.qr(rows, mode="r").R)
        # In a buffer, so that another prior or another number of rows reuses the compiled step.
        constants = [*hyperparameters(prior_zero, slab_variance), float(weights.sum())]
        self.register_buffer("constants", x.new_tensor(constants))
        self.plus = nn.Parameter(x.new_zeros(x.shape[1]))
        self.minus = nn.Parameter(x.new_zeros(x.shape[1]))
        self.log_variance = nn.Parameter(x.new_zeros(()))

    def forward(self) -> Tensor:
        mu, rho, rows = self.constants
        beta = self.plus.relu() - self.minus.relu()
        squares = (self.factor[:, :-1] @ beta - self.factor[:, -1]).square().sum()
        likelihood = rows * self.log_variance + squares * torch.exp(-self.log_variance)
        prior = ((self.plus - mu).square() + (self.minus - mu).square()).sum() / rho**2
        return -(likelihood + prior + self.log_variance**2) / 2


class RowByRow(nn.Module):
    """The same prior, for a likelihood that has no shortcut: a logistic one, or one with censored
    rows. The intercept is then sampled too. `family` gives y's distribution from the linear
    predictor and the noise scale."""

    constants: Tensor

    def __init__(
        self, family: Family, columns: int, prior_zero: float, slab_variance: float
    ) -> None:
        super().__init__()
        self._law = family
        constants = hyperparameters(prior_zero, slab_variance)
        self.register_buffer("constants", torch.tensor(constants, dtype=torch.float64))
        self.plus, self.minus = (nn.Parameter(self.constants.new_zeros(columns)) for _ in range(2))
        self.intercept = nn.Parameter(self.constants.new_zeros(()))
        self.log_variance = nn.Parameter(self.constants.new_zeros(()), family is not logistic)

    def forward(self, x: Tensor, y: Tensor, terms: Terms) -> Tensor:
        mu, rho = self.constants
        linear = x @ (self.plus.relu() - self.minus.relu()) + self.intercept
        each = self._law(linear + terms.get("offset", 0.0), (self.log_variance / 2).exp())
        codes = terms.get("censored", torch.zeros_like(y))
        values = with_censoring(lambda: each.log_prob(y), each, y, codes)
        prior = ((self.plus - mu).square() + (self.minus - mu).square()).sum() / rho**2
        prior = prior + self.log_variance**2 + (self.intercept / INTERCEPT_SCALE) ** 2
        return (values * terms.get("weights", 1.0)).sum() - prior / 2


def normal(mean: Tensor, sigma: Any) -> Normal:
    return Normal(mean, sigma, validate_args=False)


def logistic(logits: Tensor, _: Any) -> Bernoulli:
    return Bernoulli(logits=logits, validate_args=False)


def simulate(rows: int = 200, columns: int = 8, seed: int = 0) -> tuple[pd.DataFrame, pd.Series]:
    """y = 1 + 2 x1 - x2 + 0.5 x3 + N(0, 1); the other columns have no effect."""
    generator = torch.Generator().manual_seed(seed)
    x, noise = torch.randn(rows, columns + 1, generator=generator).double().split([columns, 1], 1)
    y = 1 + x[:, :3] @ x.new_tensor([2, -1, 0.5][:columns]) + noise[:, 0]
    names = [f"x{number + 1}" for number in range(columns)]
    return pd.DataFrame(x.numpy(), columns=names), pd.Series(y.numpy(), name="y")
