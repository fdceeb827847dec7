"""Saved results. The files in `fixtures` must always open: never rewrite them."""

import copy
import functools
import os
import pickle
import shutil

import pytest
import torch
import version_3
import version_4
from known_targets import TARGETS, flat, normal
from processes import ROOT
from support import Density, assert_means, circle_density, max_model, randn, seeded
from torch import nn

import nn_models
import regression
import timeseries
import torch_grhmc as grhmc
from nn_models._inspection.network import perceptron

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
V1, V2, V3, V4 = (ROOT / f"tests/fixtures/v{number}" for number in (1, 2, 3, 4))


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


def beta_with_a_sampled_shape(q):
    return torch.distributions.Beta(2 + q.sum() * 0, 3.0).log_prob(q).sum()


def test_version_1_runs_go_on_as_they_began(tmp_path):
    def resumed(name, run):
        path = shutil.copy(V1 / "runs" / name, tmp_path)
        (kept,) = torch.load(path)["content"]["beside"]["blocks"]["draws"]
        for _ in range(2):  # the second time, from the file that the first has rewritten
            posterior = run(seed=0, draws=1000, checkpoint=path)
            assert torch.equal(flat(posterior)[:, :6], kept)
        return posterior

    module = Density(beta_with_a_sampled_shape, [0.5])
    beta = resumed("beta.pt", functools.partial(grhmc.sample, module, chains=2))
    assert beta.stats.integrator == "rk32"
    assert_means(beta["q"], [0.4])

    x, net = randn(12, 2, seed=0), nn.Sequential(nn.Linear(2, 2), nn.ReLU(), nn.Linear(2, 1))
    y = x[:, 0].abs() + 0.2 * randn(12, seed=1)
    fitted = resumed("network.pt", lambda **o: nn_models.fit(net, x, y, **o).posterior)
    assert fitted.stats.integrator == "rkn43"
    with pytest.raises(ValueError, match="other data"):
        nn_models.fit(net, x, -y, seed=0, checkpoint=shutil.copy(V1 / "runs/network.pt", tmp_path))


def test_a_version_1_state_in_the_middle_of_its_warm_up():
    known = TARGETS["unit_circle"]()
    sampler = grhmc.GRHMC(Density(circle_density, 2), chains=4)
    sampler.load_state_dict(torch.load(V1 / "runs/warming.pt"))
    draws = torch.stack([sampler.step()["q"] for _ in range(1000)], 1)
    assert_means(known.statistic(draws), known.means)


def test_version_2_results_and_pickles():
    expected = torch.load(V2 / "expected.pt")
    x = expected["x"]

    def unpickled(name):
        return pickle.loads((V2 / f"{name}.pickle").read_bytes())

    prediction = unpickled("prediction")
    found = {
        "posterior": grhmc.load(V2 / "posterior.pt")["q"],
        "hierarchical": nn_models.load(V2 / "hierarchical.pt").predict(x).mean,
        "heteroscedastic": nn_models.load(V2 / "heteroscedastic.pt").predict(x).std,
        "classes": nn_models.load(V2 / "classes.pt").predict(x).mean,
        "regressor": torch.tensor(unpickled("regressor").predict(x.numpy())),
        "classifier": torch.tensor(unpickled("classifier").predict_proba(x.numpy())),
        "prediction": prediction.log_density(expected["y"]),
    }
    torch.testing.assert_close(found, {name: expected[name] for name in found})
    assert prediction.scores(expected["y"]) == unpickled("fit").score(x, expected["y"])


def trained_norm():
    """Version 2 standardised its inputs all the same."""
    net = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1))
    net[0].running_mean.fill_(3.0)
    return net


@pytest.mark.quick(name=["heteroscedastic", "standardised"])
@pytest.mark.parametrize(
    ("name", "net", "options"),
    [
        ("hierarchical", lambda: perceptron([2, 2, 1]), {"prior": "hierarchical"}),
        ("heteroscedastic", lambda: perceptron([2, 2, 2]), {"likelihood": "heteroscedastic"}),
        ("standardised", trained_norm, {}),
    ],
)
def test_version_2_fits_go_on_as_they_began(name, net, options, tmp_path):
    expected, path = torch.load(V2 / "expected.pt"), shutil.copy(V2 / f"{name}_run.pt", tmp_path)
    (kept,) = torch.load(path)["content"]["beside"]["blocks"]["draws"]
    for draws in (10, 14):  # the second time, from the file that the first has rewritten
        fit = nn_models.fit(
            net(), expected["x"], expected["y"], seed=0, draws=draws, checkpoint=path, **options
        )
        assert torch.equal(flat(fit.posterior)[:, :6], kept)


