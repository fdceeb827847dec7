"""A change point: a jump for each row, a wall for the noise scale, and a kink in the prior."""

import torch
from torch import distributions as dist
from torch import nn

import torch_grhmc as grhmc


class ChangePoint(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.when = nn.Parameter(torch.tensor(0.5))
        self.levels = nn.Parameter(torch.zeros(2))
        self.sigma = nn.Parameter(torch.tensor(1.0))

    def forward(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        mean = torch.where(t < self.when, self.levels[0], self.levels[1])
        return (
            dist.Normal(mean, self.sigma).log_prob(y).sum()
            + dist.Uniform(0.0, 1.0).log_prob(self.when)
            + dist.Laplace(0.0, 2.0).log_prob(self.levels).sum()
            + dist.Exponential(1.0).log_prob(self.sigma)
        )


torch.manual_seed(0)
t = torch.linspace(0, 1, 50)
y = torch.where(t < 0.3, 1.0, -0.5) + 0.7 * torch.randn(50)

print(grhmc.explain(ChangePoint(), t, y), end="\n\n")
print(grhmc.sample(ChangePoint(), t, y, seed=0).summary().round(3).to_string())
