"""`calibrate`, `from_posterior`, and what a fit says when its draws have lost the rows."""

import copy
import math
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import STANDARD_ERRORS, generator, randn, seeded, silence
from torch import distributions as dist
from torch import nn
from torch.nn import functional
from torch.utils import data

import nn_models
import torch_grhmc as grhmc
from nn_models._result.calibration import Unadjusted, choose_factors

pytestmark = pytest.mark.filterwarnings("ignore:.*not converged")
ROWS, CLASSES = 120, 6
Y = torch.arange(920) % CLASSES
X = (0.04 * (0.45 * randn(CLASSES, 64, seed=0)[Y] + randn(920, 64, seed=1))).float()
TRAIN, HELD, TEST = slice(ROWS), slice(ROWS, 420), slice(420, None)


def sampled(model, x, y, loss=functional.cross_entropy, steps=600, **options):
    sampler = grhmc.MiniBatchGRHMC(model, len(y), 30, steps, 12, **options)
    for step in range(steps):
        rows = torch.randperm(len(y), generator=generator(step))[:30]
        sampler.zero_grad()
        loss(model(x[rows]), y[rows]).backward()
        sampler.step()
    return sampler.posterior()


@pytest.fixture(scope="module")
def looped():
    """Its prior is far too wide, so that the draws predict worse than the descent."""
    model = seeded(lambda: nn.Sequential(nn.Linear(64, CLASSES)))
    return sampled(model, X[TRAIN], Y[TRAIN], prior_scale=100.0), model


@pytest.fixture(scope="module")
def calibrated(looped):
    with silence():
        return nn_models.from_posterior(*looped, "categorical").calibrate(X[HELD], Y[HELD])


def test_a_fit_from_a_posterior_predicts_as_its_draws_do(looped):
    posterior, model = looped
    before = copy.deepcopy(model.state_dict())
    fit = nn_models.from_posterior(posterior, model, "categorical")
    logits = X @ posterior["0.weight"][0].mT + posterior["0.bias"][0, :, None]
    chances = logits.double().softmax(-1).mean(0)
    torch.testing.assert_close(fit.to_module(12)(X).double(), chances, rtol=0, atol=1e-4)
    torch.testing.assert_close(fit.predict(X).mean, chances, rtol=0, atol=1e-4)
    loader = data.DataLoader(data.TensorDataset(X, Y), 100)
    assert fit.score(loader) == pytest.approx(fit.score(X, Y), abs=1e-4)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert fit.calibration is None
    for needs_rows in (fit.summary, fit.relevance, fit.to_arviz, fit.plot):
        with pytest.raises(ValueError, match=r"training rows.*posterior alone"):
            needs_rows()


def test_classes_are_calibrated_around_the_descent(looped, calibrated):
    posterior, _ = looped
    trust, sharpness = calibrated.calibration["trust"], calibrated.calibration["sharpness"]
    logits, centre = (
        (X @ part["0.weight"][0].mT + part["0.bias"][0, :, None]).double()
        for part in (posterior, posterior.descent)
    )
    expected = (sharpness * (centre + trust * (logits - centre))).softmax(-1).mean(0)
    torch.testing.assert_close(calibrated.predict(X).mean, expected, rtol=0, atol=1e-4)
    # Most of the gain comes from the few rows on which every draw is wrong, so it takes many rows.
    y = torch.arange(3000) % CLASSES
    x = (0.04 * (0.45 * randn(CLASSES, 64, seed=0)[y] + randn(len(y), 64, seed=2))).float()
    drawn = nn_models.from_posterior(*looped, "categorical").predict(x).log_density(y)
    gains = calibrated.predict(x).log_density(y) - drawn
    assert gains.mean() > STANDARD_ERRORS * gains.std() / math.sqrt(len(gains))
    assert f"trust {trust:.2g}" in repr(calibrated)
    assert calibrated.predict(X[TEST]).mutual_information.min() > 0
    assert calibrated.calibrate(X[HELD], Y[HELD]).calibration == calibrated.calibration