def test_version_2_checkpoint_and_states(tmp_path):
    expected, path = torch.load(V2 / "expected.pt"), shutil.copy(V2 / "checkpoint.pt", tmp_path)
    resumed = grhmc.sample(Density(max_model, 2), chains=2, draws=30, seed=0, checkpoint=path)
    assert torch.equal(resumed["q"][:, :10], expected["posterior"])
    sampler = grhmc.GRHMC(Density(max_model, 2))
    sampler.load_state_dict(torch.load(V2 / "state.pt"))
    torch.testing.assert_close(sampler.step()["q"], expected["state"], rtol=0, atol=0.01)

    warming = grhmc.GRHMC(Density(normal, 3), chains=4, integrator="leapfrog")
    warming.load_state_dict(torch.load(V2 / "warming.pt"))
    assert_means(torch.stack([warming.step()["q"] for _ in range(400)], 1) ** 2, [1, 1, 1])


def test_version_3_results_and_pickles():
    expected, (x, y) = torch.load(V3 / "expected.pt"), version_3.table()

    def unpickled(name):
        return pickle.loads((V3 / f"{name}.pickle").read_bytes())

    found = {
        "auto": nn_models.load(V3 / "auto.pt").predict(x[:8]).mean,
        "auto_batches_run": unpickled("fit").predict(x[:8]).mean,
        "prediction": unpickled("prediction").log_density(y[:8]),
        "regressor": torch.tensor(unpickled("regressor").predict(version_3.X[:8].numpy())),
        "regression": regression.load(V3 / "regression.pt").predict(x.fillna(0.0)[:8]).mean,
        "timeseries": timeseries.load(V3 / "timeseries.pt").latent,
    }
    torch.testing.assert_close(
        found, {name: expected[name] for name in found}, rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize("stop", [*version_3.STOPS, "pickle"])
def test_version_3_loops_keep_their_draws_and_go_on(stop):
    if stop == "pickle":
        model, sampler = pickle.loads((V3 / "loop.pickle").read_bytes())
    else:
        model, state = version_3.network(norm=True), torch.load(V3 / f"loop_{stop}.pt")
        sampler = grhmc.MiniBatchGRHMC(model, 96, 24, version_3.STEPS)
        model.load_state_dict(state["model"])
        sampler.load_state_dict(state["sampler"])
    had = sampler.draws_taken
    posterior = version_3.train(model, sampler, version_3.STEPS).posterior()
    assert posterior.stats.metric == "diagonal"
    unbroken = torch.load(V3 / "expected.pt")["loop"]
    assert list(posterior) == list(unbroken)
    assert_begins_with(posterior, {name: draws[:, :had] for name, draws in unbroken.items()})


def resumed_twice(name, folder, *args, **options):
    """The second time, from the file that the first has rewritten."""
    path = shutil.copy(V3 / f"{name}.pt", folder)
    first, second = (
        nn_models.fit(*args, checkpoint=path, **options, **version_3.IN_BATCHES) for _ in range(2)
    )
    assert torch.equal(first.predict(args[1][:8]).mean, second.predict(args[1][:8]).mean)
    return first


def test_version_3_fits_go_on_with_the_model_that_they_had(tmp_path):
    expected, table = torch.load(V3 / "expected.pt"), version_3.table()
    rows = version_3.X, version_3.Y
    fit = resumed_twice("learned_run", tmp_path, version_3.network(), *rows, prior="learned")
    # Its later draws are other numbers, from the same posterior.
    prediction = fit.predict(version_3.X[:8])
    assert ((prediction.mean - expected["learned_run"]).abs() < prediction.std).all()
    fit = resumed_twice("auto_batches_run", tmp_path, "auto", *table)
    unbroken = pickle.loads((V3 / "fit.pickle").read_bytes()).posterior
    forms = [[(name, v.shape) for name, v in each.items()] for each in (fit.posterior, unbroken)]
    assert forms[0] == forms[1]
    path = shutil.copy(V3 / "auto_run.pt", tmp_path)
    for draws in (10, 14):
        fit = nn_models.fit("auto", *table, draws=draws, checkpoint=path, **version_3.EXACT)
        # The stored values are multiplied by an exponential, whose last bit varies by processor.
        kept = fit.posterior["net.0.weight"][:, :6]
        torch.testing.assert_close(kept, expected["auto_draws"], rtol=1e-14, atol=0)
    path = shutil.copy(V3 / "checkpoint.pt", tmp_path)
    resumed = grhmc.sample(Density(max_model, 2), chains=2, draws=30, seed=0, checkpoint=path)
    assert torch.equal(resumed["q"][:, :10], expected["posterior"])


def test_version_4_results_and_pickles():
    expected, x = torch.load(V4 / "expected.pt"), version_4.X[:8]

    def unpickled(name):
        return pickle.loads((V4 / f"{name}.pickle").read_bytes())

    found = {
        "auto": nn_models.load(V4 / "auto.pt").predict(version_4.table()[0][:8]).mean,
        "classes": unpickled("fit").predict(x).mean,
        "small": nn_models.load(V4 / "small.pt").predict(x).mean,
        "prediction": unpickled("prediction").log_density(version_4.CLASSES[:8]),
        "regressor": torch.tensor(unpickled("regressor").predict(x.numpy())),
        "loop_outputs": grhmc.load(V4 / "loop_posterior.pt").predict(version_4.loop_model(""), x),
        "regression": regression.load(V4 / "regression.pt").predict(x).mean,
        "timeseries": timeseries.load(V4 / "timeseries.pt").latent,
    }
    torch.testing.assert_close(
        found, {name: expected[name] for name in found}, rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize("name", ["classes", "small"])
def test_a_version_4_fit_is_calibrated_around_the_mean_of_its_draws(name):
    """The labels are noise, so it must become less sure."""
    fit = nn_models.load(V4 / f"{name}.pt").calibrate(randn(300, 2, seed=9), torch.arange(300) % 3)
    assert fit.calibration["sharpness"] < 0.5
    assert "around their mean" in repr(fit)


def assert_begins_with(posterior, kept):
    for name, draws in kept.items():
        assert torch.equal(posterior[name][:, : draws.shape[1]], draws)
        assert posterior[name].shape[1] > draws.shape[1]
        assert posterior[name].isfinite().all()


@pytest.mark.parametrize(
    ("name", "stop"),
    [(name, stop) for name, stops in version_4.LOOPS.items() for stop in stops]
    + [("kronecker", "pickle")],
)
def test_version_4_loops_keep_their_draws_and_go_on(name, stop):
    if stop == "pickle":
        model, sampler = pickle.loads((V4 / "loop.pickle").read_bytes())
    else:
        model, state = version_4.loop_model(name), torch.load(V4 / f"loop_{name}_{stop}.pt")
        sampler = grhmc.MiniBatchGRHMC(model, 96, 24, version_4.STEPS)
        model.load_state_dict(state["model"])
        sampler.load_state_dict(state["sampler"])
    had_draws = sampler.draws_taken
    posterior = version_4.train(model, sampler, version_4.STEPS).posterior()
    kept = torch.load(V4 / "expected.pt")[f"loop_{name}"]
    assert list(posterior) == list(kept)
    assert_begins_with(posterior, kept if had_draws else {})
    assert not torch.equal(*next(iter(posterior.values()))[0, -2:])


def test_version_4_fits_go_on_with_the_model_that_they_had(tmp_path):
    expected, table = torch.load(V4 / "expected.pt"), version_4.table()
    rows, classes = (version_4.X, version_4.Y), (version_4.X, version_4.CLASSES, "categorical")

    def resumed(name, *args, **options):
        path = shutil.copy(V4 / f"{name}.pt", tmp_path)
        first, second = (nn_models.fit(*args, checkpoint=path, **options) for _ in range(2))
        assert first.posterior == second.posterior
        return first.posterior

    learned = {"prior": "learned", **version_4.IN_BATCHES}
    posterior = resumed("learned_run", version_4.network(), *rows, **learned)
    assert_begins_with(posterior, expected["learned_run"])
    posterior = resumed("auto_batches_run", "auto", *table, **version_4.IN_BATCHES)
    assert_begins_with(posterior, expected["auto_batches_run"])
    posterior = resumed(
        "cooling_run", version_4.network(3), *classes, temperature="auto", **learned
    )
    assert posterior["net.0.weight"].shape[:2] == (1, 8)
    exact = {"auto_run": ("auto", *table), "exact_run": (version_4.network(), *rows)}
    for name, args in exact.items():
        posterior = resumed(name, *args, prior="learned", draws=10, **version_4.EXACT)
        kept = posterior["net.0.weight"][:, :6]
        torch.testing.assert_close(kept, expected[name], rtol=1e-14, atol=0)


def test_a_rewritten_file_keeps_its_mode(tmp_path):
    posterior, path = grhmc.load(V1 / "posterior.pt"), tmp_path / "p.pt"
    posterior.save(path)
    path.chmod(0o640)
    posterior.save(path)
    assert path.stat().st_mode & 0o777 == 0o640


def test_draws_in_a_folder_are_those_in_memory(tmp_path):
    module, options = Density(max_model, 2), {"seed": 0, "store": tmp_path / "draws"}
    expected = grhmc.sample(module, seed=0, draws=500)
    short = grhmc.sample(module, draws=30, checkpoint=tmp_path / "run.pt", **options)
    mapped = grhmc.sample(module, draws=500, checkpoint=tmp_path / "run.pt", **options)
    grhmc.sample(module, draws=50, **options | {"seed": 1})
    assert mapped == expected
    assert torch.equal(short["q"], expected["q"][:, :30])
    assert mapped.summary().equals(expected.summary())
    assert torch.equal(mapped.predict(module), expected.predict(module))
    mapped.save(tmp_path / "p.pt")
    assert grhmc.load(tmp_path / "p.pt") == expected
    with pytest.raises(ValueError, match="store="):
        grhmc.sample(module, seed=0, checkpoint=tmp_path / "run.pt")


def test_samplers_and_posteriors_can_be_copied():
    sampler = grhmc.GRHMC(Density(max_model, 2), seed=0)
    sampler.step()
    copies = copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler))
    expected = [sampler.step()["q"] for _ in range(3)]
    for other in copies:
        assert all(torch.equal(other.step()["q"], draw) for draw in expected)
    posterior = grhmc.sample(Density(lambda q: -q * q, 0.0), draws=10)
    assert pickle.loads(pickle.dumps(posterior)) == copy.deepcopy(posterior) == posterior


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
