"""Every fault gets an error that names its cause, and every doubtful run a warning."""

import itertools
import math
import random

import pytest
import torch
from support import Density, max_model, randn
from torch import distributions as dist
from torch import nn

import torch_grhmc as grhmc
from torch_grhmc._options import Options
from torch_grhmc._run.driver import Driver
from torch_grhmc._tuning.checks import check_proper

INF = math.inf


def branch(q):
    if q[0] > 0:
        return -q.square().sum()
    return -q.abs().sum()


def prior(q):
    return -q.square().sum()


CALLS = itertools.count()
FAULTS = {
    "vector": (lambda q: -q.square(), r"shape \(2,\).*\.sum\(\)"),
    "not a tensor": (lambda q: 1.0, "not float"),
    "if": (branch, r"test_bad_input.py, line \d+ \(`if q\[0\] > 0:`\).*torch.where"),
    "item": (lambda q: prior(q) * q[0].item(), r"line \d+.*torch.where"),
    "math": (lambda q: prior(q) + math.sin(q[0]), "read into Python"),
    "numpy": (lambda q: prior(q) + q.detach().numpy().sum(), "NumPy"),
    "list": (lambda q: prior(torch.tensor([q[0], q[1]])), "torch.stack"),
    "dropout": (lambda q: prior(nn.functional.dropout(q)), r"random.*\.eval\(\)"),
    "python random": (lambda q: prior(q) + random.random(), "not a fixed function"),
    "state": (lambda q: prior(q) + next(CALLS), "not a fixed function"),
    "exception": (lambda q: q @ torch.ones(5), "could not be traced at test_bad_input.py"),
    "indices": (lambda q: prior(q) + q.sort().indices[0], "indices of `sort`"),
    "integer cast": (lambda q: prior(q) + q.long().sum(), r"line \d+.*torch.floor"),
    "boolean index": (lambda q: prior(q[q > 0]), r"torch.where\(mask"),
    "equal to the maximum": (lambda q: prior(q) + (q == q.max())[0], "tested for equality"),
    "no class": (lambda q: prior(torch.linalg.qr(q.diag() + 1).R), "not known to be continuous"),
    "no finite start": (lambda q: (-1 - q.square()).log().sum(), "No starting point"),
    "empty support": (
        lambda q: torch.where((q[0] > 1) & (q[0] < 0), prior(q), -INF),
        r"no interior.*line \d+",
    ),
    "a line as support": (
        lambda q: torch.where((q[0] >= q[1]) & (q[0] <= q[1]), prior(q), -INF),
        "no interior",
    ),
    "free simplex": (lambda q: dist.Dirichlet(torch.ones(2)).log_prob(q + 0), "no interior"),
    "sliver": (
        lambda q: torch.where((q[0] - q[1] ** 2).abs() < 1e-7, prior(q), -INF),
        "collides without end|no interior",
    ),
    "staircase": (lambda q: prior(q) + 1e-3 * (1e9 * q[0]).floor().cos(), "collides without end"),
    "singular wall": (
        lambda q: dist.Beta(0.5, 0.5).log_prob(q + 0).sum(),
        "without bound.*logarithm",
    ),
    "undeclared edge": (lambda q: prior(q) + (1 - q[0]).sqrt(), "stops being finite.*torch.where"),
    "sign by division": (lambda q: prior(q) + q[0] / q[0].abs(), r"divisor.*line \d+.*torch.sign"),
    "pole": (lambda q: prior(q) + (1 / q[0]).atan(), "divisor passes through zero"),
    "flat": (lambda q: -(q[0] ** 2) + 0 * q[1], "improper"),
    "linear": (lambda q: q.sum(), "improper"),
    "a loss": (lambda q: q.square().sum(), "improper"),
    "ridge": (lambda q: -((q[0] + q[1]) ** 2), "improper"),
    "separation": (lambda q: nn.functional.logsigmoid(q).sum(), "improper"),
    "half line": (lambda q: torch.where((q > 0).all(), 0.0, -INF), "improper"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_of_the_target(fault):
    density, message = FAULTS[fault]
    module = Density(density, 2)
    with pytest.raises(grhmc.TargetError, match=message):
        grhmc.sample(module, seed=0)
    assert module.q.tolist() == [0, 0]


def test_nan_in_the_data_is_located():
    y = torch.tensor([1.0, math.nan])
    with pytest.raises(grhmc.TargetError, match=r"args\[0\]\['y'\] is NaN at index \[1\]"):
        grhmc.sample(Density(lambda q, data: prior(q - data["y"]), 2), {"y": y})


def test_nothing_to_sample():
    with pytest.raises(grhmc.TargetError, match="nothing to sample"):
        grhmc.sample(Density(prior, 2).requires_grad_(False))


def test_unused_parameter():
    module = Density(prior, 2)
    module.spare = nn.Parameter(torch.zeros(1))
    with pytest.raises(grhmc.TargetError, match="'spare', so it is improper"):
        grhmc.sample(module)


def test_a_chain_on_a_wall_does_not_make_the_density_improper():
    module = Density(lambda q: torch.where(q[0] > 0, prior(q), -INF), [1.0, 1.0])
    driver = Driver(module, (), Options(seed=0, chains=2, warmup=50))
    while not driver.warmed_up:
        driver.warm_up_a_little()
    s = driver.process.chains
    s.center = s.position = 0.0
    assert driver.target.log_density(driver.process.parameters()[0]) == -INF
    check_proper(driver.process)


def test_a_given_start_beyond_a_wall():
    with pytest.raises(grhmc.TargetError, match="not finite at the starting point"):
        grhmc.sample(
            Density(lambda q: dist.Exponential(1.0).log_prob(q).sum(), [-1.0]), init="current"
        )


def test_draws_that_would_not_fit():
    with pytest.raises(grhmc.TargetError, match="GB, more than fits in memory"):
        grhmc.sample(Density(prior, 1000), draws=10**10)


def test_a_trajectory_cannot_hang_at_a_kink():
    with pytest.raises(grhmc.TargetError, match="collides without end"):
        grhmc.trajectory(Density(lambda q: -q.abs().sum(), 1), momentum={}, duration=1.0)


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0},
        {"chains": 1.5},
        {"metric": "diag"},
        {"tolerance": -1},
        {"init": {"p": 0}},
        {"init": {"q": [1, 2, 3]}},
        {"dtype": torch.float16},
        {"device": "cuda:99"},
        {"spacing": math.nan},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        grhmc.sample(Density(max_model, 2), **options)


def test_a_misspelt_option():
    with pytest.raises(TypeError, match="Did you mean 'chains'"):
        grhmc.sample(Density(max_model, 2), chain=2)


def warnings_of(module, **options):
    with pytest.warns(grhmc.SamplingWarning) as caught:
        grhmc.sample(module, seed=0, **options)
    return " ".join(str(warning.message) for warning in caught)


def test_separate_modes_and_a_stuck_chain_warn():
    module = Density(lambda q: torch.logaddexp(prior(q), prior(q - 40) - 60), 1)
    text = warnings_of(module, init={"q": [[0.0], [0.0], [0.0], [40.0]]}, chains=4, warmup=0)
    assert "R-hat" in text
    assert "Chains [3] are stuck" in text


def test_a_short_run_warns():
    assert "effective sample size" in warnings_of(Density(max_model, 2), draws=10, chains=2)


def test_a_broken_energy_budget_warns():
    assert "energy drifts" in warnings_of(
        Density(prior, randn(50, seed=0)), integrator="rk32", tolerance=0.1
    )


def test_a_loop_warns_of_drift_once():
    sampler = grhmc.GRHMC(
        Density(prior, randn(50, seed=0)), integrator="rk32", tolerance=0.1, seed=0
    )
    with pytest.warns(grhmc.SamplingWarning, match="energy drifts") as caught:
        for _ in range(1000):
            sampler.step()
    assert len(caught) == 1


def test_float32_rounding_warns():
    module = Density(lambda q: prior(q) - 1e7, 2)
    assert "float64" in warnings_of(module, dtype=torch.float32)
