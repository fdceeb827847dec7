"""A fit that starts from an earlier one."""

import numpy as np
import pandas as pd
import pytest
import torch
from support import assert_means, randn, seeded
from torch import distributions as dist
from torch import nn

import nn_models
import torch_grhmc as grhmc

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
X = randn(220, 2, seed=0)
# The new rows lie on another line, so draws that stayed where they began would be found out.
Y = X[:, 0] + 0.5 * randn(220, seed=1) + 2 * (torch.arange(220) >= 200)
SHORT = {"seed": 0, "epochs": 10, "draws": 8}


def known_noise(output):
    return dist.Normal(output, 0.5)


def network(activation=nn.ReLU, width=3):
    return seeded(lambda: nn.Sequential(nn.Linear(2, width), activation(), nn.Linear(width, 1)))


@pytest.mark.parametrize(
    "options",
    [{"draws": 300, "chains": 4}, {"minibatch": 55, "epochs": 500, "draws": 300, "chains": 2}],
    ids=["exact", "mini-batches"],
)
def test_a_linear_model_reaches_the_posterior_of_all_the_rows(options):
    net = seeded(lambda: nn.Linear(2, 1))
    centre = torch.cat([net.weight[0], net.bias]).detach().double()
    prior = {"prior_mean": "trained", "prior_scale": 0.1}
    earlier = nn_models.fit(net, X[:200], Y[:200], known_noise, seed=0, **prior, **options)
    with torch.no_grad():
        net.weight.add_(5)  # which must not move the prior
    fit = nn_models.fit(net, X, Y, start=earlier, seed=1, **options)

    design = torch.cat([X, torch.ones(220, 1)], 1)
    covariance = torch.linalg.inv(design.T @ design / 0.25 + torch.eye(3) / 0.01)
    mean = covariance @ (design.T @ Y / 0.25 + centre / 0.01)
    draws = torch.cat([fit.posterior["net.weight"][:, :, 0], fit.posterior["net.bias"]], 2)
    scores = (draws - mean) / covariance.diag().sqrt()
    assert_means(torch.cat([scores, scores**2], 2), [0, 0, 0, 1, 1, 1])
    assert not fit.posterior.descent
    if "epochs" not in options:
        warming = [f.posterior.stats.refreshes.sum() for f in (earlier, fit)]
        assert warming[1] < 0.9 * warming[0]


@pytest.mark.parametrize("first", [SHORT, {"chains": 2, "draws": 10, "warmup": 10, "seed": 0}])
def test_a_saved_fit_keeps_its_units_and_its_prior_on_the_other_path_too(first, tmp_path):
    nn_models.fit(network(), X[:200], Y[:200], prior="learned", **first).save(tmp_path / "fit.pt")
    earlier = nn_models.load(tmp_path / "fit.pt")
    fit = nn_models.fit(network(), 3 * X, 5 + Y, start=earlier, chains=3, **SHORT)
    for name in ("x_scaling", "y_scaling"):
        torch.testing.assert_close(fit.posterior.attrs[name], earlier.posterior.attrs[name])
    assert fit.posterior["prior.log_scale"].shape == (3, 8, 4)
    assert fit.posterior.attrs["rows"] == 220


@pytest.mark.quick(shops=4)
@pytest.mark.parametrize("shops", [4, 70], ids=["indicators", "a lookup"])
def test_auto_learns_new_levels_and_rows_beyond_its_range(shops):
    random, rows = np.random.default_rng(0), np.arange(700)
    shop = np.where(rows < 600, rows % shops, shops + rows % 2)
    x = pd.DataFrame({"day": rows + 0.5, "shop": [f"s{k}" for k in shop]})
    effects = np.r_[random.normal(size=shops), -2, 2]
    y = effects[shop] + rows / 300 + 0.3 * random.normal(size=700)
    earlier = nn_models.fit("auto", x[:600], y[:600], "gaussian", seed=0, epochs=60)
    fit = nn_models.fit("auto", x, y, start=earlier, seed=0, epochs=100)
    assert fit.posterior.attrs["selection"] == earlier.posterior.attrs["selection"]
    prediction = fit.predict(x[600:])
    assert prediction.scores(y[600:])["rmse"] < 0.45  # the noise is 0.3, and pooling them gives 2
    assert prediction.std.max() < 0.7


def test_a_start_that_does_not_suit_is_refused(tmp_path):
    table = pd.DataFrame(X.numpy(), columns=["a", "b"])
    earlier = nn_models.fit(network(), table, Y, **SHORT)
    earlier.save(tmp_path / "small.pt", draws=4)
    call = {"net": network(), "x": table, "y": Y, "start": earlier, "draws": 10**9}
    faults = {
        "other weights": {"net": network(width=4)},
        "other outputs": {"net": network(nn.Tanh)},
        "likelihood 'gaussian'": {"likelihood": "student_t"},
        "another prior": {"prior": "learned"},
        "has another prior": {"prior_scale": 3.0},
        "no column 'c'": {"x": table.assign(c=1.0)},
        "no column 'b'": {"x": table[["a"]]},
        "2 columns of x": {"x": X[:, :1]},
        "no offset": {"offset": Y},
        "too small": {"start": nn_models.load(tmp_path / "small.pt")},
    }
    for message, change in faults.items():
        with pytest.raises(ValueError, match=message):
            nn_models.fit(**call | change)
    auto = nn_models.fit("auto", table, Y, **SHORT)
    with pytest.raises(grhmc.TargetError, match="comes from fit"):
        nn_models.fit(**call | {"start": auto})
