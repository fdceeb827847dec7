"""`nn_models.fit`: architectures, likelihoods, priors, data and calibration."""

import copy
import math

import numpy as np
import pandas as pd
import pytest
import torch
from examples_to_trace import ARCHITECTURES, Squares, assert_frozen_matches
from scipy import stats
from support import assert_engines_agree, assert_means, generator, randn, read_data, seeded, slow
from torch import distributions as dist
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

import nn_models
import torch_grhmc as grhmc

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
BRIEF = {"seed": 0, "chains": 2, "warmup": 20, "draws": 10, "max_steps": 16, "optimize": 50}


def perceptron(inputs=2, hidden=6, outputs=1):
    return seeded(
        lambda: nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))
    )


@pytest.mark.quick(name=["convolution", "lstm"])
@pytest.mark.parametrize("name", ARCHITECTURES)
@pytest.mark.brief
def test_architectures(name):
    x, layers = ARCHITECTURES[name]
    net = seeded(lambda: nn.Sequential(*layers(), nn.Linear(4, 2)))
    target = Squares(copy.deepcopy(net)).double().eval()
    assert_frozen_matches(target, x)
    assert_engines_agree(target, x, kinks="absorb", spacing=0.005, metric="identity")
    fit = nn_models.fit(net, x, torch.arange(6) % 2, "categorical", **BRIEF, kinks="absorb")
    assert fit.posterior.stats.compiled
    assert fit.posterior.attrs["x_scaling"]["scale"].ndim == (name == "residual")
    one = copy.deepcopy(net).double().eval()
    one.load_state_dict({n[4:]: v[1, 3] for n, v in fit.posterior.items()}, strict=False)
    torch.testing.assert_close(fit.posterior.predict(net.eval(), x)[1, 3], one(x))
    torch.testing.assert_close(fit.predict(x).mean.sum(1), torch.ones(6).double())


@pytest.mark.brief
def test_a_frozen_backbone_is_evaluated_only_for_tracing_and_checks():
    net, calls = perceptron(), []
    net[0].requires_grad_(False).register_forward_hook(lambda *_: calls.append(1))
    fit = nn_models.fit(net, randn(30, 2, seed=0), randn(30, seed=1), seed=0, draws=100)
    assert fit.posterior.stats.gradients.min() > 1000
    assert len(calls) < 60
    assert "net.0.weight" not in fit.posterior


def constant_net(outputs=1):
    """Its output is its bias, so the posterior has few enough dimensions for a grid."""
    net = nn.Linear(1, outputs)
    net.weight.requires_grad_(False).zero_()
    return net


def grid_means(log_density, *ranges):
    points = torch.cartesian_prod(*(torch.linspace(*r, 120).double() for r in ranges)).reshape(
        -1, len(ranges)
    )
    return log_density(*points.T[..., None]).flatten().softmax(0) @ points


def draws_of(net, y, *names, **options):
    options = {"seed": 0, "draws": 1000, "standardize": False} | options
    fit = nn_models.fit(net, torch.zeros(len(y), 1), y, **options)
    return torch.cat([fit.posterior[name].flatten(2) for name in names], -1), fit


Y = torch.tensor([0.3, 1.9, 1.1, 0.8, 1.4, 4.0]).double()
COUNTS, LABELS = (
    torch.tensor([0.0, 3, 1, 2, 5, 2]).double(),
    torch.tensor([0.0, 1, 1, 1, 0, 1]).double(),
)


def total(distribution, y):
    return distribution.log_prob(y).sum(-1, keepdim=True)


LIKELIHOODS = {
    "gaussian": (
        Y,
        1,
        ["likelihood.log_sigma"],
        lambda b, s: total(dist.Normal(b, s.exp()), Y) + s - s.exp() - b * b / 2,
    ),
    "student_t": (
        Y,
        1,
        ["likelihood.log_sigma", "likelihood.log_extra_df"],
        lambda b, s, d: (
            total(dist.StudentT(2 + d.exp(), b, s.exp()), Y)
            + s
            - s.exp()
            + 2 * d
            - d.exp() / 10
            - b * b / 2
        ),
    ),
    "heteroscedastic": (
        Y,
        2,
        [],
        lambda b, s: total(dist.Normal(b, s.exp().log1p() + 1e-3), Y) - (b * b + s * s) / 2,
    ),
    "bernoulli": (LABELS, 1, [], lambda b: total(dist.Bernoulli(logits=b), LABELS) - b * b / 2),
    "categorical": (
        LABELS,
        2,
        [],
        lambda a, b: total(dist.Bernoulli(logits=b - a), LABELS) - (a * a + b * b) / 2,
    ),
    "poisson": (COUNTS, 1, [], lambda b: total(dist.Poisson(b.exp()), COUNTS) - b * b / 2),
}


