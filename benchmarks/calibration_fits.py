"""Simulations for `benchmarks.calibration` that go through `nn_models.fit` and `regression.fit`.

The data, and the log likelihood that is ranked, come from SciPy.
"""

import itertools
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor, nn

import nn_models
import regression

_X = np.linspace(-1.5, 1.5, 16)
_OFFSET = 0.5 * np.cos(3 * _X)
_REPEATED = [0] * 8 + [15] * 8
_RUN = {"chains": 4, "draws": 100, "progress": False}
_THIN = 2

# The likelihood, and the options beside it.
FITS = {
    "lognormal, offset": ("lognormal", {"offset"}),
    "gamma": ("gamma", set()),
    "negative binomial, weights": ("negative_binomial", {"weights"}),
    "lognormal, censored": ("lognormal", {"censored"}),
    "gamma, censored": ("gamma", {"censored"}),
    "Poisson, censored, offset": ("poisson", {"censored", "offset"}),
    "negative binomial, censored": ("negative_binomial", {"censored"}),
    "logistic spike and slab": ("bernoulli", set()),
}


def _distribution(name: str, output: Any, spread: Any) -> Any:
    shape, mean = 1 / (spread**2 + 1e-6), np.exp(output)
    families = {
        "lognormal": lambda: stats.lognorm(spread, scale=mean),
        "gamma": lambda: stats.gamma(shape, scale=mean / shape),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(shape, shape / (shape + mean)),
    }
    return families[name]()


def _log_likelihood(family: Any, y: Any, codes: Any) -> Any:
    counts = hasattr(family.dist, "pmf")
    kinds = [
        (family.logpmf if counts else family.logpdf)(y),
        family.logsf(y - counts),
        family.logcdf(y),
    ]
    return np.choose(codes, kinds, mode="wrap")


def simulated_fit(name: str, seed: int) -> tuple[Tensor, Tensor]:
    """The draws of the slope and of the log likelihood, and their true values."""
    (likelihood, options), random = FITS[name], np.random.default_rng(seed)
    if likelihood == "bernoulli":
        return _logistic(random, seed)
    (slope, bias), spread = random.normal(size=2), random.exponential()
    offset = _OFFSET * ("offset" in options)
    x = _X[_REPEATED] if "weights" in options else _X
    y = _distribution(likelihood, slope * x + bias + offset, spread).rvs(random_state=random)
    y = np.maximum(y, 1e-300) if likelihood == "gamma" else y  # where it has underflowed
    weights = np.ones(len(y))
    if "weights" in options:  # as a table of counts would have them
        pairs, weights = np.unique(np.column_stack([x, y]), axis=0, return_counts=True)
        x, y, offset = *pairs.T, 0.0
    codes = np.zeros(len(y), dtype=int)
    if "censored" in options:
        codes = (y >= 3).astype(int) - (y <= 1)
        y = y.clip(1, 3)
    terms = {"weights": weights, "offset": offset, "censored": codes}
    given = {term: terms[term] for term in options}
    fit = nn_models.fit(
        nn.Linear(1, 1), x[:, None], y, likelihood, standardize=False, seed=seed, **given, **_RUN
    )
    drawn = {n: v[:, ::_THIN].reshape(-1, 1).numpy() for n, v in fit.posterior.items()}
    log_spread = next((v for n, v in drawn.items() if n.startswith("likelihood")), 0.0)

    def values(slope: Any, bias: Any, spread: Any) -> Tensor:
        family = _distribution(likelihood, slope * x + bias + offset, spread)
        level = (_log_likelihood(family, y, codes) * weights).sum(-1)
        return torch.tensor(np.stack([np.squeeze(slope), level], -1))

    return values(drawn["net.weight"], drawn["net.bias"], np.exp(log_spread)), values(
        slope, bias, spread
    )


def _logistic(random: np.random.Generator, seed: int) -> tuple[Tensor, Tensor]:
    """A y of one value is drawn again, which leaves the posterior of any other as it is."""
    x = np.column_stack([_X, _OFFSET])
    x = (x - x.mean(0)) / x.std(0, ddof=1)
    for _ in itertools.count():
        plus, minus = np.maximum(random.normal(*regression.hyperparameters(0.5, 1.0), (2, 2)), 0)
        intercept = 10 * random.normal()
        y = random.random(len(x)) < special.expit(x @ (plus - minus) + intercept)
        if 0 < y.sum() < len(y):
            break
    fit = regression.fit(x, y, likelihood="bernoulli", seed=seed, **_RUN | {"draws": 400})

    def values(beta: Any, intercept: Any) -> Tensor:
        level = special.log_expit((beta @ x.T + intercept) * np.where(y, 1, -1)).sum(-1)
        return torch.tensor(np.stack([beta[..., 0], level], -1))

    drawn = fit.coefficients.flatten(0, 1).numpy(), fit.intercept.reshape(-1, 1).numpy()
    return values(*drawn), values(plus - minus, intercept)
