"""The volatility model against independent answers."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from known_targets import weighted
from processes import ROOT
from support import STANDARD_ERRORS, assert_means, generator, randn, read_data

import timeseries
import torch_grhmc as grhmc

quiet = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")


@pytest.mark.quick(integrator="rkn43")
@pytest.mark.parametrize("integrator", ["rk32", "rkn43"])
def test_a_short_series_against_importance_sampling(integrator, scaled):
    y, count = timeseries.simulate(10, seed=3)["return"].to_numpy(copy=True), scaled(1_000_000)
    u = torch.rand(count, 5, generator=generator(0), dtype=torch.float64)
    low, high, rho = -u[:, :1].log(), -2 * u[:, 1:2].log(), 2 * u[:, 2:].median(1, True).values - 1
    steps = randn(count, 10, seed=1)
    is_high = steps.cumsum(1) > 0
    sigma = torch.where(is_high, high, low)
    given_walk = torch.distributions.Normal(sigma * rho * steps, sigma * (1 - rho**2).sqrt())
    log_weights = given_walk.log_prob(torch.tensor(y)).sum(1).where((high > low)[:, 0], -math.inf)
    expected = weighted(log_weights, torch.cat([rho, low, high, is_high], 1))
    fit = timeseries.fit(y, seed=0, integrator=integrator, draws=scaled(1000))
    parameters = torch.stack([fit.rho, fit.sigma_low, fit.sigma_high], -1)
    assert_means(torch.cat([parameters, fit.latent > 0], -1), *expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_the_last_150_returns():
    fit = timeseries.fit(read_data("pound_dollar.csv")[1][-150:], seed=0)
    draws = torch.stack([fit.rho, fit.sigma_low, fit.sigma_high], -1)
    assert_means(draws, [0.092, 0.629, 1.448], 0.001)
    assert (fit.sigma_high > fit.sigma_low).all()
    assert fit.prob_high.shape == (150,)


BRIEF = {"seed": 0, "warmup": 0, "draws": 8, "chains": 2, "spacing": 0.05}


@quiet
def test_fractions_prices_and_dates():
    returns = timeseries.simulate(40)["return"]
    expected = timeseries.fit(returns, **BRIEF)
    with pytest.warns(UserWarning, match="percent"):
        fractions = timeseries.fit(returns / 100, **BRIEF)
    torch.testing.assert_close(100 * fractions.sigma_high, expected.sigma_high)
    dates = pd.date_range("2020-01-01", periods=41)
    prices = pd.Series(50 * np.exp(np.r_[0, returns].cumsum() / 100), dates)
    with pytest.warns(UserWarning, match="taken as prices"):
        fit = timeseries.fit(prices[::-1], **BRIEF)
    torch.testing.assert_close(fit.rho, expected.rho)
    assert list(fit.regimes().index) == list(dates[1:])
    assert len(fit.plot().axes) == 3
    assert fit.to_arviz().log_likelihood["y"].shape == (2, 8, 40)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: timeseries.fit([0.1, math.inf] * 10), "infinity"),
        (lambda: timeseries.fit([0.1, -0.1]), "at least 10"),
        (lambda: timeseries.fit([0.1, -0.1] * 10, prices=True), "must be positive"),
    ],
)
def test_bad_data(call, message):
    with pytest.raises(grhmc.TargetError, match=message):
        call()


def test_an_unobserved_day_is_integrated_out():
    returns = torch.tensor(timeseries.simulate(12)["return"].to_numpy())
    gapped = timeseries.Volatility(returns.index_fill(0, torch.tensor(5), math.nan))
    grid = torch.linspace(-12, 12, 481).double()

    def gap_between(leverage):
        gapped.leverage.data.fill_(leverage)
        whole = timeseries.Volatility(returns.clone())
        whole.load_state_dict(gapped.state_dict())
        values = []
        for value in grid:
            whole.returns[5] = value
            values.append(whole().item())
        return gapped().item() - torch.tensor(values, dtype=torch.float64).logsumexp(0).item()

    assert gap_between(0.0) == pytest.approx(gap_between(-0.8), abs=1e-4)


@quiet
@pytest.mark.brief
def test_gaps_in_a_series_are_noted():
    series = timeseries.simulate(20)["return"]
    series[3] = None
    with pytest.warns(UserWarning, match=r"Took 1 row with no value as unobserved \(3\)"):
        fit = timeseries.fit(series, **BRIEF)
    assert len(fit.regimes()) == 20
    assert fit.to_arviz().posterior_predictive["y"].shape == (2, 8, 19)


def test_a_forecast_agrees_with_a_plain_simulation():
    fit, paths = timeseries.load(ROOT / "tests/fixtures/v3/timeseries.pt"), 2000
    draws = (fit.latent[..., -1], fit.rho, fit.sigma_low, fit.sigma_high)
    walk, rho, low, high = (values.flatten().repeat(paths) for values in draws)
    forecast = fit.forecast(12)
    risks = forecast.quantile(0.05)
    for day in range(12):
        shock, other = randn(2, len(walk), seed=day)
        walk = walk + rho * shock + (1 - rho**2).sqrt() * other
        returns = shock * torch.where(walk > 0, high, low)
        found = torch.stack([returns, returns.square(), returns < risks[day]], 1)
        expected = torch.tensor(
            [forecast.mean[day], forecast.mean[day] ** 2 + forecast.std[day] ** 2, 0.05]
        )
        error = found.std(0) * (1 / len(found) + 1 / 16_000) ** 0.5  # of both simulations
        assert ((found.mean(0) - expected).abs() < STANDARD_ERRORS * error).all()
    assert torch.equal(fit.forecast(3).mean, forecast.mean[:3])
    with pytest.raises(ValueError, match="steps"):
        fit.forecast(0)
