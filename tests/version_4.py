"""The models and the rows behind `fixtures/v4`."""

import torch
from support import generator, randn, seeded
from torch import nn
from version_3 import X, Y, table

__all__ = ["X", "Y", "table"]

CLASSES = (X[:, 0] + randn(96, seed=2) > 0).long() + (X[:, 1] > 0.5)
WIDE_X = randn(96, 260, seed=3).float()  # wide enough for the leading directions
STEPS = 200
STOPS = (30, 120, 170)  # in the descent, the tuning and the sampling
IN_BATCHES = {"minibatch": 24, "epochs": 100, "draws": 8, "seed": 0}
EXACT = {"chains": 2, "warmup": 20, "seed": 0}
# Each loop's metric, and the steps at which its state was stored.
LOOPS = {"kronecker": STOPS, "auto": STOPS[2:], "diagonal": STOPS[2:], "wide": STOPS[2:]}


def network(outputs=1, norm=False):
    def build():
        middle = [nn.BatchNorm1d(3)] if norm else []
        return nn.Sequential(nn.Linear(2, 3), *middle, nn.ReLU(), nn.Linear(3, outputs))

    return seeded(build)


def loop_model(name):
    return seeded(lambda: nn.Linear(260, 1)) if name == "wide" else network(norm=True)


def train(model, sampler, last):
    x = WIDE_X if isinstance(model, nn.Linear) else X
    for step in range(sampler.steps_taken, last):
        rows = torch.randperm(96, generator=generator(step))[:24]
        sampler.zero_grad()
        (model(x[rows])[:, 0] - Y[rows]).square().mean().backward()
        sampler.step()
    return sampler
