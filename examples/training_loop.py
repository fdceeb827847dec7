"""An Adam script turned into a sampling script. The two loops differ in three lines."""

import torch
from torch import nn

import torch_grhmc as grhmc


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 8), nn.ReLU(), nn.Linear(8, 1))

    def forward(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """The log posterior: minus the summed loss, minus the weight decay."""
        fit = torch.distributions.Normal(self.net(x), 0.2).log_prob(y).sum()
        return fit - sum(p.square().sum() for p in self.parameters()) / 2


torch.manual_seed(0)
x = torch.linspace(-2, 2, 40)[:, None]
y = x.abs() + 0.2 * torch.randn_like(x)
x_new = torch.tensor([[1.0], [4.0]])
model = Model()

optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
for _ in range(500):
    optimizer.zero_grad()
    (-model(x, y)).backward()
    optimizer.step()
print("Adam:     ", model.net(x_new).detach().flatten())

sampler = grhmc.GRHMC(model, x, y, seed=0)
sampler.warmup()
predictions = []
for _ in range(500):
    sampler.step()  # the module now holds a draw, so any evaluation code runs unchanged
    predictions.append(model.net(x_new).detach().flatten())
spread, mean = torch.std_mean(torch.stack(predictions), 0)
print("posterior:", mean, "+-", spread)
