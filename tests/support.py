"""Helpers shared by the tests."""

import contextlib
import math
import os
import warnings
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch import nn

import torch_grhmc as grhmc

# Several hundred comparisons are made in all, so each has a false alarm rate of about 1e-5.
STANDARD_ERRORS = 4.5
# Without a floor, a chain that mixed worse would have larger errors, and so pass more easily.
LEAST_ESS = 20


class Density(nn.Module):
    """`function(q, *args)` of one parameter `q`, which starts at `start` (or that many zeros)."""

    def __init__(self, function, start):
        super().__init__()
        self.function = function
        values = torch.zeros(start) if isinstance(start, int) else start
        self.q = nn.Parameter(torch.as_tensor(values, dtype=torch.float64).clone())

    def forward(self, *args):
        return self.function(self.q, *args)


class Independent(nn.ModuleDict):
    """Several densities side by side, which then share one compiled step and one run."""

    def forward(self):
        return sum(part() for part in self.values())


def slow(*values):
    """A case that is left to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def generator(seed):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64)


def seeded(build, seed=0):
    """`build()` with the global generator seeded, and then put back."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return build()


OF_A_NEW_TORCH = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="it reads torch's own tables, or fakes a device"
)


@contextlib.contextmanager
def silence():
    """Any warning about sampling, but for slow convergence, is a failure."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", grhmc.SamplingWarning)
        warnings.filterwarnings("ignore", "The chain has not converged")
        yield


def mean_and_error(draws):
    """The mean of (chains, draws, ...) and its standard error, the larger of two estimates."""
    flat = draws.double().reshape(*draws.shape[:2], -1)
    within = torch.tensor(grhmc.summarize({"x": flat})["mcse_mean"].to_numpy()).nan_to_num()
    between = flat.mean(1).std(0) / math.sqrt(len(flat))
    error = torch.maximum(within, between)
    ess = (flat.var((0, 1)) / error.square())[error > 0]
    assert not (ess < LEAST_ESS).any(), f"The draws mix too slowly to be judged: {ess=}"
    return flat.mean((0, 1)), error


def assert_means(draws, expected, expected_error=0.0):
    mean, error = mean_and_error(draws)
    expected = torch.as_tensor(expected, dtype=torch.float64).flatten()
    scores = (mean - expected) / (error.square() + torch.as_tensor(expected_error) ** 2).sqrt()
    assert (scores.abs() < STANDARD_ERRORS).all(), f"{mean=} {expected=} {scores=}"
    return scores


def data_path(name):
    folder = os.environ.get("GRHMC_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"set GRHMC_DATA to a folder that holds {name}")
    return Path(folder) / name


def read_data(name):
    table = pd.read_csv(data_path(name))
    return table.iloc[:, :-1], table.iloc[:, -1]


def max_model(q, c=1.0):
    return -(q[0] ** 2 + (q[1] - (c * q[0]).relu()) ** 2) / 2


def circle_density(q):
    radius = q.square().sum(-1)
    return torch.where(radius < 1, -radius / 2, -radius / 8 - math.log(4) - 3 / 8)


def assert_engines_agree(module, *args, **options):
    """A short untuned run gives the same draws compiled as uncompiled."""
    options = {"warmup": 0, "draws": 3, "chains": 2, "seed": 0, "spacing": 0.02} | options
    compiled, eager = (grhmc.sample(module, *args, compile=c, **options) for c in (True, False))
    assert compiled.stats.compiled
    assert not eager.stats.compiled
    for name in eager:
        assert not torch.equal(eager[name][:, 0], eager[name][:, -1])
        torch.testing.assert_close(compiled[name], eager[name], rtol=1e-6, atol=1e-6)
    return compiled
