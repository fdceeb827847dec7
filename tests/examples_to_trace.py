"""Operations and modules that several tests trace."""

import math

import torch
from support import generator, randn
from torch import nn
from torch.nn import functional as F

from torch_grhmc._graph.nodes import run
from torch_grhmc._regions.frozen import Frozen
from torch_grhmc._regions.target import trace


def assign(x):
    y = x + 0
    y[y > 0.2] = -1.0
    y[0] += y[2]
    y[1:].mul_(2).relu_()
    return y


KINKS = {
    "relu": F.relu,
    "relu_": lambda x: (x * 1).relu_(),
    "leaky_relu": lambda x: F.leaky_relu(x, 0.2),
    "prelu": lambda x: F.prelu(x, x[:1]),
    "relu6": lambda x: F.relu6(7 * x),
    "hardtanh": F.hardtanh,
    "clamp": lambda x: x.clamp(-0.3, 0.4),
    "clamp_tensor": lambda x: x.clamp(max=x.roll(1) + 0.1),
    "clamp_max": lambda x: x.clamp_max(0.3),
    "abs": torch.abs,
    "maximum": lambda x: torch.maximum(x, 0.3 - x.roll(1)),
    "minimum": lambda x: torch.min(x, 0.3 - x.roll(1)),
    "l1_loss": lambda x: F.l1_loss(x, torch.ones(4), reduction="none"),
    "softshrink": F.softshrink,
}
JUMPS = {
    "where": lambda x: torch.where(x > 0.1, x.sin(), x * x),
    "masks": lambda x: x * ((x < 0.7) & ~(x <= -0.2) | (x.roll(1) >= 0.9)),
    "masked_fill": lambda x: x.masked_fill(x > x.roll(1) + 0.1, 0.5),
    "assignment": assign,
    "sign": lambda x: x + x.sign(),
    "heaviside": lambda x: x * torch.heaviside(x.detach(), torch.zeros_like(x)),
    "threshold": lambda x: F.threshold(x, 0.1, 2.0),
    "hardshrink": F.hardshrink,
    "floor": lambda x: x + (2 * x).floor(),
    "ceil": lambda x: x * (x + 0.1).ceil(),
    "round": lambda x: x + x.round(decimals=1),
    "trunc": lambda x: x.trunc() + x.frac() ** 2,
    "remainder": lambda x: x % 0.77 + torch.fmod(x, 0.33),
    "copysign": lambda x: torch.copysign(x, x.roll(1) + 0.1),
    "atan2": lambda x: torch.atan2(x + 0.01, x.roll(1) + 0.13),
    "bucketize": lambda x: x * torch.bucketize(x, torch.tensor([-0.45, 0.25]).double()),
}
MIXING = randn(4, 4, seed=0)
SMOOTH = {"mix": lambda x: x @ MIXING + 0.05, "tanh": torch.tanh}
OPERATIONS = KINKS | JUMPS | SMOOTH


def assert_frozen_matches(module, *args):
    """In its own region the frozen density is the module's, and its rates are its margins'."""
    target = trace(module, args)
    model, point = Frozen(target, absorb=False), target.position
    natural, bits = run(model.locate, [point])
    value, gradient = run(model.gradient, [point, bits])
    expected = module(*args)
    sampled = [p for p in module.parameters() if p.requires_grad]
    slopes = torch.cat([g.reshape(-1) for g in torch.autograd.grad(expected, sampled)])
    precision = 1e-4 if expected.dtype == torch.float32 else 1e-9
    for found, wanted in ((natural, expected), (value, expected), (gradient, slopes)):
        torch.testing.assert_close(found, wanted.double(), rtol=precision, atol=precision)
    velocity = randn(len(point), seed=9)
    margins, rates = run(model.margins, [point, velocity, bits])
    ahead, behind = (
        run(model.margins, [point + e * velocity, velocity, bits])[0] for e in (1e-6, -1e-6)
    )
    assert (margins >= 0).all()
    differences = torch.where(margins < math.inf, (ahead - behind) / 2e-6, 0.0)
    torch.testing.assert_close(rates, differences, rtol=1e-4, atol=1e-5)


class Awkward(nn.Module):
    """Tied and frozen weights, a reused in-place activation, nested and integer arguments."""

    def __init__(self):
        super().__init__()
        self.embed, self.first, self.second = nn.Embedding(5, 3), nn.Linear(3, 3), nn.Linear(3, 3)
        self.second.weight = self.first.weight
        self.embed.requires_grad_(False)
        self.act, self.norm, self.drop = nn.ReLU(inplace=True), nn.BatchNorm1d(3), nn.Dropout()

    def forward(self, batch, repeats):
        hidden = self.embed(batch["ids"]) + torch.eye(4, 3)
        for layer in (self.first, self.second)[:repeats]:
            hidden = self.act(self.drop(self.norm(layer(hidden))))
        return -(hidden.sum(1).float() - batch["y"][0]).abs().sum()


AWKWARD_ARGS = {"ids": torch.tensor([0, 4, 2, 2]), "y": [torch.arange(4.0)]}, 2


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = nn.Sequential(nn.LayerNorm(4), nn.Linear(4, 4), nn.GELU(), nn.BatchNorm1d(4))

    def forward(self, x):
        return (x + self.inner(x)).relu_()


class Last(nn.Module):
    def forward(self, x):
        return (x[0] if isinstance(x, tuple) else x)[:, -1]


IMAGES, SEQUENCES = randn(6, 2, 6, 6, seed=0), randn(6, 3, 4, seed=0)
TOKENS = torch.randint(7, (6, 3), generator=generator(0))
ARCHITECTURES = {
    "convolution": (
        IMAGES,
        lambda: [
            nn.Conv2d(2, 2, 3, padding=1),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Conv2d(2, 4, 2, groups=2),
            nn.AvgPool2d(2),
            nn.Flatten(),
        ],
    ),
    "strided": (
        IMAGES,
        lambda: [
            nn.Conv2d(2, 4, 2, stride=2, dilation=2),
            nn.BatchNorm2d(4),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
        ],
    ),
    "conv1d": (
        SEQUENCES,
        lambda: [nn.Conv1d(3, 2, 3, padding="same"), nn.ReLU(), nn.MaxPool1d(2), nn.Flatten()],
    ),
    "residual": (SEQUENCES[:, 0], lambda: [nn.Linear(4, 4), Residual(), nn.Dropout()]),
    "embedding": (TOKENS, lambda: [nn.Embedding(7, 4), nn.Tanh(), Last()]),
    "lstm": (SEQUENCES, lambda: [nn.LSTM(4, 4, batch_first=True), Last()]),
    "gru": (SEQUENCES, lambda: [nn.GRU(4, 2, batch_first=True, bidirectional=True), Last()]),
    "transformer": (
        SEQUENCES,
        lambda: [nn.TransformerEncoderLayer(4, 2, 5, batch_first=True), Last()],
    ),
}


class Squares(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x):
        return -(self.net(x) - 1).square().sum() - sum(p.square().sum() for p in self.parameters())
