"""The leapfrog integrator, its temperatures, and what "auto" chooses."""

import dataclasses

import pytest
import torch
from known_targets import FIVE_ROWS, TARGETS, Network, flat, normal
from support import (
    STANDARD_ERRORS,
    Density,
    assert_engines_agree,
    assert_means,
    mean_and_error,
    randn,
    seeded,
    slow,
)
from torch import nn

import nn_models
import timeseries
import torch_grhmc as grhmc
from torch_grhmc._options import Options
from torch_grhmc._posterior.diagnostics import find_biases
from torch_grhmc._run.driver import Driver

pytestmark = pytest.mark.filterwarnings("error")
SMOOTH_OR_KINKED = "max_model laplace power_of_abs two_hidden_layers gaussian_process hierarchy"


class Perceptron(nn.Module):
    def __init__(self, hidden, activation=nn.ReLU):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, hidden), activation(), nn.Linear(hidden, 1))

    def forward(self, x, y):
        prior = sum(p.square().sum() for p in self.parameters())
        return -(prior + ((self.net(x)[:, 0] - y) / 0.3).square().sum()) / 2


def data(rows):
    x = randn(rows, 2, seed=0)
    return x, x[:, 0].abs() + 0.3 * randn(rows, seed=1)


def quietly(*args, **options):
    with pytest.warns(grhmc.SamplingWarning):
        return grhmc.sample(*args, **{"seed": 0, "warmup": 30, "draws": 8} | options)


@pytest.mark.quick(name=["max_model", "laplace", "power_of_abs", "two_hidden_layers"])
@pytest.mark.parametrize("name", SMOOTH_OR_KINKED.split())
def test_known_moments(name):
    known = TARGETS[name]()
    posterior = grhmc.sample(known.module, *known.args, integrator="leapfrog", seed=0, draws=2000)
    assert_means(known.statistic(flat(posterior)), known.means, known.error)
    stats = posterior.stats
    assert (stats.integrator, stats.kinks) == ("leapfrog", "absorb")
    assert torch.equal(stats.gradients, stats.steps)
    for kind, error in stats.temperature_error.items():
        assert abs(getattr(stats, f"{kind}_temperature").mean() - 1) < STANDARD_ERRORS * error < 0.1


@pytest.mark.slow  # `test_known_moments` has a smaller network
def test_a_small_network_agrees_with_exact_kinks():
    """To 0.02 sd in the means and 2% in the sds, beyond three Monte Carlo errors."""
    target, (x, y) = seeded(lambda: Perceptron(4)), data(15)

    def outputs(draws, **options):
        judged = {"monitor": lambda p: {"output": p.predict(target.net, x)}}
        return grhmc.sample(target, x, y, seed=0, draws=draws, **judged, **options).predict(
            target.net, x[:6]
        )

    exact, found = outputs(4000, kinks="exact"), outputs(8000, integrator="leapfrog")
    sd, mean = torch.std_mean(exact, (0, 1))
    for power, allowed in ((1, 0.02), (2, 0.04)):
        (a, a_error), (b, b_error) = (
            mean_and_error(((draws - mean) / sd) ** power) for draws in (exact, found)
        )
        assert ((a - b).abs() < allowed + 3 * a_error.hypot(b_error)).all()


def test_both_engines_take_the_same_steps():
    known = TARGETS["two_hidden_layers"]()
    options = {"integrator": "leapfrog", "dtype": torch.float64}
    with pytest.warns(grhmc.SamplingWarning, match="too few"):
        assert_engines_agree(known.module, *known.args, **options, spacing=0.1)


def test_a_legs_energy_error_is_of_third_order(monkeypatch):
    """A second-order step, over a leg whose length shrinks with it. A refresh would add to it."""
    monkeypatch.setattr("torch_grhmc._dynamics.leapfrog._THERMOSTAT", 0.0)
    driver = Driver(Density(normal, 50), (), Options(seed=0, chains=2, integrator="leapfrog"))
    while not driver.warmed_up:
        driver.warm_up_a_little()
    process, s = driver.process, driver.process.chains

    def error(step_size):
        s.step_size = s.longest_step = step_size
        s.gain = s.drift_squares = s.refresh_rate = 0.0
        process.begin_block(5000)
        process.advance(20_000)
        assert s.slot.max() < 5000
        return float(s.drift_squares.sum().sqrt())

    assert error(0.04) / error(0.02) == pytest.approx(8, rel=0.1)


def test_a_burst_is_taken_again_and_heats_nothing():
    driver = Driver(Density(normal, 50), (), Options(seed=0, chains=2, integrator="leapfrog"))
    while not driver.warmed_up:
        driver.warm_up_a_little()
    s = driver.process.chains
    s.step_size = s.longest_step = 30.0
    before = s.rejections.clone()
    driver.process.begin_block(20)
    driver.process.advance(1000)
    assert (s.rejections > before + 5).all()
    assert s.draws.square().mean(2).max() < 2


