"""The held-out prediction tasks: data and a network."""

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


def _table(folder: Path, name: str, *hidden: int) -> Task:
    x, y = read(folder, f"{name}_train")
    return Task(lambda: perceptron(x.shape[1], *hidden, 1), x, y, *read(folder, f"{name}_test"))


TASKS: dict[str, Callable[[Path], Task]] = {
    "yacht": lambda folder: _table(folder, "yacht", 50),
    "concrete": lambda folder: _table(folder, "concrete", 50),
    "airfoil": lambda folder: _table(folder, "airfoil", 16, 16),
    "wine_red": lambda folder: _table(folder, "wine_red", 16, 16),
    "kin8nm": lambda folder: _table(folder, "kin8nm", 50),
}
