"""Weights, offsets and censoring as people give them; what "auto" makes of y; the prior."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from support import STANDARD_ERRORS, assert_means, randn, seeded
from torch import distributions as dist
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import nn_models
import torch_grhmc as grhmc
from nn_models._model.user_likelihood import outputs_taken

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
X = randn(48, 2, seed=0)
Y = 10 + 3 * X[:, 0] + randn(48, seed=1) * (1 + X[:, 1].abs())
COUNTS = (4 * (X[:, 1] > 0) + (X[:, 0] > 0)).long()
SHORT = {"seed": 0, "epochs": 5, "draws": 8}


def line(outputs=1):
    return seeded(lambda: nn.Linear(2, outputs))


@pytest.mark.quick(options={"draws": 400})
@pytest.mark.parametrize("options", [{"draws": 400}, {"minibatch": 12, "epochs": 600}])
def test_whole_weights_give_the_posterior_of_repeated_rows(options):
    """With a known noise that posterior is normal. A row of weight zero may hold anything."""
    x, y = X.where(COUNTS[:, None] > 0, 1e9), Y.where(COUNTS > 0, -1e9) / 10
    fit = nn_models.fit(
        line(), x, y, lambda out: dist.Normal(out, 1.0), weights=COUNTS, seed=0, **options
    )
    many = X.repeat_interleave(COUNTS, 0)
    design = nn.functional.pad((many - many.mean(0)) / many.std(0), (0, 1), value=1.0)
    covariance = torch.linalg.inv(design.T @ design + torch.eye(3))
    mean = covariance @ design.T @ y.repeat_interleave(COUNTS)
    drawn = torch.cat([fit.posterior[f"net.{n}"].flatten(2) for n in ("weight", "bias")], 2)
    scores = ((drawn - mean) / covariance.diagonal().sqrt()).flatten(0, 1)
    scores = scores[: len(scores) // 8 * 8].view(8, -1, 3)
    assert_means(torch.cat([scores, scores**2], 2), [0, 0, 0, 1, 1, 1])


def test_weights_hold_for_the_units_and_the_scores():
    x, y = X.repeat_interleave(COUNTS, 0), Y.repeat_interleave(COUNTS)
    for net in (line(), "auto"):
        fit, repeated = (
            nn_models.fit(net, X, Y, weights=COUNTS, **SHORT),
            nn_models.fit(net, x, y, **SHORT),
        )
        for name in ("x_scaling", "y_scaling", "features"):
            torch.testing.assert_close(fit.posterior.attrs[name], repeated.posterior.attrs[name])
        assert fit.score(X, Y, weights=COUNTS) == pytest.approx(fit.score(x, y), rel=1e-4)


def test_a_loader_takes_terms_in_the_order_of_its_dataset():
    loader, terms = (
        DataLoader(TensorDataset(X, Y), 10, shuffle=True),
        {"offset": X[:, 1], "weights": COUNTS},
    )
    fit = nn_models.fit(line(), loader, **terms, **SHORT)
    assert fit.posterior == nn_models.fit(line(), X, Y, **terms, **SHORT).posterior
    assert fit.score(loader, **terms) == pytest.approx(fit.score(X, Y, **terms), rel=1e-5)


def test_terms_by_the_names_of_columns(tmp_path):
    table = pd.DataFrame(
        {"a": X[:, 0], "b": X[:, 1], "n": COUNTS, "base": 100 * X[:, 1], "lost": Y > 12}
    )
    names, y = {"weights": "n", "offset": "base", "censored": "lost"}, Y + 100 * X[:, 1]
    nn_models.fit("auto", table, y, "student_t", **names, **SHORT).save(
        tmp_path / "fit.pt", 4, False
    )
    fit, plain = nn_models.load(tmp_path / "fit.pt"), table[["a", "b"]]
    shift = fit.predict(table).mean - fit.predict(plain, offset=0).mean
    torch.testing.assert_close(shift, 100 * X[:, 1])
    assert fit.score(table, y) == fit.score(plain, y, **{t: table[n] for t, n in names.items()})
    assert len(fit.plot(table, y).axes) == 6
    with pytest.raises(grhmc.TargetError, match="offset=, or a column 'base'"):
        fit.predict(plain)
    with pytest.warns(UserWarning, match="taken as exact"):
        fit.score(plain, y, offset=0)
    with pytest.raises(grhmc.TargetError, match="had no offset"):
        nn_models.fit(line(), X, Y, **SHORT).predict(X, offset=1)


def test_censored_rows_are_scored_by_their_tails():
    each, y = dist.Normal(torch.zeros(1, 4000).double(), 1.0), randn(4000, seed=0)
    scores = nn_models.Prediction(lambda _: each, 4000, 4000).scores(y.clamp(max=0), censored=y > 0)
    expected = torch.where(y > 0, math.log(0.5), each.log_prob(y)[0]).mean()
    assert scores["log_density"] == pytest.approx(float(expected))
    assert scores["coverage"] == pytest.approx(0.9, abs=STANDARD_ERRORS * (0.09 / 4000) ** 0.5)
    assert scores["rmse"] == pytest.approx(float(y[y <= 0].square().mean().sqrt()))


def changed(values, value):
    return values.double().index_fill(0, torch.tensor([7]), value)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"weights": changed(COUNTS, -1)}, "weights is -1 in row 7"),
        (Y, {"weights": changed(COUNTS, math.nan)}, "weights is missing in row 7"),
        (Y, {"weights": 0 * COUNTS}, "zero in every row"),
        (Y, {"weights": COUNTS[1:]}, r"\(47,\), but there are 48 rows"),
        (Y, {"weights": "n"}, "no table"),
        (Y, {"offset": changed(Y, -math.inf)}, "offset is -inf in row 7"),
        (Y, {"offset": X}, "2 values for each row"),
        (Y, {"censored": changed(0 * Y, 2)}, "censored is 2 in row 7"),
        (Y > 9, {"censored": Y > 9, "likelihood": "bernoulli"}, "Classes have no order"),
        (Y, {"censored": Y > 9, "likelihood": lambda out, y: -(out - y).abs()}, "distribution"),
        (changed(Y.abs(), 0), {"likelihood": "gamma", "weights": torch.arange(48)}, "0 in row 7"),
        (changed(Y.abs(), -1), {"likelihood": "lognormal"}, "-1 in row 7.*above zero"),
        (changed(COUNTS, 0.5), {"likelihood": "negative_binomial"}, "0.5 in row 7"),
    ],
)
def test_bad_terms_are_named(y, options, message):
    with pytest.raises(grhmc.TargetError, match=message):
        nn_models.fit(line(), X, y, **options)


def test_normalised_weights_get_a_warning():
    with pytest.warns(UserWarning, match="sum to 1 for"):
        nn_models.fit(line(), X, Y, weights=COUNTS / COUNTS.sum(), **SHORT)


def test_with_an_offset_a_few_whole_numbers_are_counts():
    fit = nn_models.fit("auto", X, COUNTS.clamp(max=1), offset=X[:, 0], **SHORT)
    assert "negative_binomial" in repr(fit)
    assert "read as a log exposure" in repr(fit)


@pytest.mark.parametrize(
    ("family", "y", "outputs"),
    [
        (lambda out: dist.Laplace(out, 1.0), Y, 1),
        (lambda out: dist.Normal(out[..., 0], out[..., 1].exp()), Y, 2),
        (lambda out, y: dist.StudentT(*out.exp().unbind(1)).log_prob(y), Y, 2),
        (lambda out: dist.Categorical(logits=out), COUNTS, 6),
        (lambda out, y: out - out.logcumsumexp(0), Y, 1),
    ],
)
def test_the_outputs_of_a_users_likelihood_are_found(family, y, outputs):
    assert outputs_taken(family, y) == outputs


def test_auto_with_a_likelihood_of_the_users():
    fit = nn_models.fit("auto", X, Y, lambda out: dist.Normal(out[:, 0], out[:, 1].exp()), **SHORT)
    assert fit.posterior["net.4.bias"].shape[2] == 2
    with pytest.raises(grhmc.TargetError, match="no number of outputs"):
        nn_models.fit("auto", X, Y, lambda out: dist.Normal(out[:, 0, 0], 1.0))


@pytest.mark.quick(variance=3)
@pytest.mark.parametrize(
    ("prior", "variance"), [("normal", 1), ("laplace", 2), (dist.Uniform(-3.0, 3.0), 3)]
)
def test_the_prior_in_the_datas_units(prior, variance):
    fit = nn_models.fit(
        line(),
        X,
        Y,
        prior=prior,
        standardize=True,
        chains=2,
        warmup=5,
        draws=4,
        compile=False,
        optimize=0,
        max_steps=4,
    )
    before = fit.prior_predict(X.mean(0) + X.std(0) * torch.tensor([[1.0, 2.0]]))
    scores = ((before.means - Y.mean()) / Y.std()).view(8, -1, 1)
    assert_means(torch.cat([scores, scores**2], 2), [0, 6 * variance])
    # The noise scale is Exponential(1), whose square has a mean of 2 and a variance of 20.
    noise = float(before.noise_std / Y.std()) ** 2
    assert noise == pytest.approx(2, abs=STANDARD_ERRORS * (20 / 1000) ** 0.5)


def test_a_learned_prior_is_stored_and_arviz_gets_names(tmp_path):
    table = pd.DataFrame({"a": X[:, 0], "kind": ["u", "v"] * 24})
    fit = nn_models.fit("auto", table, np.where(Y > 10, "high", "low"), **SHORT)
    fit.save(tmp_path / "fit.pt")
    assert torch.equal(
        nn_models.load(tmp_path / "fit.pt").prior_predict(table).mean, fit.prior_predict(table).mean
    )
    data = fit.to_arviz()
    assert list(data.posterior["net.0.weight"]["column"]) == ["a", "kind=u", "kind=v", "kind=(new)"]
    assert list(data.prior["net.4.bias"]["class"]) == ["high", "low"]
    scores = data.prior["net.4.bias"] / np.exp(data.prior["prior.log_scale"][..., 5]) / 2
    assert float((scores**2).mean()) == pytest.approx(1, abs=STANDARD_ERRORS * (2 / 400) ** 0.5)
    two = nn_models.fit(line(2), X, pd.DataFrame({"low": Y, "high": 2 * Y}), **SHORT).to_arviz()
    assert (
        list(two.posterior["sigma"]["output"])
        == list(two.observed_data["output"])
        == ["low", "high"]
    )


def test_a_draw_of_the_prior_has_its_own_batch_statistics():
    net = seeded(lambda: nn.Sequential(nn.Linear(2, 1), nn.BatchNorm1d(1, affine=False)))
    means = nn_models.fit(net, X, Y, standardize=False, **SHORT).prior_predict(X).means
    assert float(means.std(1).median()) == pytest.approx(1, abs=1e-3)
