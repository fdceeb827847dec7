"""The models and the rows behind `fixtures/v3`."""

import numpy as np
import pandas as pd
import torch
from support import generator, randn, seeded
from torch import nn

X = randn(96, 2, seed=0).float()
Y = X[:, 0].abs() + 0.2 * randn(96, seed=1).float()
STEPS = 120
STOPS = (10, 35, 70)  # in the descent, the tuning and the sampling
IN_BATCHES = {"minibatch": 24, "epochs": 60, "draws": 8, "seed": 0}
EXACT = {"chains": 2, "warmup": 20, "seed": 0}


def network(norm=False):
    def build():
        middle = [nn.BatchNorm1d(3)] if norm else []
        return nn.Sequential(nn.Linear(2, 3), *middle, nn.ReLU(), nn.Linear(3, 1))

    return seeded(build)


def train(model, sampler, last):
    for step in range(sampler.steps_taken, last):
        rows = torch.randperm(96, generator=generator(step))[:24]
        sampler.zero_grad()
        (model(X[rows])[:, 0] - Y[rows]).square().mean().backward()
        sampler.step()
    return sampler


def table():
    """With text, gaps and dates."""
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(96), "D")
    x = pd.DataFrame({"a": X[:, 0].double(), "kind": ["u", "v", "w"] * 32, "day": days})
    x.loc[::10, "a"] = np.nan
    return x, pd.Series(Y.double() + torch.tensor([0.0, 1.0, 2.0] * 32), name="y")