@pytest.mark.quick(name=["heteroscedastic", "categorical"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihoods_against_quadrature(name):
    y, outputs, extra, log_density = LIKELIHOODS[name]
    draws, fit = draws_of(constant_net(outputs), y, "net.bias", *extra, likelihood=name)
    assert_means(draws, grid_means(log_density, *[(-5, 6)] * draws.shape[-1]))
    prediction = fit.predict(torch.zeros(6, 1))
    low, high = prediction.interval(0.9)
    assert ((low <= prediction.mean) & (prediction.mean <= high)).all()
    assert all(map(math.isfinite, prediction.scores(y).values()))
    assert fit.to_arviz().log_likelihood["y"].shape == (8, 1000, 6)
    assert len(fit.plot().axes) == 6


@pytest.mark.parametrize(
    "own", [slow(lambda out: dist.Laplace(out, 1.0)), lambda out, y: -(out - y).abs() - math.log(2)]
)
def test_own_likelihood(own):
    draws, fit = draws_of(constant_net(), Y, "net.bias", likelihood=own, draws=250)
    assert_means(
        draws, grid_means(lambda b: total(dist.Laplace(b, 1.0), Y) - b * b / 2, (-1, 3)), 1e-3
    )
    expected = dist.Laplace(draws.reshape(-1, 1), 1.0).log_prob(Y).exp().mean(0).log()
    torch.testing.assert_close(fit.predict(torch.zeros(6, 1)).log_density(Y), expected)


@pytest.mark.quick(prior=["laplace", "student_t"])
@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        ("normal", 0.5 * math.sqrt(2 / math.pi)),
        ("fan-in", 0.25 * math.sqrt(2 / math.pi)),
        ("laplace", 0.5),
        ("student_t", 0.5),
        ("hierarchical", 0.5 * math.sqrt(2 / math.pi * math.e)),
        ({"weight": dist.Gamma(3.0, 2.0)}, 1.5),
    ],
)
def test_priors_are_sampled_when_the_data_say_nothing(prior, expected):
    net = nn.Linear(4, 1, bias=False)
    fit = nn_models.fit(
        net, torch.zeros(3, 4), LABELS[:3], "bernoulli", 0.5, prior=prior, seed=0, draws=3000
    )
    assert_means(fit.posterior["net.weight"].abs(), [expected] * 4)


def test_predictions_are_in_the_datas_units():
    u = randn(1200, 3, seed=0)
    x = (u[:, :2] * torch.tensor([1000, 0.01]) + 500).float()
    y = torch.stack([50 + 10 * u[:, 0].abs() + 2 * u[:, 2], u[:, 1] + 0.1 * randn(1200, seed=1)], 1)
    net = perceptron(outputs=2)
    before = copy.deepcopy(net.state_dict()), torch.get_rng_state()
    fit = nn_models.fit(net, x[:200], y[:200], seed=0, draws=100, warmup=100, max_steps=128)
    prediction = fit.predict(x[200:])
    assert fit.sigma.mean((0, 1)).tolist() == pytest.approx([2, 0.1], rel=0.15)
    assert ((prediction.mean - y[200:]).square().mean(0).sqrt() < torch.tensor([2.5, 0.125])).all()
    assert 0.85 < prediction.scores(y[200:])["coverage"] < 0.95
    torch.testing.assert_close(prediction.std**2, prediction.model_std**2 + prediction.noise_std**2)
    torch.testing.assert_close((net.state_dict(), torch.get_rng_state()), before, rtol=0, atol=0)


