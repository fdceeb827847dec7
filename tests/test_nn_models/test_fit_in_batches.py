"""`fit` with mini-batches, and its temperature on both paths."""

import os
import signal

import pytest
import torch
from support import assert_means, randn, seeded
from torch import distributions as dist
from torch import nn
from torch.utils import data

import nn_models
import torch_grhmc as grhmc
from _grhmc_shared.encoding.labels import Labels
from nn_models._data.reading import read_data
from nn_models._inspection.inspected import inspect_network
from nn_models._model.build import Choices, build_model
from nn_models._sampling import plan
from nn_models._sampling.request import Request

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
X = randn(2000, 2, seed=0).float()
Y = (X[:, 0] - X[:, 1] + randn(2000, seed=1)).float()
SHORT = {"seed": 0, "epochs": 10, "draws": 10}


def known_noise(output):
    return dist.Normal(output, 1.0, validate_args=False)


def loader(rows=400, **options):
    return data.DataLoader(data.TensorDataset(X[:rows], Y[:rows]), 50, **options)


def assert_is_the_posterior(fit, rows, temperature=1.0):
    x, y = X[:rows].double(), Y[:rows].double()
    covariance = torch.linalg.inv(x.T @ x + torch.eye(2))
    offsets = fit.posterior["net.weight"].reshape(8, -1, 2) - covariance @ x.T @ y
    scores = offsets / (temperature * covariance.diagonal()).sqrt()
    assert_means(scores, [0, 0])
    assert_means(scores.square(), [1, 1])


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (2000, {"minibatch": 50, "epochs": 60}),  # with the control variate
        (200, {"minibatch": 50, "epochs": 1500, "temperature": 0.3}),
        (200, {"temperature": 0.3, "chains": 8}),
    ],
)
def test_the_posterior_of_a_line(rows, options, scaled):
    net, own = nn.Linear(2, 1, bias=False), {"standardize": False, "seed": 0, "draws": scaled(800)}
    options = options | ({"epochs": scaled(options["epochs"])} if "epochs" in options else {})
    fit = nn_models.fit(net, X[:rows], Y[:rows], known_noise, **own, **options)
    assert_is_the_posterior(fit, rows, options.get("temperature", 1))
    assert ("mini-batches" in repr(fit)) == ("minibatch" in options)


def test_both_paths_give_the_same_kind_of_result(tmp_path):
    options = {"seed": 0, "chains": 2, "draws": 10, "prior": "learned", "temperature": 0.5}
    exact = nn_models.fit(nn.Linear(2, 1), loader(), warmup=10, **options)
    fit = nn_models.fit(nn.Linear(2, 1), loader(), epochs=10, store=tmp_path / "draws", **options)
    forms = [[(n, v.shape, v.dtype) for n, v in f.posterior.items()] for f in (exact, fit)]
    assert forms[0] == forms[1]
    assert list(fit.summary().index) == list(exact.summary().index)
    fit.save(tmp_path / "fit.pt")
    loaded = nn_models.load(tmp_path / "fit.pt", nn.Linear(2, 1))
    assert "temperature 0.5" in repr(loaded)
    assert loaded.score(loader()) == pytest.approx(fit.score(X[:400], Y[:400]))
    torch.testing.assert_close(fit.predict(loader(shuffle=True)).mean, fit.predict(X[:400]).mean)


def test_auto_takes_batches_only_where_it_must():
    x, wide = randn(20_000, 20, seed=0), nn.Sequential(nn.Linear(20, 500), nn.Linear(500, 1))
    assert "mini-batches" in repr(nn_models.fit(wide, x, x[:, 0], max_seconds=0.5))
    with pytest.raises(ValueError, match="warmup is an option of the exact sampler"):
        nn_models.fit(wide, x, x[:, 0], minibatch=True, warmup=10)
    with pytest.raises(ValueError, match="has walls"):
        nn_models.fit(wide, x, x[:, 0], epochs=1, prior=dist.Uniform(-1, 1), standardize=True)


class Stream(data.IterableDataset):
    """Rows with no length, and with new noise in each pass."""

    def __init__(self, stop_after=None):
        self.noises, self.stop_after = [], stop_after

    def __iter__(self):
        noise = 0.01 * torch.randn(200, 2)
        self.noises.append(float(noise.sum()))
        if len(self.noises) == self.stop_after:
            os.kill(os.getpid(), signal.SIGINT)
        return zip(X[:200] + noise, Y[:200], strict=True)


def test_the_exact_path_takes_its_units_from_all_of_a_long_loader(monkeypatch):
    monkeypatch.setattr("nn_models._data.reading._SAMPLE_ROWS", 100)
    net, options = seeded(lambda: nn.Linear(2, 1)), {"seed": 0, "warmup": 0, "draws": 2}
    found, expected = (
        nn_models.fit(net, *rows, compile=False, optimize=0, spacing=0.01, **options)
        for rows in ([loader()], [X[:400], Y[:400]])
    )
    torch.testing.assert_close(
        found.posterior.attrs["y_scaling"]["center"], Y[:400].double().mean()[None]
    )
    assert found.posterior == expected.posterior