def test_a_calibration_holds_in_the_module_and_the_file(calibrated, tmp_path):
    expected = calibrated.predict(X[:9]).mean
    program = torch.export.export(calibrated.to_module(12), (X[:9],), strict=False)
    torch.testing.assert_close(program.module()(X[:9]).double(), expected, rtol=0, atol=1e-4)
    calibrated.save(tmp_path / "fit.pt")
    loaded = nn_models.load(tmp_path / "fit.pt")
    assert (loaded.calibration, repr(loaded)) == (calibrated.calibration, repr(calibrated))
    torch.testing.assert_close(loaded.predict(X[:9]).mean, expected)


def test_each_chain_keeps_its_own_descent_when_draws_are_thinned(tmp_path):
    net, options = nn.Sequential(nn.Linear(64, CLASSES)), {"chains": 2, "draws": 6, "seed": 0}
    fit = nn_models.fit(net, X[TRAIN], Y[TRAIN], "categorical", epochs=20, **options)
    fit = fit.calibrate(X[HELD], Y[HELD])
    means = fit.predict(X[:5]).means
    for count, places in {4: [1, 4, 7, 10], 3: [2, 6, 10]}.items():
        fit.save(tmp_path / "fit.pt", draws=count, data=False)
        found = nn_models.load(tmp_path / "fit.pt").predict(X[:5]).means
        torch.testing.assert_close(found, means[places], rtol=0, atol=1e-5)
        served = fit.to_module(count)(fit.encode(X[:5])).double()
        torch.testing.assert_close(served, means[places].mean(0), rtol=0, atol=1e-5)
    assert fit.prior_predict(X[:5]).mean.isfinite().all()


def test_the_factors_of_simulated_classes_are_found():
    """The labels are drawn from twice the descent's logits, and the draws only add noise."""
    centre, noise = randn(1, 4000, 3, seed=0), 2 * randn(8, 4000, 3, seed=1)
    y = torch.multinomial((2 * centre[0]).softmax(1), 1, generator=generator(2))[:, 0].double()
    each = dist.Categorical(logits=centre + noise)
    factors = choose_factors([(Unadjusted(each, centre), y, {})])
    information = 4000 * dist.Categorical(logits=2 * centre[0]).probs.mul(4 * centre[0] ** 2).sum(1)
    information -= 4000 * (dist.Categorical(logits=2 * centre[0]).probs * 2 * centre[0]).sum(1) ** 2
    error = float(information.mean()) ** -0.5
    assert abs(math.log(factors["sharpness"] / 2)) < STANDARD_ERRORS * error
    assert factors["trust"] < 0.2
    few = choose_factors(
        [(Unadjusted(dist.Categorical(logits=each.logits[:, :3]), centre[:, :3]), y[:3], {})]
    )
    assert few["trust"] > 0.7
    assert 0.8 < few["sharpness"] < 1.25


FAMILIES = {
    "normal": lambda a, b: dist.Normal(a, b),
    "student": lambda a, b: dist.StudentT(5 + b, a, b),
    "lognormal": lambda a, b: dist.LogNormal(a, b),
    "gamma": lambda a, b: dist.Gamma(a.exp(), b),
    "counts": lambda a, b: dist.NegativeBinomial(b, logits=a),
}


@settings(max_examples=25)
@given(st.sampled_from(list(FAMILIES)), st.floats(1.05, 4.0), st.integers(0, 100))
def test_a_wider_spread_keeps_the_mean(family, spread, seed):
    each = FAMILIES[family](0.3 * randn(5, 4, seed=seed), (0.2 * randn(5, 4, seed=seed + 1)).exp())
    wider = Unadjusted(each).adjusted({"spread": spread})
    torch.testing.assert_close(wider.mean.mean(0), each.mean.mean(0))
    assert (wider.mean.var(0) > each.mean.var(0)).all()
    torch.testing.assert_close(Unadjusted(each).adjusted({"spread": 1.0}).variance, each.variance)


