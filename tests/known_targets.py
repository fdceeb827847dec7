"""Targets whose moments are known by other means: closed forms, quadrature, importance sampling."""

import dataclasses
import functools
import math
from collections.abc import Callable

import torch
from scipy import integrate, stats
from support import Density, circle_density, randn, seeded
from torch import distributions as dist
from torch import nn

INF = math.inf


def moments(q):
    return torch.cat([q, q * q], -1)


@dataclasses.dataclass
class Known:
    module: nn.Module
    means: object
    statistic: Callable = moments  # of the flat parameters, (..., size) -> (..., count)
    error: object = 0.0
    args: tuple = ()


TARGETS = {}


def known(build):
    TARGETS[build.__name__] = functools.cache(build)
    return build


def flat(posterior):
    return torch.cat([v.reshape(*v.shape[:2], -1) for v in posterior.values()], -1).double()


def weighted(log_weights, values):
    weights, values = log_weights.softmax(0), values.double()
    mean = weights @ values
    return mean, (weights.square() @ (values - mean).square_()).sqrt()


def by_importance(function, size, scale=1.0, statistic=moments, start=None, count=1_000_000):
    """`function` is the log density, written to work on (..., size) too."""
    q = scale * randn(count, size, seed=1)
    log_weights = function(q).nan_to_num(-INF, neginf=-INF) + (q / scale).square().sum(-1) / 2
    mean, error = weighted(log_weights, statistic(q))
    return Known(Density(function, size if start is None else start), mean, statistic, error)


def normal(q):
    return -q.square().sum(-1) / 2


@known
def max_model():
    def marginal(x):
        r = x / math.sqrt(2)
        return (stats.norm.pdf(x) + math.sqrt(2) * stats.norm.cdf(r) * stats.norm.pdf(r)) / 2

    first, second = (integrate.quad(lambda x, k=k: x**k * marginal(x), -15, 15)[0] for k in (1, 2))
    module = Density(lambda q: -(q[0] ** 2 + (q[1] - q[0].relu()) ** 2) / 2, 2)
    return Known(module, [0, first, 1, second])


@known
def laplace():
    module = Density(lambda q: dist.Laplace(1.0, torch.tensor([0.5, 3.0])).log_prob(q).sum(), 2)
    return Known(module, [1, 1, 1.5, 19])


@known
def power_of_abs():
    second = math.gamma(2) / math.gamma(2 / 3)
    return Known(Density(lambda q: -(q.abs() ** 1.5).sum(), 1), [0, second])


class Network(nn.Module):
    def __init__(self, activation):
        super().__init__()
        layers = nn.Linear(1, 2), activation(), nn.Linear(2, 2), activation(), nn.Linear(2, 1)
        self.net = nn.Sequential(*layers)

    def forward(self, x, y):
        prior = sum(p.square().sum() for p in self.parameters())
        return -(prior + (self.net(x)[:, 0] - y).square().sum()) / 2


class Sign(nn.Module):
    def forward(self, x):
        return torch.sign(x)


FIVE_ROWS = (
    torch.tensor([[-1.5], [-0.5], [0.5], [0.5], [1.5]], dtype=torch.float64),  # one is there twice
    torch.tensor([1.0, 0.0, 0.3, 0.5, 2.0], dtype=torch.float64),
)


def _network(activation):
    x, y = FIVE_ROWS

    def outputs(q):
        w1, b1, w2, b2, w3, b3 = q.unsqueeze(-2).split([2, 2, 4, 2, 2, 1], -1)
        hidden = activation()(x * w1 + b1)
        hidden = activation()((w2.unflatten(-1, (2, 2)) * hidden.unsqueeze(-2)).sum(-1) + b2)
        return (w3 * hidden).sum(-1) + b3[..., 0]

    def statistic(q):
        return torch.cat([moments(outputs(q)), moments(q)], -1)

    q = randn(500_000, 13, seed=2)
    values = torch.cat([statistic(part) for part in q.split(5000)])  # parts stay in the cache
    mean, error = weighted(normal(values[:, : len(y)] - y), values)
    return Known(seeded(lambda: Network(activation)), mean, statistic, error, (x, y))


@known
def two_hidden_layers():
    return _network(nn.ReLU)


@known
def wide_scales():
    scales = torch.logspace(-3, 3, 7, dtype=torch.float64)
    module = Density(lambda q: normal(q / scales), 7)
    return Known(module, [0] * 7 + [1] * 7, lambda q: moments(q / scales))


@known
def gaussian_process():
    x = torch.linspace(0, 3, 8, dtype=torch.float64)
    y = x.mul(2).sin() + 0.05 * randn(8, seed=3)

    def covariance(q):
        length, size, noise = q.exp()[..., None, None].unbind(-3)
        kernel = size * torch.exp(-(((x[:, None] - x) / length) ** 2) / 2)
        return kernel + noise**2 * 1e-2 * torch.eye(8)

    def density(q):
        return dist.MultivariateNormal(torch.zeros(8), covariance(q)).log_prob(y) + normal(q)

    q = randn(200_000, 3, seed=4)
    matrices = covariance(q)
    fit = (torch.linalg.solve(matrices, y.expand(len(q), 8)) * y).sum(-1) + matrices.logdet()
    mean, error = weighted(-fit / 2, moments(q))
    return Known(Density(density, 3), mean, moments, error)


