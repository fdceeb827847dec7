"""The networks and the data of `benchmarks.images`."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from examples.fashion_mnist import FOLDER, read

__all__ = ["EPOCHS", "FOLDER", "Task", "build", "task_for"]

# Of each member of the ensemble.
EPOCHS = {"perceptron": 15, "convolutions": 5, "LayerNorm": 15, "BatchNorm": 15, "transformer": 5}
_TOKENS, _LENGTH, _WIDTH, _SEQUENCES = 12, 8, 24, 20_000


class Task(NamedTuple):
    x: Tensor
    y: Tensor
    x_test: Tensor
    y_test: Tensor


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.tokens, self.places = nn.Embedding(_TOKENS, _WIDTH), nn.Embedding(_LENGTH, _WIDTH)
        self.layer = nn.TransformerEncoderLayer(_WIDTH, 2, 2 * _WIDTH, 0.0, batch_first=True)
        self.head = nn.Linear(_WIDTH, 3)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.layer(self.tokens(tokens) + self.places.weight).mean(1))


def build(name: str) -> nn.Module:
    if name == "transformer":
        return Transformer()
    if name == "convolutions":
        front = nn.Conv2d(1, 8, 3, 2, 1), nn.ReLU(), nn.Conv2d(8, 16, 3, 2, 1), nn.ReLU()
        return nn.Sequential(*front, nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
    norm = {"LayerNorm": [nn.LayerNorm(128)], "BatchNorm": [nn.BatchNorm1d(128)]}.get(name, [])
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 128), *norm, nn.ReLU(), nn.Linear(128, 10))


def task_for(name: str, folder: Path) -> Task:
    """A sequence's class is drawn with logits that count the repeats of its first token, and say
    whether its last is above its second."""
    if name != "transformer":
        return Task(*read(folder, "train"), *read(folder, "t10k"))
    random = torch.Generator().manual_seed(0)
    x = torch.randint(_TOKENS, (_SEQUENCES + 10_000, _LENGTH), generator=random)
    repeats, rises = (x[:, 1:] == x[:, :1]).sum(1), x[:, -1] > x[:, 1]
    logits = torch.stack([3.0 * repeats, 3.0 * rises, torch.ones(len(x))], 1)
    y = torch.multinomial(logits.softmax(1), 1, generator=random)[:, 0]
    return Task(x[:_SEQUENCES], y[:_SEQUENCES], x[_SEQUENCES:], y[_SEQUENCES:])