@pytest.mark.quick(likelihood="gaussian")
@pytest.mark.parametrize("likelihood", ["gaussian", "gamma", "mixture", "lognormal"])
def test_numbers_get_the_spread_of_the_held_out_rows(likelihood):
    """Those are three times as noisy as the training rows."""
    x, noise = randn(2400, 1, seed=0), 0.02 * randn(2400, seed=1)
    y = (0.3 * x[:, 0] + noise * torch.where(torch.arange(2400) < 400, 1, 3)).exp()
    y = y.log() if likelihood in ("gaussian", "mixture") else y
    net = nn.Linear(1, 10 if likelihood == "mixture" else 1)
    fit = nn_models.fit(net, x[:400], y[:400], likelihood, epochs=100, draws=16, seed=0)
    wider = fit.calibrate(x[400:1400], y[400:1400])
    before, after = fit.predict(x[1400:]), wider.predict(x[1400:])
    error = math.sqrt(2 * 0.9 * 0.1 / 1000)  # of the held-out rows and of these
    assert after.scores(y[1400:])["coverage"] == pytest.approx(0.9, abs=STANDARD_ERRORS * error)
    torch.testing.assert_close(after.mean, before.mean)
    torch.testing.assert_close(
        after.std, wider.calibration["spread"] * before.std, rtol=0.01, atol=0
    )
    served = wider.to_module(16)(wider.encode(x[1400:]))
    torch.testing.assert_close(served[1].double(), after.std, rtol=1e-3, atol=0)
    assert fit.calibration is None


def test_bad_rows_for_a_calibration_are_named(looped):
    fit = nn_models.from_posterior(*looped, "categorical")
    wrong = {
        "no rows": (X[:0], Y[:0]),
        "class 6": (X[HELD], Y[HELD] + 1),
        "no rows with a known y": (X[HELD], Y[HELD] * math.nan),
        "300 rows but y has 5": (X[HELD], Y[:5]),
    }
    for message, rows in wrong.items():
        with pytest.raises(grhmc.TargetError, match=message):
            fit.calibrate(*rows)
    with pytest.warns(grhmc.SamplingWarning, match="the training rows.*held out"):
        fit.calibrate(X[TRAIN], Y[TRAIN])
    with silence():
        fit.calibrate(X[-ROWS:], Y[-ROWS:])
    fit = nn_models.fit(
        nn.Linear(64, CLASSES), X[TRAIN], Y[TRAIN], "categorical", epochs=20, seed=0
    )
    with pytest.warns(grhmc.SamplingWarning, match="50 of these 50 rows"):
        fit.calibrate(X[:50].flip(0).double().numpy(), Y[:50].flip(0))


def test_a_model_or_a_likelihood_that_does_not_suit_is_refused(looped):
    posterior, model = looped
    unsuited = {
        "do not match": (nn.Sequential(nn.Linear(64, 3)), "categorical"),
        "which the model lacks": (nn.Sequential(nn.Linear(64, CLASSES, False)), "categorical"),
        "needs draws of 'log_sigma'": (model, "gaussian"),
        "likelihood must be one of": (model, "classes"),
    }
    for message, arguments in unsuited.items():
        with pytest.raises(ValueError, match=message):
            nn_models.from_posterior(posterior, *arguments)
    line = seeded(lambda: nn.Linear(64, 1))
    posterior = sampled(line, X[TRAIN], X[TRAIN, :1], functional.mse_loss, 30)
    with pytest.raises(grhmc.TargetError, match="use 'bernoulli'"):
        nn_models.from_posterior(posterior, line, "categorical")
    fit = nn_models.from_posterior(posterior, line, lambda out: dist.Normal(out, 0.2))
    assert fit.predict(X[:3]).noise_std.tolist() == pytest.approx([0.2] * 3)


