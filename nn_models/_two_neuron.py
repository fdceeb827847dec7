"""The network of Tran and Kleppe (2025), section 6.2."""

import math

import torch
from torch import Tensor, nn
from torch.distributions import Normal


class TwoNeuron(nn.Module):
    """y ~ N(alpha + sum_k w_k relu(delta_k + x . beta_k), sigma^2), with gamma = log sigma^2.

    sigma ~ Exponential(1); alpha, log w, delta and beta are standard normal. It is built holding
    the values from which `simulate` draws. Swapping the neurons gives a second, equal mode.
    """

    def __init__(self) -> None:
        super().__init__()

        def parameter(values: object) -> nn.Parameter:
            return nn.Parameter(torch.tensor(values, dtype=torch.float64))

        self.gamma = parameter(2 * math.log(0.1))
        self.alpha = parameter(0.0)
        self.log_w = parameter([0.0, 0.0])
        self.delta = parameter([0.5, -0.5])
        self.beta = parameter([[1.0, 0.0], [-0.1, 1.0]])

    def mean(self, x: Tensor) -> Tensor:
        return self.alpha + torch.relu(x @ self.beta.T + self.delta) @ self.log_w.exp()

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        sigma = (self.gamma / 2).exp()
        squares = sum(p.square().sum() for p in (self.alpha, self.log_w, self.delta, self.beta))
        return Normal(self.mean(x), sigma).log_prob(y).sum() - squares / 2 - sigma + self.gamma / 2  # type: ignore[no-any-return]


def simulate(rows: int = 100, seed: int = 0) -> tuple[Tensor, Tensor]:
    """(x, y) from the two-neuron model, with standard normal x and sigma = 0.1."""
    noise = torch.randn(rows, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    x = noise[:, :2].clone()
    return x, TwoNeuron().mean(x).detach() + 0.1 * noise[:, 2]