@pytest.mark.slow
def test_simulation_based_calibration():
    """The rank of the truth among the draws is uniform, for sigma and for a prediction."""
    x, ranks, net = torch.linspace(-2, 2, 8).double()[:, None], [], perceptron(1, 2).double()
    for seed in range(60):
        truth = copy.deepcopy(net)
        nn.utils.vector_to_parameters(randn(7, seed=seed), truth.parameters())
        sigma = -torch.rand((), generator=generator(1000 + seed)).log().double()
        y = truth(x).detach()[:, 0] + sigma * randn(8, seed=2000 + seed)
        options = {
            "chains": 3,
            "draws": 60,
            "warmup": 60,
            "optimize": 0,
            "kinks": "exact",
            "monitor": lambda _: {},
        }
        fit = nn_models.fit(net, x, y, seed=seed, standardize=False, **options)
        output = fit.posterior.predict(net, x[3:4], thin=20)
        ranks.append([int((fit.sigma[:, ::20] < sigma).sum()), int((output < truth(x[3:4])).sum())])
    for column in np.array(ranks).T:
        assert stats.chisquare(np.bincount(column // 2, minlength=5)).pvalue > 1e-3


@pytest.mark.brief
def test_loaders_cover_every_row_once():
    x, y = randn(25, 2, seed=0), randn(25, seed=1)
    dataset, expected = TensorDataset(x, y), nn_models.fit(perceptron(), x, y, **BRIEF)
    for source in (dataset, DataLoader(dataset, 4, shuffle=True, drop_last=True)):
        fit = nn_models.fit(perceptron(), source, **BRIEF)
        assert fit.posterior == expected.posterior
        assert fit.score(source) == expected.score(x, y)
    split = DataLoader(dataset, 4, sampler=SubsetRandomSampler(range(10)))
    assert torch.equal(nn_models.fit(perceptron(), split, **BRIEF).posterior.attrs["y"], y[:10])


@pytest.mark.brief
def test_chunks_change_nothing(monkeypatch):
    x, y = randn(25, 2, seed=0), randn(25, seed=1)
    options = BRIEF | {"warmup": 0, "spacing": 0.001, "kinks": "absorb"}
    whole = nn_models.fit(perceptron(), x, y, **options)
    expected = whole.predict(x)
    monkeypatch.setattr("nn_models._result.predictive._NUMBERS_AT_ONCE", 8000 * 7)
    found = nn_models.fit(perceptron(), x, y, batch_size=7, **options).predict(x)
    torch.testing.assert_close(
        (found.mean, found.log_density(y)), (expected.mean, expected.log_density(y))
    )


def test_a_trained_start_keeps_the_networks_units():
    x, net = 100 * randn(40, 2, seed=0), perceptron().double()
    y = net(x).detach()[:, 0] + 0.01 * randn(40, seed=1)
    fit = nn_models.fit(net, x, y, start="trained", seed=0, warmup=50, draws=20, max_steps=32)
    assert fit.score(x, y)["rmse"] < 0.02


def test_text_columns_and_labels():
    x = pd.DataFrame({"size": randn(60, seed=0).numpy(), "kind": ["a", "B", "b ", "c"] * 15})
    y = x["kind"].map(lambda kind: "yes" if kind == "c" else "no")
    fit = nn_models.fit(perceptron(3), x, y, "bernoulli", seed=0, draws=50, warmup=50)
    assert fit.classes == ["no", "yes"]
    assert fit.score(x[["kind", "size"]], y)["accuracy"] == 1


@pytest.mark.parametrize(
    ("outputs", "y", "likelihood", "message"),
    [
        (3, torch.arange(10) % 4, "categorical", "3 in row 3.*from 0 to 2"),
        (1, torch.arange(10) % 2 * 2 - 1, "bernoulli", "0 or 1"),
        (1, torch.ones(10) / 2, "poisson", "whole numbers"),
        (1, torch.ones(9), "gaussian", "10 rows but y has 9"),
        (2, torch.ones(10), "gaussian", "2 outputs for each row, but y has 1"),
        (1, torch.ones(10), "heteroscedastic", "needs 2 outputs"),
        (1, torch.ones(10) * math.nan, "gaussian", "NaN"),
        (1, torch.ones(10), lambda out, y: out[:, None] - y, "broadcast"),
    ],
)
def test_mismatches_are_refused(outputs, y, likelihood, message):
    with pytest.raises(grhmc.TargetError, match=message):
        nn_models.fit(perceptron(outputs=outputs), randn(10, 2, seed=0), y, likelihood)


def test_a_column_of_outputs_is_matched_to_a_flat_y():
    x, y = randn(10, 2, seed=0), randn(10, seed=1)
    flat, column = (nn_models.fit(perceptron(), x, values, **BRIEF) for values in (y, y[:, None]))
    assert flat.posterior == column.posterior
    assert (flat.predict(x).mean.shape, column.predict(x).mean.shape) == ((10,), (10, 1))
    assert flat.predict(x).log_density(y[:, None]).shape == (10,)


@pytest.mark.slow  # `test_predictions_are_in_the_datas_units` is a smaller one
def test_yacht():
    options = {"seed": 0, "chains": 4, "warmup": 80, "draws": 60, "max_steps": 256}
    fit = nn_models.fit(perceptron(6, 50), *read_data("yacht_train.csv"), **options)
    assert fit.posterior.stats.kinks == "absorb"
    assert fit.score(*read_data("yacht_test.csv"))["rmse"] < 1
