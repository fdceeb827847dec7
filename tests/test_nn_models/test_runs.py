"""The one loop, over both samplers: interruption, resumption, a full disk and other data."""

import errno
import signal

import pytest
import torch
from support import randn, seeded
from torch import nn
from torch.utils import data

import nn_models
import torch_grhmc as grhmc
from nn_models._result import convergence
from torch_grhmc import _storage
from torch_grhmc._run import loop

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
X = randn(100, 2, seed=0).float()
Y = X[:, 0] + 0.3 * randn(100, seed=1).float()
PATHS = {
    "exact": {"chains": 2, "warmup": 20, "draws": 500},
    "batches": {"minibatch": 25, "epochs": 60, "draws": 20},
    "cooling": {"minibatch": 25, "epochs": 60, "draws": 20, "temperature": "auto"},
}
both = pytest.mark.parametrize("path", ["exact", "batches"])


def run(path, x=X, y=Y, **more):
    return nn_models.fit(
        seeded(lambda: nn.Linear(2, 1)), x, y, seed=0, **PATHS[path] | more
    ).posterior


@pytest.mark.parametrize("path", PATHS)
def test_an_interrupted_run_resumes_to_the_same_draws(path, tmp_path, monkeypatch):
    whole, show = run(path), loop.Run._show

    def interrupt(self, bar):
        show(self, bar)
        if self._sampler.warmed_up:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop.Run, "_show", interrupt)
        run(path, checkpoint=tmp_path / "run.pt")
    assert run(path, checkpoint=tmp_path / "run.pt") == whole


@both
def test_an_interrupted_run_keeps_its_draws(path, monkeypatch):
    def interrupt(self, bar):
        if self._sampler.drawn:
            signal.raise_signal(signal.SIGINT)

    whole = run(path)["net.weight"]
    monkeypatch.setattr(loop.Run, "_show", interrupt)
    with pytest.warns(grhmc.SamplingWarning, match="Interrupted"):
        part = run(path)["net.weight"]
    assert 0 < part.shape[1] < whole.shape[1]
    assert torch.equal(part, whole[:, : part.shape[1]])


@both
def test_a_checkpoint_of_other_data_or_the_other_sampler_is_refused(path, tmp_path):
    run(path, checkpoint=tmp_path / "run.pt")
    for x, y in (X.flip(1), Y), (X, Y.flip(0)):
        with pytest.raises(ValueError, match="other data"):
            run(path, x, y, checkpoint=tmp_path / "run.pt")
    with pytest.raises(ValueError, match=r"mini-batches|exact sampler"):
        run("exact" if path == "batches" else "batches", checkpoint=tmp_path / "run.pt")


@both
def test_a_full_disk_loses_no_run(path, tmp_path, monkeypatch):
    write = _storage.write

    def only_once(file, *rest):
        if file.exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, *rest)

    monkeypatch.setattr(_storage, "write", only_once)
    with pytest.warns(grhmc.SamplingWarning, match="could not be updated"):
        assert run(path, checkpoint=tmp_path / "run.pt") == run(path)


@pytest.mark.parametrize(("path", "more"), [("exact", {"draws": 600}), ("batches", {"epochs": 90})])
def test_a_finished_run_can_be_made_longer(path, more, tmp_path):
    first = run(path, checkpoint=tmp_path / "run.pt")
    assert run(path, checkpoint=tmp_path / "run.pt") == first
    first, longer = (
        first["net.weight"],
        run(path, checkpoint=tmp_path / "run.pt", **more)["net.weight"],
    )
    assert longer.shape[1] > first.shape[1]
    assert torch.equal(longer[:, : first.shape[1]], first)


class Repeating(data.Sampler):
    def __iter__(self):
        return iter([*range(100), *[99] * 60])


@pytest.mark.quick(options={"batch_size": 512, "drop_last": True})
@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 64, "drop_last": True},
        {"batch_size": 512, "drop_last": True},
        {"batch_size": 33, "shuffle": True, "generator": torch.Generator()},  # a last batch of one
        {"batch_size": 50, "sampler": Repeating()},
        {"batch_sampler": [[*range(50), 99], [*range(50, 100)], [99, 99]]},
    ],
)
def test_each_row_of_a_loader_counts_once_and_a_seed_repeats(options):
    y = torch.cat([torch.zeros(64), torch.full((35,), 2.0), torch.tensor([10.0])])
    loader = data.DataLoader(data.TensorDataset(torch.ones(100, 1), y), **options)

    def fit(epochs):
        net, noise = (
            seeded(lambda: nn.Linear(1, 1, bias=False)),
            lambda out, y: -((out - y) ** 2) / 2,
        )
        own = {"seed": 0, "standardize": False, "draws": 16}
        return nn_models.fit(net, loader, None, noise, epochs=epochs, **own).posterior

    assert fit(20) == fit(20)
    draws = fit(400)["net.weight"]
    assert float(draws.mean()) == pytest.approx(80 / 101, abs=4.5 * 0.1 / 4)
    assert 0.1 / 2 < float(draws.std()) < 0.1 * 2


@pytest.mark.parametrize(
    ("offsets", "said"), [((0, 0), ""), ((3, 3), "hold only"), ((1.5, 0), "later draws")]
)
def test_a_fit_that_is_still_descending_says_so(offsets, said):
    y = randn(100, seed=0)
    each = torch.distributions.Normal(
        torch.linspace(*offsets, 30)[:, None].double().expand(30, 100), 1.0
    )
    found = convergence.unfitted([(each, y, {})], 1, True, "")
    assert said in found
    assert ("do not rely" in found) == bool(said)


def test_a_handful_of_draws_shows_no_descent():
    y, offsets = randn(100, seed=0), torch.tensor([1.0, 1.0, 0.5, 0.5, 0.0, 0.0]).double()
    for chains in (1, 4):
        each = torch.distributions.Normal(offsets[:, None].repeat(chains, 100), 1.0)
        found = convergence.unfitted([(each, y, {})], chains, True, "")
        assert ("later draws" in found) == (chains == 4)


def test_leave_one_out_of_a_cold_fit_is_refused():
    fit = nn_models.fit(nn.Linear(2, 1), X, Y, temperature=0.1, **PATHS["batches"])
    with pytest.warns(UserWarning, match="temperature 0.1"):
        assert "log_likelihood" not in fit.to_arviz()


@both
def test_a_padding_row_stays_zero_in_a_fit(path):
    net = nn.Sequential(nn.Embedding(3, 1, padding_idx=0), nn.Flatten(), nn.Linear(2, 1))
    options = PATHS[path] | {"draws": 20}
    draws = nn_models.fit(net, (X > 0) * 2, Y, seed=0, **options).posterior["net.0.weight"]
    assert (draws[:, :, 0] == 0).all()
    assert (draws[:, :, 1:] != 0).all()
