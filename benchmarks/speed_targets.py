"""The densities of the speed benchmark. Each is written once, for torch and for JAX alike."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import regression
import timeseries

from .network_tasks import read


@dataclasses.dataclass
class Problem:
    density: Callable[..., Any]  # (xp, q, *data), where xp is torch or jax.numpy
    start: np.ndarray
    data: tuple[np.ndarray, ...] = ()
    checked: Callable[[np.ndarray], np.ndarray] = lambda q: q  # has the exact `means`
    means: Any = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)


def relu(xp: Any, x: Any) -> Any:
    return xp.clip(x, 0.0, None)


def two_neuron(folder: Path) -> Problem:
    def density(xp: Any, q: Any, x: Any, y: Any) -> Any:
        mean = q[1] + relu(xp, x @ q[6:].reshape(2, 2).T + q[4:6]) @ xp.exp(q[2:4])
        fit = len(y) * q[0] + ((y - mean) ** 2).sum() * xp.exp(-q[0])
        return (q[0] - fit - (q[1:] ** 2).sum()) / 2 - xp.exp(q[0] / 2)

    return Problem(
        density,
        np.array([-4.6, 0, 0, 0, 0.5, -0.5, 1, 0, -0.1, 1]),
        tuple(part.numpy() for part in read(folder, "two_neuron")),
        lambda q: np.concatenate([np.exp(q[..., :1] / 2), q[..., 1:]], -1),
        [0.1025, 0.0056, -0.253, -0.197, 0.680, -0.683, 1.377, -0.0216, -0.1445, 1.390],
    )


def boston(folder: Path) -> Problem:
    x, y = read(folder, "boston")
    factor = regression.SpikeAndSlab((x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std()).factor
    mu, rho = regression.hyperparameters(0.5, 1.0)

    def density(xp: Any, q: Any, r: Any, z: Any) -> Any:
        squares = ((r @ (relu(xp, q[:13]) - relu(xp, q[13:26])) - z) ** 2).sum()
        prior = ((q[:26] - mu) ** 2).sum() / rho**2 + q[26] ** 2
        return -(len(y) * q[26] + squares * xp.exp(-q[26]) + prior) / 2

    means = [-0.09192, 0.03887, 0.00057, 2.295, -17.316, 3.8556, 1e-5, -1.4366, 0.26905, -0.0105]
    return Problem(
        density,
        np.zeros(27),
        (factor[:, :-1].numpy(), factor[:, -1].numpy()),
        lambda q: (q[..., :13].clip(0) - q[..., 13:26].clip(0)) * (y.std() / x.std(0)).numpy(),
        [*means, -0.9662, 0.00888, -0.52861],
    )


def max_model(_: Path) -> Problem:
    def density(xp: Any, q: Any) -> Any:
        return -(q[0] ** 2 + (q[1] - relu(xp, q[0])) ** 2) / 2

    return Problem(density, np.zeros(2), means=[0, 1 / math.sqrt(2 * math.pi)])


def gaussian(_: Path) -> Problem:
    scales = np.logspace(-1, 1, 100)
    return Problem(
        lambda xp, q, s: -((q / s) ** 2).sum() / 2, np.zeros(100), (scales,), np.square, scales**2
    )


def unit_circle(_: Path) -> Problem:
    def density(xp: Any, q: Any) -> Any:
        radius = (q**2).sum()
        return xp.where(radius < 1, -radius / 2, -radius / 8 - math.log(4) - 3 / 8)

    return Problem(density, np.zeros(2), (), np.square, [1 + 3 * math.exp(-0.5)] * 2)


def volatility(folder: Path) -> Problem:
    """The last 150 returns, in the adapter's coordinates, with the wall mapped away for NUTS."""
    model = timeseries.Volatility(read(folder, "pound_dollar")[1][-150:]).requires_grad_(False)
    units = torch.eye(len(model.path) + 1, dtype=torch.float64)
    walks = model.walk(units[:, 1:], units[:, 0])

    def density(xp: Any, q: Any, basis: Any, y: Any) -> Any:
        low, high = q[0], q[0] + xp.exp(q[1])
        walk = q[2:] @ basis
        log_sigma = xp.where(walk[:150] > 0, high, low)
        shocks = y * xp.exp(-log_sigma)
        steps = xp.concatenate([walk[:1], walk[1:] - walk[:-1]])
        squares = ((steps[:150] - q[2] * shocks) ** 2 + shocks**2).sum() + (steps[150:] ** 2).sum()
        prior = low - xp.exp(low) + high - xp.exp(high) / 2 + q[1] - 2.5 * xp.log1p(q[2] ** 2)
        return prior - squares / 2 - log_sigma.sum()

    def parameters(q: np.ndarray) -> np.ndarray:
        low, gap, leverage = q[..., 0], np.exp(q[..., 1]), q[..., 2]
        return np.stack([leverage / np.hypot(1, leverage), np.exp(low), np.exp(low + gap)], -1)

    start = np.r_[-0.4, -0.3, 0, model.path]
    data = walks.numpy(), model.returns.numpy()
    options = {"draws": 250, "warmup": 150, "chains": 4}
    return Problem(density, start, data, parameters, [0.092, 0.629, 1.448], options=options)


PROBLEMS = {
    p.__name__: p for p in (boston, two_neuron, volatility, max_model, gaussian, unit_circle)
}
