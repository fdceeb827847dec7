"""The README's figure: a network's doubt grows in a gap of the data, and beyond them."""

import torch
from matplotlib import pyplot
from torch import nn

import nn_models

generator = torch.Generator().manual_seed(0)
x = torch.cat([torch.linspace(-3, -0.8, 30), torch.linspace(1, 3, 30)])[:, None]
y = (1.5 * x[:, 0]).sin() + 0.15 * torch.randn(60, generator=generator)

net = nn.Sequential(nn.Linear(1, 20), nn.ReLU(), nn.Linear(20, 1))
fit = nn_models.fit(net, x, y, seed=0)
print(fit)

grid = torch.linspace(-4.2, 4.2, 200)
prediction = fit.predict(grid[:, None])
figure, axes = pyplot.subplots(figsize=(8, 3), layout="constrained")
for level in (0.9, 0.5):
    band = prediction.interval(level)
    axes.fill_between(
        grid, *band, color="C0", alpha=1.1 - level, lw=0, label=f"{level:.0%} interval"
    )
axes.plot(grid, prediction.mean, color="C0", label="mean")
axes.plot(x, y, ".", color="0.2", label="data")
axes.set(xlabel="x", ylabel="y", xlim=(-4.2, 4.2))
axes.legend(loc="upper right", ncols=2)
figure.savefig("bands.png", dpi=110)
