"""Predictions that are gathered draw by draw, and fits that must know their model."""

import pytest
import torch
from support import assert_means, randn, seeded
from torch import nn
from torch.distributions import Normal

import nn_models
from nn_models._result import predictive

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
TOKENS = (3 * randn(120, 5, seed=0)).abs().long().clamp(max=6)
LABELS = TOKENS.flip(1).where(TOKENS != 3, -100)
X = randn(64, 2, seed=1).float()
Y = X[:, 0] + randn(64, seed=2).float()


@pytest.mark.parametrize("is_calibrated", [False, True])
def test_gathering_gives_what_all_the_draws_at_once_give(is_calibrated, monkeypatch):
    net = seeded(lambda: nn.Sequential(nn.Embedding(7, 3), nn.Linear(3, 7)))
    options = {"minibatch": 20, "epochs": 20, "draws": 6, "chains": 2, "seed": 0}
    fit = nn_models.fit(net, TOKENS[:80], LABELS[:80], "categorical", **options)
    fit = fit.calibrate(TOKENS[80:], LABELS[80:]) if is_calibrated else fit

    def summaries():
        found = fit.predict(TOKENS[:9])
        names = "mean std model_std noise_std entropy mutual_information means".split()
        own = {name: getattr(found, name) for name in names} | found.scores(LABELS[:9])
        return own | {"interval": found.interval(), "shape": found.sample().shape}

    expected, sizes = summaries(), []
    monkeypatch.setattr(predictive, "_NUMBERS_AT_ONCE", 100)
    monkeypatch.setattr(predictive, "_GATHERED_AT_ONCE", 4 * 5 * 7)
    torch.testing.assert_close(summaries(), expected, rtol=1e-4, atol=1e-5)

    class Sizes(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    with Sizes():
        found = fit.predict(TOKENS[:40])
        _ = found.mutual_information, found.scores(LABELS[:40])
    assert max(sizes) == found.mean.numel()


class Halved(nn.Linear):
    """Half of its gradient is hidden, as DoRA hides that of its norm."""

    def forward(self, x):
        return nn.functional.linear(x, (self.weight + self.weight.detach()) / 2)


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_detached_weight_gets_its_whole_gradient(compile):
    options = {"minibatch": 16, "epochs": 500, "draws": 400, "seed": 0, "compile": compile}
    net, family = Halved(2, 1, bias=False), lambda out: Normal(out, 1.0)
    posterior = nn_models.fit(net, X, Y, family, standardize=False, **options).posterior
    covariance = torch.linalg.inv(X.T @ X + torch.eye(2))
    scores = (posterior["net.weight"][0, :, 0] - covariance @ X.T @ Y) / covariance.diag().sqrt()
    assert posterior.stats.compiled == compile
    assert_means(scores.square().mean(1).reshape(8, -1), [1])


@pytest.mark.parametrize(
    "change", [{"sd": 1.1}, {"middle": nn.ELU(2.0)}, {"seed": 1}, {"rows": 60}]
)
def test_a_checkpoint_of_another_run_is_refused(change, tmp_path):
    def run(sd=1.0, middle=None, seed=0, rows=64):
        net = nn.Sequential(nn.Linear(2, 3), middle or nn.ELU(), nn.Linear(3, 1))
        options = {"epochs": 5, "seed": seed, "checkpoint": tmp_path / "run.pt"}
        return nn_models.fit(net, X[:rows], Y[:rows], lambda out: Normal(out, sd), **options)

    assert run().posterior == run().posterior
    with pytest.raises(ValueError, match="belongs to a run"):
        run(**change)


def test_a_checkpoint_allows_for_other_rounding_in_half_precision(tmp_path):
    def run(middle):
        net = nn.Sequential(nn.Linear(2, 3), middle, nn.Linear(3, 1)).bfloat16()
        return nn_models.fit(net, X, Y, epochs=5, seed=0, checkpoint=tmp_path / "run.pt").posterior

    assert run(nn.ELU()) == run(nn.ELU(1 + 4 * torch.finfo(torch.bfloat16).eps))
    with pytest.raises(ValueError, match="another forward"):
        run(nn.ELU(4.0))


class WithSpare(nn.Module):
    def __init__(self):
        super().__init__()
        self.base, self.spare, self.head = nn.Linear(2, 3), nn.Linear(3, 1), nn.Linear(3, 1)

    def forward(self, x):
        return self.head(self.base(x))


def test_only_a_frozen_tensor_that_reaches_the_output_must_be_the_same(tmp_path):
    fit = nn_models.fit(net := seeded(WithSpare), X, Y, parameters=["head.*"], epochs=5, seed=0)
    fit.save(tmp_path / "fit.pt")
    nn.init.ones_(net.spare.weight)
    assert torch.equal(
        nn_models.load(tmp_path / "fit.pt", net).predict(X).mean, fit.predict(X).mean
    )
    nn.init.ones_(net.base.weight)
    with pytest.raises(ValueError, match="frozen weights"):
        nn_models.load(tmp_path / "fit.pt", net)