@known
def hierarchy():
    y = math.sqrt(2) * randn(99, seed=5)

    def density(q):
        effects = dist.Normal(0.0, q[0].exp()).log_prob(q[1:]).sum()
        return effects + normal(y - q[1:]) - 2 * q[0] ** 2

    def statistic(q):
        return moments(torch.stack([q[..., 0], q[..., 1], q[..., 1:].square().mean(-1)], -1))[
            ..., :5
        ]

    grid = torch.linspace(-3, 2, 5001, dtype=torch.float64)
    total = (2 * grid).exp() + 1
    share = 1 - 1 / total
    log_weights = -2 * grid**2 - 99 / 2 * total.log() - y.square().sum() / 2 / total
    squares = [share + share**2 * value for value in (y.square().mean(), y[0] ** 2)]
    values = torch.stack([grid, share * y[0], squares[0], grid**2, squares[1]], -1)
    return Known(Density(density, 100), weighted(log_weights, values)[0], statistic)


@known
def unit_circle():
    def statistic(q):
        return torch.cat([moments(q), (q.square().sum(-1, keepdim=True) < 1).double()], -1)

    outside = math.exp(-1 / 2)
    second = ((2 - 3 * outside) + 9 * outside) / 2
    return Known(Density(circle_density, 2), [0, 0, second, second, 1 - outside], statistic)


@known
def truncated_gaussian():
    def density(q):
        a, b = q.unbind(-1)
        return torch.where((a > 0.5) & (b < 1), -(a * a - 1.6 * a * b + b * b) / 0.72, -INF)

    return by_importance(density, 2)


@known
def simplex():
    def density(q):
        return torch.where((q > 0).all() & (q.sum() < 1), 0.0, -INF)

    return Known(Density(density, 4), [1 / 5] * 4 + [1 / 15] * 4)


@known
def narrow_wedge():
    def density(q):
        return torch.where((q[1].abs() < 0.01 * q[0]) & (q[0] < 1), 0.0, -INF)

    return Known(Density(density, 2), [2 / 3, 0, 1 / 2, 1e-4 / 6])


@known
def gamma_and_beta():
    def density(q):
        parts = (
            dist.Gamma(2.0, 3.0),
            dist.Beta(2.0, 5.0),
            dist.Exponential(2.0),
            dist.Beta(1.0, 1.5),
        )
        return sum(part.log_prob(value) for part, value in zip(parts, q, strict=True))

    return Known(Density(density, 4), [2 / 3, 2 / 7, 1 / 2, 0.4, 2 / 3, 3 / 28, 1 / 2, 8 / 35])


@known
def steep_at_wall():
    return Known(Density(lambda q: dist.Gamma(1.1, 1.0).log_prob(q).sum(), 1), [1.1, 2.31])


@known
def raw_scale():
    y = randn(12, seed=6)

    def density(q):
        return dist.Normal(0.0, q[0]).log_prob(y).sum() - q[0]

    grid = torch.linspace(0.05, 10, 20001, dtype=torch.float64)
    log_weights = -12 * grid.log() - y.square().sum() / 2 / grid**2 - grid
    return Known(Density(density, 1), weighted(log_weights, moments(grid[:, None]))[0])


@known
def integer():
    def density(q):
        return dist.Poisson(3.0).log_prob(q.floor()).sum()

    return Known(Density(density, [2.5]), [3, 12], lambda q: moments(q.floor()))


@known
def negative_binomial():
    """torch's `log_prob` tests a sampled value for equality, which makes a bit with no surface."""

    def density(q):
        counts = dist.NegativeBinomial(q[..., 0].exp(), logits=q[..., 1])
        return counts.log_prob(torch.tensor(3.0)) + normal(q)

    return by_importance(density, 2)


@known
def table_lookup():
    probabilities = torch.tensor([0.1, 0.5, 0.15, 0.25], dtype=torch.float64)

    def density(q):
        return torch.where((q >= 0) & (q < 4), probabilities.log()[q[0].floor().long()], -INF).sum()

    return Known(
        Density(density, [1.5]), probabilities, lambda q: (q.floor() == torch.arange(4)) * 1.0
    )


@known
def change_point():
    times = torch.linspace(-2, 2, 12, dtype=torch.float64)
    y = torch.where(times > 0.4, 1.0, -0.5) + 0.8 * randn(12, seed=7)

    def density(q):
        return normal(y - torch.where(times > q[..., :1], q[..., 1:2], q[..., 2:])) + normal(q)

    return by_importance(density, 3)


@known
def sign_network():
    return _network(Sign)


@known
def repeated_condition():
    def density(q):
        a, b = q.unbind(-1)
        steps = (
            5.0 * (a > 0.3)
            + 4.0 * (a <= 0.3)
            - 6.0 * (2 * a > 0.6)
            + 6.5 * (a.exp() > math.exp(0.3))
        )
        return normal(q) + steps + 0.7 * (b.relu() > 0) * a

    return by_importance(density, 2, 1.5)


@known
def kinks_jumps_and_walls():
    def density(q):
        a, b, c = q.unbind(-1)
        smooth = normal(q) - (a - b).abs() + torch.where(c > a.relu(), (c - a.relu()).sqrt(), -0.5)
        return smooth.masked_fill((a + c < -1) | (b * b + c * c > 4), -INF)

    return by_importance(density, 3, 1.2)


@known
def flat_with_wavy_jump():
    def density(q):
        return dist.Uniform(0.0, 4.0).log_prob(q).sum() + 1.0 * (torch.sin(9 * q[0]) > 0.8)

    grid = (torch.arange(400_000, dtype=torch.float64)[:, None] + 0.5) / 100_000

    def statistic(q):
        return torch.cat([moments(q), (torch.sin(9 * q) > 0.8).double()], -1)

    values = statistic(grid)
    return Known(Density(density, [1.0]), weighted(values[:, 2], values)[0], statistic)
