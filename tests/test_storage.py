"""Saved results. The files in `fixtures/v1` must always open: never rewrite them."""

import os
import shutil

import pytest
import torch
from support import ROOT, Density, max_model, randn, seeded
from torch import nn

import nn_models
import regression
import timeseries
import torch_grhmc as grhmc

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
V1 = ROOT / "tests/fixtures/v1"


@pytest.fixture(scope="module")
def expected():
    """What the release that wrote the fixtures computed from them."""
    return torch.load(V1 / "expected.pt", weights_only=True)


def test_version_1_results(expected):
    rows = expected["rows"]
    found = {
        "posterior": grhmc.load(V1 / "posterior.pt")["q"],
        "nn_models": nn_models.load(V1 / "nn_models.pt").predict(rows).mean,
        "regression": regression.load(V1 / "regression.pt").predict(rows).mean,
        "timeseries": timeseries.load(V1 / "timeseries.pt").latent,
    }
    torch.testing.assert_close(found, {name: expected[name] for name in found})


def test_version_1_checkpoint_and_state(expected, tmp_path):
    path = shutil.copy(V1 / "checkpoint.pt", tmp_path)
    resumed = grhmc.sample(Density(max_model, 2), chains=2, draws=30, seed=0, checkpoint=path)["q"]
    assert torch.equal(resumed[:, :10], expected["posterior"])
    assert resumed.shape == (2, 30, 2)
    sampler = grhmc.GRHMC(Density(max_model, 2))
    sampler.load_state_dict(torch.load(V1 / "state.pt", weights_only=True))
    torch.testing.assert_close(sampler.step()["q"], expected["state"], rtol=0, atol=0.01)


def test_a_loaded_posterior_predicts(tmp_path):
    module = Density(max_model, 2)
    posterior = grhmc.sample(module, draws=10)
    posterior.attrs["note"] = {"a": [1, torch.ones(2)]}
    posterior.save(tmp_path / "p.pt")
    fresh = Density(max_model, 2)
    loaded = grhmc.load(tmp_path / "p.pt", target=fresh)
    assert loaded == posterior
    assert repr(loaded.stats) == repr(posterior.stats)
    assert torch.equal(loaded.predict(lambda: fresh.q + 0), posterior["q"])
    assert torch.equal(grhmc.load(tmp_path / "p.pt").predict(fresh), posterior.predict(module))
    posterior.attrs["code"] = print
    with pytest.raises(TypeError, match="attrs holds"):
        posterior.save(tmp_path / "p.pt")


def test_a_network_is_saved_with_its_frozen_weights(tmp_path):
    def build():
        return nn.Sequential(
            nn.Linear(2, 3).requires_grad_(False), nn.BatchNorm1d(3), nn.Linear(3, 1)
        )

    x = randn(12, 2, seed=0)
    fit = nn_models.fit(
        seeded(build), x, x[:, 0] + randn(12, seed=1), warmup=20, draws=10, chains=2
    )
    fit.save(tmp_path / "fit.pt")
    with pytest.raises(ValueError, match=r"load\(path, net\)"):
        nn_models.load(tmp_path / "fit.pt")
    loaded = nn_models.load(tmp_path / "fit.pt", seeded(build, seed=5))
    torch.testing.assert_close(loaded.predict(x).mean, fit.predict(x).mean)
    with pytest.raises(ValueError, match="Open it with nn_models"):
        regression.load(tmp_path / "fit.pt")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_bad_files_are_refused_and_left_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    whole = (V1 / "posterior.pt").read_bytes()
    middle = whole.index(grhmc.load(V1 / "posterior.pt")["q"].numpy().tobytes()[:8])
    (tmp_path / "short").write_bytes(whole[:-100])
    (tmp_path / "flipped").write_bytes(whole[:middle] + b"12345678" + whole[middle + 8 :])
    torch.save(torch.load(V1 / "posterior.pt") | {"version": 99}, "newer")
    torch.save({"weights": torch.ones(1)}, "foreign")
    torch.save(Trap(), "code")
    shutil.copy(V1 / "checkpoint.pt", "checkpoint")
    messages = {"short": "truncated", "flipped": "damaged", "newer": "Upgrade", "code": "damaged"}
    messages |= {"foreign": "not a posterior", "checkpoint": "holds a checkpoint"}
    for name, message in messages.items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match=message):
            grhmc.load(name)
        assert (tmp_path / name).read_bytes() == before
    assert not (tmp_path / "sprung").exists()
