"""Unlike targets on which to try a change of the warm-up. Each makes some part of it matter."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as dist

import nn_models
import regression
import timeseries

from .calibration_models import MODELS
from .network_tasks import perceptron


@dataclasses.dataclass
class Trial:
    module: nn.Module
    args: tuple[Tensor, ...] = ()
    options: dict[str, Any] = dataclasses.field(default_factory=dict)


class Density(nn.Module):
    def __init__(self, function: Callable[[Tensor], Tensor], start: Tensor) -> None:
        super().__init__()
        self.function, self.q = function, nn.Parameter(start)

    def forward(self) -> Tensor:
        return self.function(self.q)


class Network(nn.Module):
    def __init__(self, *widths: int) -> None:
        super().__init__()
        self.net, self.log_noise = perceptron(*widths), nn.Parameter(torch.zeros(()))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        fit = dist.Normal(self.net(x)[:, 0], self.log_noise.exp()).log_prob(y).sum()
        return fit - sum(p.square().sum() for p in self.parameters()) / 2


def _normal(q: Tensor) -> Tensor:
    return -q.square().sum() / 2


def _of(function: Callable[[Tensor], Tensor], size: int, start: float = 0.0) -> Trial:
    return Trial(Density(function, torch.full((size,), start)))


def _correlated(size: int, stiff: int) -> Trial:
    directions = 20 * torch.randn(stiff, size) / size**0.5
    return _of(lambda q: _normal(q) + _normal(directions @ q), size)


def _scales(size: int, decades: float, start: float) -> Trial:
    scales = torch.logspace(-decades / 2, decades / 2, size)
    return _of(lambda q: _normal(q / scales), size, start)


def _box(width: float) -> Trial:
    return _of(lambda q: dist.Uniform(0.0, width).log_prob(q).sum(), 3, width / 2)


def _regression(likelihood: Callable[[Tensor], dist.Distribution], units: float) -> Trial:
    x = (torch.randn(200, 6) + 1) * torch.logspace(0, math.log10(units), 6)
    y = likelihood(x[:, 0] - 1).sample()
    return _of(lambda q: likelihood(x @ q / units**0.5).log_prob(y).sum() + _normal(q / 10), 6)


def _centred_hierarchy() -> Trial:
    y = 1.5 * torch.randn(60)
    return _of(
        lambda q: _normal(q[1:] / q[0].exp()) - 60 * q[0] + _normal(y - q[1:]) + _normal(q[:1]), 61
    )


def _network(widths: tuple[int, ...], rows: int, units: float = 1.0, optimize: int = 200) -> Trial:
    x = torch.randn(rows, widths[0])
    y = x[:, 0].abs() + x[:, 1].sin() + 0.3 * torch.randn(rows)
    x = x * torch.logspace(0, math.log10(units), widths[0])
    options = {"warmup": 100, "draws": 200, "max_steps": 128, "optimize": optimize}
    return Trial(Network(*widths), (x, y), options)


def _simulated(name: str) -> Trial:
    kind, options = MODELS[name]
    y = kind().observations().sample()
    return Trial(kind(), (y,), kind.options | options)


def _spike_and_slab() -> Trial:
    x, y = (torch.tensor(part.to_numpy()) for part in regression.simulate())
    return Trial(regression.SpikeAndSlab(x - x.mean(0), (y - y.mean()) / y.std()))


def _volatility() -> Trial:
    returns = torch.tensor(timeseries.simulate(40)["return"].to_numpy())
    return Trial(timeseries.Volatility(returns), (), {"metric": "variance", "draws": 300})


TRIALS: dict[str, Callable[[], Trial]] = {
    **{name: functools.partial(_simulated, name) for name in MODELS},
    "correlated, 20": lambda: _correlated(20, 5),
    "correlated, 60": lambda: _correlated(60, 10),
    "correlated, 300": lambda: _correlated(300, 3),
    "wide scales": lambda: _scales(50, 8, 0.0),
    "extreme scales": lambda: _scales(9, 16, 0.0),
    "far start": lambda: _scales(20, 2, 300.0),
    "farther start": lambda: _scales(2, 4, 1e5),
    "stiff start": lambda: _of(lambda q: (5 * q - 1e6 * q.exp()).sum(), 3, 20.0),
    "wide box": lambda: _box(1e6),
    "narrow box": lambda: _box(1e-6),
    "wide Laplace": lambda: _of(lambda q: -q.abs().sum() / 1e5, 3),
    "Laplace": lambda: _of(lambda q: -q.abs().sum(), 30),
    "heavy tails": lambda: _of(lambda q: dist.StudentT(4.0).log_prob(q).sum(), 20),
    "logistic": lambda: _regression(lambda z: dist.Bernoulli(logits=z), 1000),
    "Poisson": lambda: _regression(lambda z: dist.Poisson(z.exp()), 10),
    "centred hierarchy": _centred_hierarchy,
    "orthant": lambda: _of(lambda q: torch.where((q > 0).all(), _normal(q), -math.inf), 20, 1.0),
    "steep walls": lambda: _of(lambda q: dist.Gamma(1.3, 1.0).log_prob(q * 1).sum(), 4, 1.0),
    "spike and slab": _spike_and_slab,
    "volatility": _volatility,
    "two neurons": lambda: Trial(nn_models.TwoNeuron(), nn_models.simulate()),
    "perceptron": lambda: _network((4, 16, 1), 150),
    "two layers": lambda: _network((4, 8, 8, 1), 150),
    "raw inputs": lambda: _network((4, 16, 1), 150, units=100),
    "cold network": lambda: _network((4, 16, 1), 150, units=10, optimize=0),
}
