"""Learned priors and noise, `fit("auto")`, relevance, and the one warning."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import assert_means, generator, randn
from torch import distributions as dist
from torch import nn

import nn_models
import torch_grhmc as grhmc

quiet = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
X = randn(12, 2, seed=0)


def unit_noise(output, y):
    return -(output - y).square() / 2


def scales_by_quadrature(y):
    """The weights are integrated out, since y is normal given their scales."""
    axis = torch.linspace(-6, 6, 49, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, 1.5 * axis, 1.5 * axis)
    variances = (2 * (grid[:, :1] + grid[:, 1:])).exp().clamp(max=1e10) / 2
    of_y = dist.LowRankMultivariateNormal(0 * y, X * variances[:, None].sqrt(), torch.ones_like(y))
    levels = of_y.log_prob(y) - (grid / torch.tensor([1, 1.5, 1.5])).square().sum(1) / 2
    return levels.softmax(0) @ grid


@pytest.mark.quick(path="exact")
@quiet
@pytest.mark.parametrize("path", ["exact", "batches"])
def test_learned_scales_against_quadrature(path, scaled):
    batches = {"minibatch": 6, "epochs": scaled(8000), "draws": scaled(800)}
    options = {"draws": 1000} if path == "exact" else batches
    y, net = 2 * X[:, 0] + randn(12, seed=1), nn.Linear(2, 1, bias=False)
    fit = nn_models.fit(
        net, X, y, unit_noise, prior="learned", standardize=False, seed=0, **options
    )
    scales = torch.cat([fit.posterior[f"prior.log{n}_scale"] for n in ("", "_input")], 2)
    assert_means(scales.reshape(8, -1, 3), scales_by_quadrature(y))


@quiet
@pytest.mark.slow
def test_simulation_based_calibration_of_the_learned_prior():
    x, ranks = randn(10, 2, seed=0), []
    net = nn.Sequential(nn.Linear(2, 2), nn.ReLU(), nn.Linear(2, 1, bias=False)).double()
    for seed in range(100):
        z = randn(13, seed=seed)
        scales, factors = z[:3].exp(), (1.5 * z[3:5]).exp()
        first = z[5:9].reshape(2, 2) * scales[0] * factors / 2**0.5
        output = (x @ first.T + z[9:11] * scales[1]).relu() @ z[11:] * scales[2] / 2**0.5
        y = output + randn(10, seed=1000 + seed)
        options = {"chains": 3, "draws": 120, "warmup": 100, "standardize": False, "seed": seed}
        posterior = nn_models.fit(net, x, y, unit_noise, prior="learned", **options).posterior
        drawn = [posterior[f"prior.log{n}_scale"][:, ::40, 0] for n in ("", "_input")]
        drawn.append(posterior.predict(net, x[:1], thin=40))
        true = z[0], 1.5 * z[3], output[0]
        ties = torch.rand(9, generator=generator(seed)) < torch.rand((), generator=generator(-seed))
        pairs = zip(drawn, true, strict=True)
        ranks.append(
            [int(((d < t).flatten() | ((d == t).flatten() & ties)).sum()) for d, t in pairs]
        )
    for column in np.array(ranks).T:
        assert stats.chisquare(np.bincount(column // 2, minlength=5)).pvalue > 1e-3


@pytest.fixture(scope="module")
def table():
    """`a` and the text column matter, and the noise grows with `b`."""
    values = randn(600, 5, seed=0).numpy()
    x = pd.DataFrame({"a": values[:, 0], "b": values[:, 1], "idle": values[:, 2]})
    x["kind"] = np.array(["p", "q", "r"])[np.arange(600) % 3]
    noise = np.where(x["b"] > 0, 0.5, 0.1)
    y = 2 * x["a"].abs() + (x["kind"] == "q") + noise * values[:, 3]
    return x, y, nn_models.fit("auto", x[:300], y[:300], seed=0)


@pytest.mark.slow  # `test_real_tables` and the docstring of `fit` run "auto" on less
@pytest.mark.filterwarnings("error::torch_grhmc.SamplingWarning")
def test_auto_ends_calmly_and_finds_the_noise(table, tmp_path):
    x, y, fit = table
    assert fit.posterior.stats.stopped == "target_ess"
    assert fit.monte_carlo_error < 0.05
    fit.save(tmp_path / "fit.pt")
    prediction = nn_models.load(tmp_path / "fit.pt").predict(x[300:])
    assert prediction.scores(y[300:])["coverage"] == pytest.approx(0.9, abs=4 * 0.0173)
    b = torch.tensor(x["b"][300:].to_numpy())
    noises = [float(prediction.noise_std[rows].median()) for rows in (b < -0.5, b > 0.5)]
    errors = (y - 2 * x["a"].abs() - (x["kind"] == "q"))[:300]
    seen = [errors[rows].std() for rows in (x["b"][:300] < -0.5, x["b"][:300] > 0.5)]
    assert noises == pytest.approx(seen, rel=4.5 / (2 * 90) ** 0.5)  # about 90 rows on each side


@pytest.mark.slow  # it shares that fit
def test_relevance_is_each_columns_share_of_the_variance(table):
    shares = table[2].relevance()
    assert list(shares.index[:2]) == ["a", "kind"]
    of_a, of_kind = 4 * (1 - 2 / np.pi), 2 / 9
    assert shares["kind"] == pytest.approx(of_kind / (of_a + of_kind), abs=0.05)
    assert shares["idle"] < 0.005


@quiet
def test_auto_takes_numbered_classes_by_their_values():
    x = randn(60, 1, seed=0)
    y = 1 + (x[:, 0] > 0).long()
    fit = nn_models.fit("auto", x, y, seed=0, epochs=40)
    assert fit.classes == ["1", "2"]
    assert fit.score(x, y)["accuracy"] > 0.9
    with pytest.raises(grhmc.TargetError, match="network of your own"):
        nn_models.fit("auto", randn(60, 2, 2, seed=0), y)


def test_a_short_run_gets_one_warning_and_a_wide_network_a_hint():
    x = randn(200, 150, seed=0)
    with pytest.warns(grhmc.SamplingWarning, match="Monte Carlo error.*times as long") as caught:
        fit = nn_models.fit(nn.Linear(150, 1), x, x[:, 0], seed=0, chains=2, warmup=5, draws=5)
    assert len(caught) == 1
    assert 'prior="learned"' in repr(fit)
