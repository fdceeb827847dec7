"""Mini-batches in compiled code: against known answers and torch, and where there is none."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from support import assert_means, randn, seeded
from torch import nn
from torch.utils import data

import nn_models
import torch_grhmc as grhmc
from nn_models._sampling.training import Training
from torch_grhmc._engine import routines

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
X = randn(1000, 3, seed=0).float()
Y = X[:, 0].abs() + X[:, 1] + 0.3 * randn(1000, seed=1).float()
BRIEF = {"minibatch": 150, "epochs": 10, "draws": 4, "seed": 0, "prior": "learned"}


def network(outputs=1):
    return seeded(lambda: nn.Sequential(nn.Linear(3, 30), nn.Tanh(), nn.Linear(30, outputs)))


def fitted(rows=1000, net=None, **options):
    return nn_models.fit(net or network(), X[:rows], Y[:rows], **BRIEF | options).posterior


@pytest.mark.parametrize("rows", [pytest.param(200, id="plain"), pytest.param(1000, id="anchored")])
def test_the_posterior_of_a_line(rows, scaled):
    x, y = X[:rows] + torch.tensor([5.0, 0, 0]), Y[:rows]
    options = {"minibatch": 50, "epochs": scaled(20_000) * 50 / rows, "draws": 800, "seed": 0}
    net, family = nn.Linear(3, 1), lambda out: torch.distributions.Normal(out, 0.5)
    posterior = nn_models.fit(net, x, y, family, standardize=False, **options).posterior
    assert posterior.stats.compiled
    x = nn.functional.pad(x, (0, 1), value=1.0).double()
    covariance = torch.linalg.inv(x.T @ x / 0.25 + torch.eye(4))
    draws = torch.cat([posterior["net.weight"][0, :, 0], posterior["net.bias"][0]], 1)
    scores = (draws - covariance @ x.T @ y.double() / 0.25) / covariance.diagonal().sqrt()
    assert_means(scores.reshape(8, -1, 4), torch.zeros(4))
    assert_means(scores.reshape(8, -1, 4).square(), torch.ones(4))


def with_levels():
    table = pd.DataFrame({"a": X[:, 0], "level": [f"k{at % 150}" for at in range(1000)]})
    return {"net": "auto", "x": table, "y": Y, "weights": np.linspace(0.5, 1.5, 1000)}


class TwoInputs(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.head = nn.Embedding(5, 4, padding_idx=0), nn.Linear(4, 3)

    def forward(self, words, kept):
        return self.head((self.words(words) * kept[..., None]).sum(1))


CASES = {
    "perceptron": lambda: {"net": network(), "x": X, "y": Y, "prior": "learned"},
    "levels and weights": with_levels,
    "two inputs": lambda: {
        "net": seeded(TwoInputs),
        "x": ((2 * X).abs().long().clamp(max=4), X > -1),
        "y": X.argmax(1),
        "likelihood": "categorical",
        "prior": "student_t",
    },
}


@pytest.mark.quick(case=["perceptron", "two inputs"])
@pytest.mark.parametrize("case", CASES)
def test_the_engines_take_the_same_first_steps(case, monkeypatch):
    """They part once a basis is in use, since an eigenvector's sign is a matter of rounding."""
    seen, advance = [], Training.advance

    def advance_and_look(training, steps):
        advance(training, steps)
        chain = training.chains[0]
        seen.append((chain.schedule.step, chain.process.weights.position.whole.clone()))

    monkeypatch.setattr(Training, "advance", advance_and_look)
    moves = []
    for compile in (False, True):
        given, seen[:] = CASES[case](), []
        options = {"minibatch": 150, "epochs": 12, "draws": 4, "seed": 0, "compile": compile}
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Running the slower")
            fit = nn_models.fit(given.pop("net"), **given, **options)
        assert fit.posterior.stats.compiled == compile
        moves.append(dict(seen)[8] - dict(seen)[1])
    assert (moves[0] - moves[1]).norm() < 1e-2 * moves[0].norm()


def test_one_build_serves_any_number_of_rows_and_chains(monkeypatch):
    sources, load = [], routines.load_library
    monkeypatch.setattr(
        routines, "load_library", lambda s, exact: sources.append(s) or load(s, exact)
    )
    assert (
        fitted(compile=True).stats.compiled and fitted(731, compile=True, chains=3).stats.compiled
    )
    assert len(sources) == 2 and sources[0] == sources[1]


def test_threads_and_an_interruption_change_no_draw(tmp_path, monkeypatch):
    options = {"compile": True, "chains": 2, "epochs": 60, "temperature": "auto"}
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    whole, advance = fitted(**options), Training.advance

    def interrupted(training, steps):
        advance(training, steps)
        if training.chains[0].schedule.phase == "sampling" and not stopped:
            stopped.append(True)
        elif stopped == [True]:
            raise ZeroDivisionError

    stopped = []
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Training, "advance", interrupted)
        fitted(checkpoint=tmp_path / "run.pt", **options)
    resumed = fitted(checkpoint=tmp_path / "run.pt", **options)
    assert all(torch.equal(resumed[name], draws) for name, draws in whole.items())


def test_a_wrong_translation_is_noticed(monkeypatch):
    load = routines.load_library

    def with_a_wrong_tanh(source, exact):
        return load(re.sub(r"m_tanh\(t", "m_sin(t", source), exact)

    monkeypatch.setattr(routines, "load_library", with_a_wrong_tanh)
    with pytest.warns(UserWarning, match="compiled routine 'add rows' and torch's differ"):
        assert not fitted(compile=True).stats.compiled


class Branching(nn.Linear):
    def forward(self, x):
        return super().forward(x if x.isfinite().all() else x.nan_to_num())


def test_what_cannot_be_compiled_runs_in_torch(monkeypatch):
    with pytest.warns(UserWarning, match="uncompiled step.*read into Python"):
        assert not fitted(net=Branching(3, 1), compile=True).stats.compiled
    with pytest.warns(UserWarning, match="not compiled from a loader"):
        loader = data.DataLoader(data.TensorDataset(X, Y), 100, shuffle=True)
        nn_models.fit(network(), loader, epochs=2, compile=True)
    expected = fitted(compile=False)
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.warns(UserWarning, match="no C.. compiler"):
        assert torch.equal(fitted(compile=True)["net.0.weight"], expected["net.0.weight"])


def test_a_gradient_that_is_not_finite_is_named(monkeypatch):
    advance = Training.advance

    def with_a_gap(training, steps):
        if training.chains[0].schedule.step > 30:
            training._feed._blocks[0].y[::2] = torch.nan
        advance(training, steps)

    monkeypatch.setattr(Training, "advance", with_a_gap)
    with pytest.raises(grhmc.TargetError, match="not finite"):
        fitted(compile=True, epochs=100)