def test_a_stream_is_counted_once_and_augmented_anew():
    stream, state = Stream(), torch.get_rng_state()
    fit = nn_models.fit(seeded(lambda: nn.Linear(2, 1)), data.DataLoader(stream, 50), **SHORT)
    assert len(stream.noises) == len(set(stream.noises)) == 11
    assert fit.posterior.stats.steps.tolist() == [40]
    assert torch.equal(torch.get_rng_state(), state)


def test_an_interrupted_run_keeps_its_draws_and_resumes(tmp_path):
    def run(stream, **more):
        net = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 1))
        options = {"seed": 0, "epochs": 40, "draws": 20, "prior": "learned"} | more
        return nn_models.fit(net, data.DataLoader(stream, 50), **options).posterior

    whole, path = run(Stream()), tmp_path / "run.pt"
    with pytest.warns(grhmc.SamplingWarning, match="Interrupted"):
        part = run(Stream(stop_after=35), checkpoint=path)
    assert 0 < part.stats.log_density.shape[1] < 20
    resumed = run(Stream(), checkpoint=path)
    assert resumed == whole
    torch.testing.assert_close(resumed.buffers, whole.buffers)
    with pytest.raises(ValueError, match="differs in its prior"):
        run(Stream(), checkpoint=path, prior="normal")


@pytest.mark.parametrize("trained", [False, True])
def test_only_a_batch_norm_that_has_seen_no_data_learns_its_statistics(trained, tmp_path):
    net = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 1))
    if trained:
        net(X)
    before = net[1].running_mean.clone()
    fit = nn_models.fit(net, X, Y, **SHORT | {"epochs": 60})
    assert bool(fit.posterior.buffers) != trained
    assert torch.equal(net[1].running_mean, before)
    fit.save(tmp_path / "fit.pt")
    assert nn_models.load(tmp_path / "fit.pt", net).score(X, Y)["rmse"] < 1.05


def test_loaders_that_give_nothing_are_refused():
    class Once(data.IterableDataset):
        rows = zip(X[:100], Y[:100], strict=True)

        def __iter__(self):
            return self.rows

    sources = {"only once": iter(loader()), "no rows": loader(0), "second pass": Once()}
    for message, source in sources.items():
        with pytest.raises(grhmc.TargetError, match=message):
            nn_models.fit(nn.Linear(2, 1), source, epochs=100)


@pytest.mark.quick(source="exact")  # `test_calibration` has a quick case on mini-batches
@pytest.mark.parametrize("source", ["tensors", "loader", "exact"])
def test_a_cold_posterior_is_chosen_where_it_predicts_better(source):
    """With far more inputs than rows, the prior's spread drowns what the rows say."""
    x, y = randn(150, 400, seed=0).float(), randn(150, 1, seed=1).float()
    rows = (data.TensorDataset(x, y), None) if source == "loader" else (x, y)
    net, family = nn.Sequential(nn.Linear(400, 1)), lambda out: torch.distributions.Normal(out, 3.0)
    options = {"draws": 50, "chains": 2} if source == "exact" else {"minibatch": 40, "epochs": 500}
    fit = nn_models.fit(
        net, *rows, family, temperature="auto", seed=0, standardize=False, **options
    )
    assert fit.temperature < 1
    assert "150 rows" in repr(fit)


def test_the_exact_path_in_many_pieces():
    net, own = nn.Linear(2, 1, bias=False), {"standardize": False, "seed": 0, "chains": 1}
    fit = nn_models.fit(
        net,
        X[:66],
        Y[:66],
        known_noise,
        batch_size=1,
        draws=3,
        warmup=0,
        optimize=0,
        spacing=0.05,
        **own,
    )
    weights = fit.posterior["net.weight"][0, :, 0]
    expected = (
        known_noise(weights @ X[:66].double().T).log_prob(Y[:66]).sum(1)
        - weights.square().sum(1) / 2
    )
    torch.testing.assert_close(fit.posterior.stats.log_density[0], expected, rtol=1e-3, atol=0)
    assert not fit.posterior.stats.compiled


def test_auto_stays_exact_for_a_network_with_jumps():
    class Steps(nn.Linear):
        def forward(self, x):
            return (super().forward(x) > 0).to(x) + super().forward(x)

    def uses_minibatches(middle):
        x, net = (
            randn(20_000, 20, seed=0),
            nn.Sequential(middle(20, 500), nn.ReLU(), nn.Linear(500, 1)),
        )
        found = inspect_network(net, read_data(x, x[:, 0], Labels.of), None, None)
        choices = Choices("gaussian", "normal", 1.0, "zero", "optimize", None)
        request = Request("auto", None, 1.0, None, {"max_seconds": 1})
        return plan.uses_minibatches(build_model(found, choices), request)

    assert (uses_minibatches(nn.Linear), uses_minibatches(Steps)) == (True, False)
