"""Spike-and-slab regression against independent answers."""

import pickle

import numpy as np
import pytest
import torch
from known_targets import weighted
from scipy import special
from support import STANDARD_ERRORS, assert_means, mean_and_error, randn, read_data

import regression
import torch_grhmc as grhmc

# P(zero), mean and sd at a prior of 0.5, from twelve million Metropolis-within-Gibbs sweeps.
BOSTON = torch.tensor(
    [
        [0.147, 0.126, 0.942, 0.172, 0, 0, 0.953, 0, 0.035, 0.088, 0, 0.065, 0],
        [
            -0.09192,
            0.03887,
            0.00057,
            2.295,
            -17.316,
            3.8556,
            1e-5,
            -1.4366,
            0.26905,
            -0.0105,
            -0.9662,
            0.00888,
            -0.52861,
        ],
        [
            0.04924,
            0.01961,
            0.0163,
            1.311,
            3.686,
            0.4226,
            0.00291,
            0.2141,
            0.0909,
            0.00469,
            0.1392,
            0.00352,
            0.049,
        ],
    ]
)
BOSTON_SPARSE = [0.970, 0.922, 0.995, 0.493, 0.002, 0, 0.997, 0, 0.961, 0.986, 0, 0.538, 0]
quiet = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")


def test_hyperparameters():
    assert regression.hyperparameters(0.5, 1.0) == pytest.approx((-0.684384, 1.255860), abs=1e-6)
    assert regression.hyperparameters(0.95, 1.0) == pytest.approx((-3.833632, 1.961431), abs=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_boston():
    fit = regression.fit(*read_data("boston.csv"), seed=0)
    assert (fit.prob_zero - BOSTON[0]).abs().max() < 0.02
    assert_means(fit.coefficients, BOSTON[1], 0.005 * BOSTON[2])
    assert list(fit.summary().index[[0, -2, -1]]) == ["crim", "intercept", "sigma"]


@pytest.mark.slow  # the quick tests have exact answers for smaller tables
@quiet
def test_boston_with_a_sparse_prior():
    # Whether chas is zero has an ESS of 13 after 2,000 draws, and of about 1,000 after these.
    fit = regression.fit(*read_data("boston.csv"), prior_zero=0.95, seed=0, draws=40_000)
    found, error = mean_and_error((fit.coefficients == 0).double())
    expected = torch.tensor(BOSTON_SPARSE)
    # A run that has seen a rare event too seldom also underrates its error, so the variance is
    # taken from the reference. That is known to 0.002.
    ratio = (expected * (1 - expected) / (found * (1 - found))).nan_to_num(0.0, 0.0)
    assert ((found - expected).abs() < STANDARD_ERRORS * (error**2 * ratio + 0.002**2).sqrt()).all()


def test_a_short_run_says_so():
    with pytest.warns(grhmc.SamplingWarning) as caught:
        regression.fit(*read_data("boston.csv"), prior_zero=0.95, seed=0, draws=50, warmup=50)
    assert any("P(zero)" in str(warning.message) for warning in caught)


@pytest.mark.quick(integrator="rkn43")
@pytest.mark.parametrize("integrator", ["rk32", "rkn43"])
def test_more_columns_than_rows_against_importance_sampling(integrator):
    x, y = 3 * randn(4, 6, seed=0) + 1, randn(4, seed=1)
    mu, rho = regression.hyperparameters(0.5, 1.0)
    z = randn(500_000, 13, seed=2)
    beta, sigma = (
        (mu + rho * z[:, :6]).relu() - (mu + rho * z[:, 6:12]).relu(),
        (z[:, 12:] / 2).exp(),
    )
    residuals = (y - y.mean()) / y.std() - beta @ ((x - x.mean(0)) / x.std(0)).T
    values = torch.cat([beta * y.std() / x.std(0), beta == 0, sigma * y.std()], 1)
    expected = weighted(-((residuals / sigma).square() / 2 + sigma.log()).sum(1), values)
    fit = regression.fit(x.numpy(), y, seed=0, integrator=integrator, draws=1000)
    assert_means(
        torch.cat([fit.coefficients, fit.coefficients == 0, fit.sigma[..., None]], -1), *expected
    )


@quiet
def test_regression_predicts_with_calibrated_intervals():
    x, y = regression.simulate(2200)
    fit = regression.fit(x[:200] * 10 + 5, y[:200], seed=0, draws=300)
    scores = fit.predict((x[200:] * 10 + 5).iloc[:, ::-1]).scores(y[200:])
    assert scores["rmse"] < 1.1
    assert 0.85 < scores["coverage"] < 0.95
    assert fit.prob_zero[:3].max() < 0.01 < 0.5 < fit.prob_zero[3:].median()
    assert pytest.importorskip("arviz").loo(fit.to_arviz()) is not None


@pytest.mark.slow  # `test_compiler` shows that new data need no new code
@quiet
def test_the_path_compiles_once_for_any_prior_and_any_rows(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_GRHMC_CACHE", str(tmp_path))
    path = regression.shrinkage_path(*regression.simulate(), [0.1, 0.25, 0.9], seed=0, draws=200)
    regression.fit(*regression.simulate(5000), seed=0, draws=10, warmup=10)
    assert len(list(tmp_path.iterdir())) == 1
    assert (path.prob_zero[:, 3:].mean(1).diff() > 0).all()
    assert len(path.summary()) == 24
    assert len(path.plot().axes) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: regression.fit(torch.ones(5, 1), torch.arange(5)), "column of x is constant"),
        (lambda: regression.fit(randn(5, 1, seed=0), torch.arange(4)), "5 rows but y has 4"),
    ],
)
def test_bad_data(call, message):
    with pytest.raises(grhmc.TargetError, match=message):
        call()