class Keyed(nn.Module):
    """Its rows cannot be guessed, and it gives probabilities."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(64, 8), nn.BatchNorm1d(8), nn.Linear(8, CLASSES))

    def forward(self, pair):
        return self.layers(pair.flatten(1)[:, :64] + pair[:, 1, :1]).softmax(-1)


def test_a_fit_learns_its_inputs_from_the_first_rows(tmp_path):
    x, model = torch.stack([X, X], 1), seeded(Keyed)

    def loss(chances, y):
        return functional.nll_loss(chances.log(), y)

    posterior = sampled(model, x[TRAIN], Y[TRAIN], loss, 300, prior_scale="learned")
    nn_models.from_posterior(posterior, model, "categorical").save(tmp_path / "fit.pt")
    fit = nn_models.load(tmp_path / "fit.pt", Keyed())
    with pytest.raises(ValueError, match="Call predict"):
        fit.to_module(2)
    expected = posterior.predict(model, x[:7]).double().mean((0, 1))
    torch.testing.assert_close(fit.predict(x[:7]).mean, expected, rtol=0, atol=1e-5)
    assert "probabilities" in repr(fit)


def said_by(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return result, " ".join(str(w.message) for w in caught)


def test_draws_that_have_lost_the_fit_are_named():
    """At a high temperature the descent is as good as ever, and the draws are noise."""
    options = {"standardize": False, "minibatch": 30, "epochs": 150, "seed": 0}

    def fitted(**more):
        net = nn.Linear(64, CLASSES)
        return nn_models.fit(net, 25 * X[TRAIN], Y[TRAIN], "categorical", **options, **more)

    fit, said = said_by(lambda: fitted(temperature=3000.0, prior_scale=0.1))
    assert "far worse than the descent" in said
    assert "calibrate" in said
    assert "can be used" not in said
    assert "Do not rely" in repr(fit)
    assert "Do not rely" not in repr(fit.calibrate(25 * X[HELD], Y[HELD]))
    assert "hardly better than guessing" in said_by(lambda: fitted(prior_scale=1e-4))[1]
    model = seeded(lambda: nn.Linear(64, CLASSES))
    with pytest.warns(grhmc.SamplingWarning, match="far worse than the descent.*calibrate"):
        sampled(model, 25 * X[TRAIN], Y[TRAIN], temperature=100.0, prior_scale=0.1)


@pytest.mark.filterwarnings("error")
def test_a_healthy_network_is_quiet_and_prints_what_it_has_not_explored():
    def net():
        return seeded(lambda: nn.Sequential(nn.Linear(64, 16), nn.ReLU(), nn.Linear(16, CLASSES)))

    posterior = sampled(net(), 25 * X, Y, prior_scale="learned")
    assert posterior.stats.unexplored > 0
    assert "not yet explored" in repr(posterior)
    assert posterior.stats.log_density.isfinite().all()
    fit = nn_models.fit(net(), X, Y, "categorical", prior="learned", epochs=100, seed=0)
    assert "not yet explored" in repr(fit)


def test_the_default_prior_is_named_before_the_run():
    net, x = nn.Sequential(nn.Linear(300, 8), nn.ReLU(), nn.Linear(8, 1)), randn(50, 300, seed=0)
    with pytest.warns(grhmc.SamplingWarning, match='300 inputs.*prior_scale="learned"'):
        grhmc.MiniBatchGRHMC(net, 50, 10, 100)
    with silence():
        grhmc.MiniBatchGRHMC(net, 50, 10, 100, prior_scale=1.0)
        grhmc.MiniBatchGRHMC(net[0], 50, 10, 100)
        with pytest.raises(grhmc.SamplingWarning, match=' prior="learned"') as error:
            nn_models.fit(net, x, x[:, 0], epochs=10**9)
    assert "prior_scale" not in str(error.value)


def test_an_automatic_temperature_calibrates_separable_classes():
    """The answer is the log loss of the Bayes classifier, which knows how the rows were made."""
    y = torch.arange(2200) % 20
    centres = 0.3 * randn(20, 200, seed=0)
    x = centres[y] + randn(2200, 200, seed=1)
    means = torch.stack([x[:200][y[:200] == label].mean(0) for label in range(20)])
    shrunk = means * 0.09 / (0.09 + 1 / 10)
    logits = (x[200:] @ shrunk.T - shrunk.square().sum(1) / 2) / (1 + 0.09 * 0.1 / 0.19)
    options = {"prior": "learned", "temperature": "auto", "standardize": False, "seed": 0}
    net = nn.Linear(200, 20)
    fit = nn_models.fit(net, 0.04 * x[:200], y[:200], "categorical", epochs=250, **options)
    assert fit.calibration["trust"] < 0.5
    loss = -fit.score(0.04 * x[200:], y[200:])["log_density"]
    assert loss < 1.5 * functional.cross_entropy(logits, y[200:])
