"""`target_ess`, and the statistics that it rests on."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Density, max_model, randn
from torch import nn

import nn_models
import torch_grhmc as grhmc


@settings(max_examples=25)
@given(st.integers(2, 5), st.integers(4, 200), st.floats(-0.9, 0.99), st.booleans())
def test_the_summary_is_arvizs(chains, draws, memory, ties):
    arviz = pytest.importorskip("arviz")
    x = randn(chains, draws, seed=draws)
    for t in range(1, draws):
        x[:, t] += memory * x[:, t - 1]
    x = x.relu() if ties else x
    found, values = grhmc.summarize({"x": x}).iloc[0], x.numpy()
    assert found["ess_bulk"] == pytest.approx(float(arviz.ess(values)), rel=1e-3)
    assert found["ess_tail"] == pytest.approx(float(arviz.ess(values, method="tail")), rel=1e-3)
    assert found["mcse_mean"] == pytest.approx(float(arviz.mcse(values).item()), rel=1e-3)
    assert found["r_hat"] == pytest.approx(float(arviz.rhat(values)), rel=1e-2)
    assert found["2.5%"] == pytest.approx(np.quantile(values, 0.025))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("target_ess", [400, 20_000])
def test_a_run_stops_soon_after_it_is_good(target_ess, capsys):
    options = {"seed": 0, "target_ess": target_ess}
    posterior = grhmc.sample(Density(max_model, 2), **options, progress=True)
    table = grhmc.summarize({**posterior, "density": posterior.stats.log_density})
    assert posterior.stats.stopped == "target_ess"
    assert target_ess <= table["ess_bulk"].min() < 1.5 * target_ess
    assert table["r_hat"].max() < 1.05
    assert f"of {target_ess}" in capsys.readouterr().err
    assert posterior == grhmc.sample(Density(max_model, 2), **options, max_seconds=500)


def test_chains_that_disagree_run_to_the_limit_and_say_so():
    module = Density(lambda q: torch.logaddexp(-q * q, -((q - 40) ** 2)).sum(), 1)
    with pytest.warns(grhmc.SamplingWarning) as caught:
        posterior = grhmc.sample(
            module, init={"q": [[0.0], [40.0]]}, chains=2, target_ess=50, draws=300, seed=0
        )
    assert (posterior.stats.stopped, posterior["q"].shape[1]) == ("draws", 300)
    assert "limit of draws short of target_ess=50" in str(caught[-1].message)


@pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    module, options = Density(max_model, 2), {"seed": 0, "target_ess": 3000}
    whole, path = grhmc.sample(module, **options), tmp_path / "run.pt"
    grhmc.sample(module, **options, draws=130, checkpoint=path)
    for _ in range(2):
        assert grhmc.sample(module, **options, checkpoint=path) == whole


@pytest.mark.filterwarnings("error")
def test_a_fit_runs_until_it_is_good_unless_draws_are_given():
    x = randn(50, 2, seed=0)
    y = x[:, 0] + randn(50, seed=1)
    fit = nn_models.fit(nn.Linear(2, 1), x, y, seed=0)
    assert fit.posterior.stats.stopped == "target_ess"
    assert fit.summary()["ess_bulk"].min() >= 400
    assert nn_models.fit(nn.Linear(2, 1), x, y, seed=0, draws=700).sigma.shape[1] == 700
