"""Unlike models for simulation-based calibration. Each draws from its own prior and likelihood."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch import distributions as dist
from torch.distributions import constraints

NORMAL = dist.Normal(0.0, 1.0)
X = torch.linspace(-2, 2, 10).double()


class Model(nn.Module):
    """The first of `priors` is the parameter whose ranks are drawn."""

    priors: ClassVar[dict[str, dist.Distribution]]
    options: ClassVar[dict[str, Any]] = {}

    def __init__(self) -> None:
        super().__init__()
        for name, prior in self.priors.items():
            self.register_parameter(name, nn.Parameter(prior.sample().double()))

    def observations(self) -> dist.Distribution:
        raise NotImplementedError

    def quantity(self) -> Tensor:
        return self.get_parameter(next(iter(self.priors))).flatten()[0] * 1

    def forward(self, y: Tensor) -> Tensor:
        priors = (p.log_prob(self.get_parameter(name)).sum() for name, p in self.priors.items())
        return sum(priors) + self.observations().log_prob(y).sum()


class Hierarchy(Model):
    priors: ClassVar = {"scale": dist.HalfNormal(1.0), "mean": NORMAL, "z": NORMAL.expand([6])}

    def observations(self) -> dist.Distribution:
        return dist.Normal(self.mean + self.scale * self.z, 0.7)


class Mixture(Model):
    priors: ClassVar = {
        "share": dist.Beta(2.0, 2.0),
        "means": dist.Normal(torch.tensor([-2.0, 2.0]), 0.5),
    }

    def observations(self) -> dist.Distribution:
        shares = dist.Categorical(torch.stack([self.share, 1 - self.share]))
        return dist.MixtureSameFamily(shares, dist.Normal(self.means, 1.0)).expand([15])


class Simplex(Model):
    priors: ClassVar = {"shares": dist.Dirichlet(torch.tensor([1.5, 1.5, 3.0]))}

    def observations(self) -> dist.Distribution:
        return dist.Normal(self.shares, 0.4)


class Correlation(Model):
    priors: ClassVar = {"factor": dist.LKJCholesky(3, 2.0)}

    def observations(self) -> dist.Distribution:
        return dist.MultivariateNormal(torch.zeros(6, 3).double(), scale_tril=self.factor)

    def quantity(self) -> Tensor:
        return self.factor[1] @ self.factor[2]


class Scale(Model):
    priors: ClassVar = {"rate": dist.Gamma(0.5, 1.0)}

    def observations(self) -> dist.Distribution:
        return dist.Poisson(self.rate.expand(3))


class TimeSeries(Model):
    priors: ClassVar = {"memory": dist.Uniform(-0.9, 0.9), "shocks": NORMAL.expand([12])}
    options: ClassVar = {"constraints": {"memory": constraints.interval(-0.9, 0.9)}}

    def observations(self) -> dist.Distribution:
        states = [self.shocks[0]]
        for shock in self.shocks[1:]:
            states.append(self.memory * states[-1] + shock)
        return dist.Normal(torch.stack(states), 0.5)


class Equation(Model):
    """Logistic growth, by Euler's method."""

    priors: ClassVar = {"log_rate": dist.Normal(0.0, 0.4), "logit_start": dist.Normal(-2.0, 0.5)}

    def observations(self) -> dist.Distribution:
        sizes = [self.logit_start.sigmoid()]
        for _ in range(15):
            sizes.append(sizes[-1] + 0.25 * self.log_rate.exp() * sizes[-1] * (1 - sizes[-1]))
        return dist.Normal(torch.stack(sizes[::3]), 0.1)


class Network(Model):
    priors: ClassVar = {"weights": NORMAL.expand([3, 3])}

    def observations(self) -> dist.Distribution:
        slopes, offsets, heights = self.weights
        return dist.Normal((X[:, None] * slopes + offsets).relu() @ heights, 0.5)

    def quantity(self) -> Tensor:
        return self.observations().mean[-1]


class Jump(Model):
    priors: ClassVar = {"when": NORMAL, "levels": NORMAL.expand([2])}

    def observations(self) -> dist.Distribution:
        return dist.Normal(torch.where(self.when < X, self.levels[1], self.levels[0]), 1.0)


class Wall(Model):
    priors: ClassVar = {"slope": dist.Exponential(1.0), "angle": dist.VonMises(math.pi / 2, 1.0)}

    def observations(self) -> dist.Distribution:
        return dist.Normal(self.slope * (X + self.angle).sin(), 1.0)


MODELS: dict[str, tuple[type[Model], dict[str, Any]]] = {
    "hierarchy": (Hierarchy, {}),
    "mixture": (Mixture, {}),
    "simplex": (Simplex, {}),
    "correlation": (Correlation, {}),
    "singular scale": (Scale, {}),
    "time series": (TimeSeries, {}),
    "differential equation": (Equation, {}),
    **{
        f"network, {name}": (Network, {"integrator": name})
        for name in ("rk32", "rkn43", "leapfrog")
    },
    "jump": (Jump, {}),
    "wall and angle": (Wall, {}),
}
