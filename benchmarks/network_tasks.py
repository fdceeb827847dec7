"""The held-out prediction tasks: data, a network, and a likelihood."""

import dataclasses
import itertools
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor, nn


@dataclasses.dataclass
class Task:
    build: Callable[[], nn.Module]
    likelihood: str
    x: Tensor
    y: Tensor
    x_test: Tensor
    y_test: Tensor


def perceptron(*widths: int) -> nn.Sequential:
    layers = [m for a, b in itertools.pairwise(widths) for m in (nn.Linear(a, b), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def read(folder: Path, name: str) -> tuple[Tensor, Tensor]:
    table = torch.tensor(pd.read_csv(folder / f"{name}.csv").to_numpy())
    return table[:, :-1], table[:, -1]


def _table(folder: Path, name: str, *hidden: int, likelihood: str = "gaussian") -> Task:
    x, y = read(folder, f"{name}_train")
    widths = x.shape[1], *hidden, 1 + (likelihood == "heteroscedastic")
    return Task(lambda: perceptron(*widths), likelihood, x, y, *read(folder, f"{name}_test"))


def _simulated() -> Task:
    """Noise of 0.3, and float32 inputs on scales from 0.01 to 1,000."""
    u = torch.randn(2600, 5, generator=torch.Generator().manual_seed(0))
    y = 10 + 2 * u[:, 0].sin() + u[:, 1].abs() + 0.5 * u[:, 2] * u[:, 0].tanh() + 0.3 * u[:, 4]
    x = u[:, :4] * torch.tensor([1000, 0.01, 1, 30]) + torch.tensor([5000, 0, -3, 100])
    return Task(lambda: perceptron(4, 20, 20, 1), "gaussian", x[:600], y[:600], x[600:], y[600:])


def _digits() -> Task:
    from sklearn.datasets import load_digits  # noqa: PLC0415

    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    x, y = images[order].reshape(-1, 1, 8, 8) / 16, labels[order]

    def build() -> nn.Module:
        layers = nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()
        return nn.Sequential(*layers, nn.Linear(128, 10))

    return Task(build, "categorical", x[:1400], y[:1400], x[1400:], y[1400:])


TASKS: dict[str, Callable[[Path], Task]] = {
    "yacht": lambda folder: _table(folder, "yacht", 50),
    "concrete": lambda folder: _table(folder, "concrete", 50),
    "airfoil": lambda folder: _table(folder, "airfoil", 16, 16),
    "airfoil_heteroscedastic": lambda folder: _table(
        folder, "airfoil", 16, 16, likelihood="heteroscedastic"
    ),
    "wine_red": lambda folder: _table(folder, "wine_red", 16, 16),
    "kin8nm": lambda folder: _table(folder, "kin8nm", 50),
    "simulated": lambda folder: _simulated(),
    "digits": lambda folder: _digits(),
}