@quiet
def test_rows_with_gaps_are_left_out_and_arviz_gets_every_group():
    arviz = pytest.importorskip("arviz")
    x, y = regression.simulate(40, 3)
    options = {"seed": 0, "draws": 100}
    expected = regression.fit(x[2:], y[2:], **options)
    x.iloc[0, 1] = y.iloc[1] = None
    with pytest.warns(UserWarning, match=r"Left out 1 row with (no target \(1\)|a missing pred)"):
        fit = regression.fit(x, y, **options)
    assert fit.posterior == expected.posterior
    data = fit.to_arviz()
    assert data.posterior_predictive["y"].shape == (8, 100, 38)
    arviz.plot_ppc(data, num_pp_samples=5)
    assert len(arviz.compare({"a": data, "b": expected.to_arviz()})) == 2
    assert pickle.loads(pickle.dumps(fit.predict(x[2:]))).sample().shape == (800, 38)


@pytest.mark.quick(kind="bernoulli")
@pytest.mark.parametrize("kind", ["bernoulli", "censored"])
def test_a_row_by_row_likelihood_against_importance_sampling(kind):
    x, random = randn(20, 2, seed=0), np.random.default_rng(0)
    weights, offset = torch.arange(20) % 3 + 1, 0.3 * randn(20, seed=2)
    y = (2 * x[:, 0] + randn(20, seed=1)).clamp(max=1)
    terms = {"likelihood": kind} if kind == "bernoulli" else {"censored": y == 1}
    given = np.where(y > 0, "yes", "no") if kind == "bernoulli" else y
    fit = regression.fit(x, given, weights=weights, offset=offset, draws=1000, seed=0, **terms)

    (mu, rho), count = regression.hyperparameters(0.5, 1.0), 400_000
    beta = np.maximum(random.normal(mu, rho, (2, count, 2)), 0)
    beta, intercept = beta[0] - beta[1], random.normal(size=(count, 1))
    sigma, many = np.exp(random.normal(size=(count, 1)) / 2), x.repeat_interleave(weights, 0)
    linear = beta @ ((x - many.mean(0)) / many.std(0)).numpy().T + intercept
    if kind == "bernoulli":
        levels = special.log_expit((linear + offset.numpy()) * np.where(y > 0, 1, -1))
    else:
        rest = (y - offset).repeat_interleave(weights)
        z = (((y - offset - rest.mean()) / rest.std()).numpy() - linear) / sigma
        levels = np.where(
            y == 1, special.log_ndtr(-z), -(z**2) / 2 - np.log(sigma * (2 * np.pi) ** 0.5)
        )
    shares = special.softmax(levels @ weights.numpy() + intercept[:, 0] ** 2 * (1 - 0.01) / 2)
    values = np.column_stack([beta, beta[:, 1] == 0])
    error = np.sqrt(shares**2 @ (values - shares @ values) ** 2)
    drawn = fit.posterior["plus"].relu() - fit.posterior["minus"].relu()
    assert_means(torch.cat([drawn, drawn[..., 1:] == 0], 2), shares @ values, error)
    scores = fit.predict(x, offset).scores(given)
    assert scores["accuracy"] > 0.8 if kind == "bernoulli" else scores["rmse"] < 1.5
    assert fit.to_arviz().log_likelihood["y"].shape == (8, 1000, 20)


def test_weights_repeat_rows_and_two_values_are_named():
    x, weights, options = (
        randn(12, 2, seed=0),
        torch.arange(12) % 3,
        {"draws": 5, "warmup": 0, "seed": 0},
    )
    y = (x[:, 0] > 0).double()
    with pytest.warns(UserWarning, match="two values.*likelihood='bernoulli'"):
        fit = regression.fit(x, y, weights=weights, **options)
    many = x.repeat_interleave(weights, 0), y.repeat_interleave(weights)
    repeated = regression.fit(*many, likelihood="gaussian", **options)
    torch.testing.assert_close(fit.sigma, repeated.sigma, rtol=1e-3, atol=0)
    with pytest.raises(ValueError, match="row 4 holds neither"):
        regression.fit(x, y.index_fill(0, torch.tensor([4]), 2), likelihood="bernoulli")