def test_a_hot_run_warns():
    module = Density(lambda q: -q.abs().sum(), 100)
    with pytest.warns(grhmc.SamplingWarning, match=r"temperature is 1\.\d+.*run hot"):
        grhmc.sample(module, integrator="leapfrog", tolerance=30.0, energy_budget=5.0, seed=0)


def test_a_cold_run_warns():
    stats = grhmc.sample(Density(normal, 20), integrator="leapfrog", seed=0).stats
    cold = dataclasses.replace(stats, configurational_temperature=stats.kinetic_temperature * 0.8)
    assert "run cold" in find_biases(cold)[0]


def test_runge_kutta_runs_have_temperatures_too():
    smooth, walled = (
        grhmc.sample(TARGETS[n]().module, seed=0).stats for n in ("laplace", "simplex")
    )
    assert abs(smooth.configurational_temperature.mean() - 1) < 0.1
    assert abs(walled.kinetic_temperature.mean() - 1) < 0.1
    assert walled.configurational_temperature.isnan().all()


def test_jumps_keep_a_runge_kutta_pair():
    known = TARGETS["unit_circle"]()
    with pytest.warns(UserWarning, match="jump or a wall at support.py"):
        posterior = grhmc.sample(known.module, integrator="leapfrog", seed=0)
    assert posterior.stats.integrator == "rkn43"
    assert_means(known.statistic(flat(posterior)), known.means)
    with pytest.raises(ValueError, match="absorbs kinks"):
        grhmc.sample(known.module, integrator="leapfrog", kinks="exact")


def test_an_undeclared_edge_is_refused():
    with pytest.raises(grhmc.TargetError, match="stops being finite"):
        grhmc.sample(
            Density(lambda q: normal(q) + 0 * (1 - q[0]).sqrt(), 1), integrator="leapfrog", seed=0
        )


@pytest.mark.parametrize(
    ("build", "args", "options", "chosen"),
    [
        (lambda: Perceptron(30), data(200), {}, ("leapfrog", "layer", True)),
        slow(lambda: Perceptron(30, nn.Tanh), data(200), {}, ("leapfrog", "layer", True)),
        slow(lambda: Perceptron(30, nn.GELU), data(8), {}, ("leapfrog", "diagonal", False)),
        (lambda: Perceptron(30, nn.Identity), data(8), {}, ("rkn43", "diagonal", False)),
        slow(
            lambda: Perceptron(30),
            data(200),
            {"dtype": torch.float64},
            ("leapfrog", "layer", False),
        ),
        slow(lambda: Network(nn.ReLU), FIVE_ROWS, {}, ("rkn43", "dense", False)),
    ],
)
def test_what_auto_chooses(build, args, options, chosen):
    posterior = quietly(seeded(build), *args, max_steps=64, **options)
    stats = posterior.stats
    assert (stats.integrator, stats.metric, stats.single_precision) == chosen
    assert {draws.dtype for draws in posterior.values()} == {torch.float64}


@pytest.mark.slow  # it changes only the speed: the quick tests run both pairs
def test_auto_takes_the_cheaper_pair_among_many_jumps():
    with pytest.warns(grhmc.SamplingWarning):
        fit = timeseries.fit(timeseries.simulate(150)["return"], seed=0, draws=10, warmup=60)
    assert fit.posterior.stats.integrator == "rk32"


def test_one_tensor_of_unlike_scales_keeps_a_scale_for_each_element():
    scales = torch.logspace(-2, 2, 80, dtype=torch.float64)
    posterior = grhmc.sample(
        Density(lambda q: normal(q / scales), 80), integrator="leapfrog", seed=0
    )
    assert posterior.stats.metric == "diagonal"
    assert_means((posterior["q"] / scales).square().mean(-1), [1])


def test_float32_is_given_up_where_it_would_do_harm():
    y = 1e7 + randn(400, seed=0)
    module = Density(lambda q, y: normal(y - q), [1e7])
    posterior = grhmc.sample(module, y, integrator="leapfrog", seed=0, init="current")
    assert not posterior.stats.single_precision
    assert_means(torch.cat([(posterior["q"] - y.mean()) ** n for n in (1, 2)], -1), [0, 1 / 400])


@pytest.mark.quick(hidden=0)
@pytest.mark.parametrize("hidden", [0, 20])
def test_data_with_no_noise(hidden):
    x = randn(40, 2, seed=0)
    net = seeded(lambda: Perceptron(hidden).net if hidden else nn.Linear(2, 1))
    with pytest.warns(grhmc.SamplingWarning) as caught:
        fit = nn_models.fit(net, x, x[:, 0], seed=0, chains=2, draws=200)
    assert any("almost no noise" in str(warning.message) for warning in caught)
    assert fit.score(x, x[:, 0])["rmse"] < 1e-3
    assert fit.posterior.stats.steps.max() < 200 * 20 * 256
