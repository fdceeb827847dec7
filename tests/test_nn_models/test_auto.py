"""What "auto" chooses by held-out rows, and what it says beyond its data."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from support import STANDARD_ERRORS, randn, slow

import nn_models
from _grhmc_shared.encoding.ranges import Ranges
from nn_models._auto import contest, lbfgs
from nn_models._result import beyond

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
BRIEF = {"seed": 0, "epochs": 3, "draws": 8}  # too short for a network's trial
SHORT = {"seed": 0, "epochs": 40, "draws": 40}
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(1500, 2))
MEAN, NOISE = np.exp(0.7 * X[:, 0]), RANDOM.normal(size=1500)
EXPOSURE = RANDOM.uniform(0.2, 3, 1500)
CLAIMS = RANDOM.poisson(EXPOSURE)
TARGETS = {
    "lognormal": 1e4 * MEAN * np.exp(0.8 * NOISE),
    "gamma": MEAN * RANDOM.gamma(1.5, 1, 1500),
    "negative_binomial": RANDOM.poisson(MEAN * RANDOM.gamma(2, 1, 1500)),
    "heteroscedastic_t": X[:, 0] + NOISE,
    "mixture": X[:, 0] + np.exp(NOISE),
}


def selection(fit):
    return fit.posterior.attrs["selection"]


@pytest.mark.parametrize("name", TARGETS)
def test_it_finds_the_likelihood_that_made_the_rows(name):
    fit = nn_models.fit("auto", X, TARGETS[name], **BRIEF)
    assert fit.posterior.attrs["likelihood"] == name
    assert "linear, gaussian" in repr(fit) or name == "negative_binomial"


@pytest.mark.parametrize(
    ("y", "offset", "reading"),
    [
        slow(CLAIMS * RANDOM.gamma(2, 250, 1500), np.log(EXPOSURE), "a log exposure"),
        (EXPOSURE * RANDOM.gamma(4, 25, 1500), np.log(EXPOSURE), "a log exposure"),
        slow(20 + 10 * EXPOSURE + X[:, 0] + NOISE, 10 * EXPOSURE, "a baseline"),
        (np.round(5 + 10 * EXPOSURE + NOISE), 10 * EXPOSURE, "a baseline"),
    ],
    ids=["amounts with zeros", "amounts", "measurements", "whole numbers"],
)
def test_both_readings_of_an_offset_are_tried(y, offset, reading):
    fit = nn_models.fit("auto", X, y, offset=offset, **SHORT)
    assert f"read as {reading}" in repr(fit)
    prediction = fit.predict(X, offset=offset)
    assert float(prediction.mean.mean()) == pytest.approx(y.mean(), rel=0.15)
    mean, _ = fit.to_module(40)(fit.encode(X, offset=offset))
    torch.testing.assert_close(mean.double(), prediction.mean, rtol=1e-3, atol=0)


@pytest.mark.parametrize("likelihood", [None, "gamma"])
def test_a_row_censored_at_zero_leaves_lifetimes_positive(likelihood):
    watched = np.where(np.arange(1500) < 3, 0, 3e4)
    life = TARGETS["lognormal"]
    fit = nn_models.fit(
        "auto", X, np.minimum(life, watched), likelihood, censored=life > watched, **BRIEF
    )
    assert not fit.predict(X[:5]).cdf(0.0).any()


def test_a_network_wins_where_inputs_interact_and_a_checkpoint_keeps_the_choice(
    tmp_path, monkeypatch
):
    y, options = X[:, 0] * X[:, 1] + 0.3 * NOISE, SHORT | {"checkpoint": tmp_path / "run.pt"}
    fit = nn_models.fit("auto", X[:600], y[:600], **options)
    assert selection(fit)["chosen"].startswith("network")
    assert fit.score(X[600:], y[600:])["rmse"] < 0.45  # a linear model's is over 1
    monkeypatch.setattr(contest.Contest, "choose", None)
    again = nn_models.fit("auto", X[:600], y[:600], **options)
    assert again.posterior == fit.posterior
    assert repr(again) == repr(fit)


def test_many_classes_of_dense_rows_are_level_with_logistic_regression():
    random = np.random.default_rng(1)
    y = np.arange(2600) % 40
    x = (0.5 * random.normal(size=(40, 48))[y] + random.normal(size=(2600, 48))) / 20
    fit = nn_models.fit("auto", x[:600], y[:600], "categorical", **SHORT)
    peers = [LogisticRegression(C=c, max_iter=500).fit(x[:600], y[:600]) for c in (30, 100, 300)]
    best = min(log_loss(y[600:], peer.predict_proba(x[600:])) for peer in peers)
    assert -fit.score(x[600:], y[600:])["log_density"] < 1.2 * best


def test_a_candidate_that_fails_leaves_the_linear_model(monkeypatch):
    hold_out = contest.holding.hold_out

    def failing(model):
        if len(model.network.net) > 1:
            raise RuntimeError("It broke. Twice.")
        return hold_out(model)

    monkeypatch.setattr(contest.holding, "hold_out", failing)
    y = TARGETS["heteroscedastic_t"]
    fit = nn_models.fit("auto", X[:300], y[:300], **SHORT)
    assert selection(fit)["chosen"].startswith("linear")
    assert "failed: It broke." in repr(fit)
    assert fit.score(X[300:], y[300:])["rmse"] < 1.1


def test_few_rows_and_a_class_of_one_row_get_a_note():
    assert "too few rows" in repr(nn_models.fit("auto", X[:20], NOISE[:20], **BRIEF))
    y = np.where(X[:200, 0] > 0, "high", "low")
    y[7] = "odd"
    fit = nn_models.fit("auto", X[:200], y, **BRIEF)
    assert "['odd'] have one row" in repr(fit)
    assert fit.predict(X[:1]).mean.shape == (1, 3)


def test_the_path_does_not_depend_on_the_clock(monkeypatch):
    paths = []
    monkeypatch.setattr("nn_models._fit._sampled", lambda chosen, *_: paths.append(chosen[2]))
    monkeypatch.setattr(contest, "_FEWEST_STEPS", np.inf)
    for seconds in (1, 8, 20, 1000):
        nn_models.fit("auto", X, NOISE, max_seconds=seconds)
    assert paths == [True, True, False, False]


@pytest.mark.parametrize("likelihood", [slow("heteroscedastic_t"), "lognormal"])
def test_intervals_widen_past_the_last_date_in_a_module_too(likelihood, tmp_path):
    x = pd.DataFrame({"date": pd.date_range("2022-01-01", periods=900), "idle": NOISE[600:]})
    y = 100 + 0.1 * np.arange(900) + 2 * NOISE[:900]
    nn_models.fit("auto", x[:600], y[:600], likelihood, **SHORT).save(tmp_path / "fit.pt")
    fit = nn_models.load(tmp_path / "fit.pt")
    ahead = x[600:].assign(idle=0.0)
    with pytest.warns(UserWarning, match="outside the training range in column 'date'") as caught:
        prediction = fit.predict(ahead)
    assert len(caught) == 1
    assert prediction.scores(y[600:])["coverage"] > 0.75
    assert (prediction.model_std[::60].diff() > 0).all()
    mean, std = fit.to_module(40)(fit.encode(x[:5]).new_tensor([[19_892.0, 0.0]]))
    with pytest.warns(UserWarning, match="outside"):
        last = fit.predict(pd.DataFrame({"date": [pd.Timestamp(19_892, unit="D")], "idle": 0.0}))
    assert (float(mean), float(std)) == pytest.approx((float(last.mean), float(last.std)), 1e-3)


def test_a_long_tail_is_followed_and_a_wild_cell_spoils_no_other_row():
    a = np.exp(1.5 * NOISE)
    x, y = np.c_[a, X[:, 0]], 2 * a + 3 * X[:, 0] + X[:, 1]
    x[0, 1] = 1e9
    mean = nn_models.fit("auto", x, y, **SHORT).predict(x[1:]).mean.numpy()
    assert mean[a[1:].argmax()] == pytest.approx(y[1:][a[1:].argmax()], rel=0.1)
    assert np.median(abs(mean - y[1:])) < 0.8  # the noise alone gives 0.67


def test_the_prior_of_a_log_link_is_finite_and_the_summary_is_in_ys_units():
    fit = nn_models.fit("auto", X, TARGETS["gamma"] + 100, "gamma", **BRIEF | {"epochs": 15})
    prior = fit.prior_predict(X[:3])
    assert prior.std.isfinite().all()
    assert float(fit.monitored()["prediction"].mean()) == pytest.approx(102, rel=0.1)


@given(st.integers(2, 200), st.integers(1, 3), st.floats(0, 50))
@settings(max_examples=20)
def test_doubt_beyond_the_data_keeps_the_mean(draws, outputs, doubt):
    scores, doubt = beyond.normal_scores(draws, outputs), torch.tensor([doubt], dtype=torch.float64)
    plain, logs = (beyond.shifts(doubt, scores, unit) for unit in (None, torch.tensor(0.5)))
    assert plain.mean(0).abs().max() < 1e-9
    torch.testing.assert_close(plain.square().mean(0).sqrt(), doubt.expand(1, outputs))
    assert ((0.5 * logs).exp().mean(0) - 1).abs().max() < 1e-9


@given(st.integers(0, 1000), st.floats(1e3, 1e12), st.sampled_from([-1, 1]))
@settings(max_examples=20)
def test_a_wild_cell_is_outside_its_columns_range(seed, size, sign):
    values = randn(200, 1, seed=seed)
    wild = torch.cat([values, values.new_full((1, 1), sign * size)])
    assert Ranges.of(wild, [True]).stored().equal(Ranges.of(values, [True]).stored())


def test_lbfgs_solves_a_regression():
    x, y = randn(50, 5, seed=0) * torch.arange(1, 6), randn(50, seed=1)
    found = lbfgs.minimize(lambda w: (x @ w - y).square().mean(), torch.zeros(5).double(), 20)
    torch.testing.assert_close(found, torch.linalg.lstsq(x, y).solution, rtol=1e-5, atol=1e-7)


@pytest.mark.slow  # it compiles the exact step of a network
def test_the_exact_chains_of_a_small_noisy_table_do_not_start_overfitted():
    random = np.random.default_rng(0)
    x = random.normal(size=(2300, 10))
    y = np.abs(x[:, 0]) + x[:, 1] * x[:, 2] + random.normal(size=2300)
    options = {"minibatch": False, "warmup": 30, "draws": 30, "chains": 4, "seed": 0}
    fit = nn_models.fit("auto", x[:300], y[:300], "heteroscedastic_t", **options)
    assert fit.posterior.attrs["selection"]["chosen"].startswith("network")
    error = (0.9 * 0.1 * (1 / 300 + 1 / 2000)) ** 0.5  # of the training rows and of these
    coverage = fit.score(x[300:], y[300:])["coverage"]
    assert coverage == pytest.approx(0.9, abs=STANDARD_ERRORS * error)
