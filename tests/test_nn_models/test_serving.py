"""A fit at work: as a module, in a small file, as draws of the function, and in BoTorch."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch
from processes import python, succeeds
from support import randn, seeded
from torch import distributions as dist
from torch import nn

import nn_models

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X = randn(300, 2, seed=0).float()
Y = 100 + 10 * (X[:, 0] - X[:, 1].abs() + 0.1 * randn(300, seed=1).float())
TABLE = pd.DataFrame(
    {"a": X[:, 0].where(X[:, 1] > -1.5, torch.nan), "kind": ["u", "v", None] * 100}
)
TABLE["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(300), "D")
SHORT = {"seed": 0, "epochs": 12, "draws": 4, "chains": 2}


def norm(outputs=1):
    return seeded(
        lambda: nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.ReLU(), nn.Linear(4, outputs))
    )


class Sum(nn.Linear):
    def forward(self, a, b):
        return super().forward(a + b)


FITS = {
    "a table": lambda: ("auto", TABLE, Y, "mixture"),
    "lookups": lambda: ("auto", TABLE.assign(shop=[f"s{k % 80}" for k in range(300)]), Y),
    "classes": lambda: ("auto", TABLE, np.where(Y > 95, "high", "low")),
    "own columns": lambda: (nn.Sequential(nn.Linear(5, 1)), TABLE, Y, "student_t"),
    "BatchNorm": lambda: (norm(), X, Y),
    "counts": lambda: (nn.Linear(2, 2), X, (X > 0).long(), "poisson"),
    "own likelihood": lambda: (nn.Linear(2, 1), X, Y / 100, lambda out: dist.Laplace(out, 1.0)),
    "two inputs": lambda: (Sum(2, 1), (X, X), Y > 95, "bernoulli"),
}


@pytest.mark.quick(name=["lookups", "classes", "own likelihood"])
@pytest.mark.parametrize("name", FITS)
def test_the_exported_module_predicts_as_the_fit_does(name):
    net, x, *rest = FITS[name]()
    fit = nn_models.fit(net, x, *rest, **SHORT)
    rows, prediction, module = fit.encode(x), fit.predict(x), fit.to_module(8)
    any_rows = {0: torch.export.Dim("rows", max=10**9)}
    few, shapes = (
        (tuple(r[:3] for r in rows), (any_rows,) * 2)
        if name == "two inputs"
        else (rows[:3], any_rows)
    )
    exported = torch.export.export(module, (few,), strict=False, dynamic_shapes=(shapes,)).module()
    expected = prediction.mean if prediction.is_classes else (prediction.mean, prediction.std)
    torch.testing.assert_close(exported(rows), expected, rtol=1e-4, atol=1e-4, check_dtype=False)


@pytest.fixture(scope="module")
def fit():
    return nn_models.fit("auto", X, Y, seed=0, minibatch=100, epochs=150, draws=24, chains=2)


@pytest.mark.slow  # the quick tests run the exported module in this process
def test_the_module_runs_without_this_package(fit, tmp_path):
    rows, module = fit.encode(X), fit.to_module()
    program = torch.export.export(
        module, (rows,), strict=False, dynamic_shapes=({0: torch.export.Dim("rows", max=10**9)},)
    )
    torch.export.save(program, tmp_path / "model.pt2")
    code = (
        "import sys, torch; "
        "sys.modules.update(nn_models=None, torch_grhmc=None, _grhmc_shared=None); "
        "print(float(torch.export.load('model.pt2').module()(torch.zeros(1, 2).double())[0]))"
    )
    assert float(succeeds(python("-c", code, cwd=tmp_path))) == pytest.approx(
        float(module(0 * rows[:1])[0])
    )


def test_what_cannot_be_served_is_named(fit, monkeypatch):
    class Branching(nn.Linear):
        def forward(self, x):
            return super().forward(x if x.isfinite().all() else 0 * x)

    with pytest.raises(ValueError, match="more than the 48"):
        fit.to_module(49)
    with pytest.raises(ValueError, match=r"cannot be exported.*torch\.where"):
        nn_models.fit(Branching(2, 1), X, Y, **SHORT).to_module(2)
    with pytest.raises(ValueError, match="predicts classes"):
        nn_models.fit("auto", X, Y > 95, **SHORT).to_botorch()
    monkeypatch.setitem(sys.modules, "botorch.models.ensemble", None)
    monkeypatch.delitem(sys.modules, "nn_models._result.botorch", raising=False)
    with pytest.raises(ImportError, match="`botorch` extra"):
        fit.to_botorch()


@pytest.mark.quick(name=["lookups", "classes"])
@pytest.mark.parametrize("name", ["a table", "lookups", "classes", "own columns", "BatchNorm"])
def test_a_small_file_holds_no_row(name, tmp_path):
    net, x, y, *rest = FITS[name]()
    fit = nn_models.fit(net, x, y, *rest, **SHORT)
    fit.save(tmp_path / "fit.pt", draws=4, data=False)
    content = (tmp_path / "fit.pt").read_bytes()
    for kept in (fit.posterior.attrs["x"], fit.posterior.attrs["y"]):
        assert kept[100:140].numpy().tobytes() not in content
    small = nn_models.load(tmp_path / "fit.pt", None if net == "auto" else net)
    mean = fit.to_module(4)(fit.encode(x))
    mean = mean if name == "classes" else mean[0]
    torch.testing.assert_close(small.predict(x).mean, mean.double(), rtol=1e-4, atol=1e-4)
    assert "2 chains x 2 draws" in repr(small)
    assert len(fit.posterior.attrs["y"]) == 300
    for need in (small.to_arviz, small.plot, small.relevance, small.summary):
        with pytest.raises(ValueError, match="data=False"):
            need()
    small.plot(x, y)


def test_draws_of_the_function_are_joint_and_differentiable(fit):
    x = torch.tensor([[0.3, 1.0], [0.3001, 1.0]], dtype=torch.float64, requires_grad=True)
    prediction = fit.predict(x)
    means = prediction.means
    torch.testing.assert_close(
        (means.mean(0), means.std(0, correction=0)), (prediction.mean, prediction.model_std)
    )
    (slopes,) = torch.autograd.grad(means[5, 0], x)
    assert float(slopes[0, 0]) == pytest.approx(float(means[5].diff().detach()) / 1e-4, rel=1e-2)
    assert not slopes[1].any()


def test_botorch_finds_the_best_point(fit):
    from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement  # noqa: PLC0415
    from botorch.optim import optimize_acqf  # noqa: PLC0415

    model, bounds = fit.to_botorch(), torch.tensor([[-1.0, -1.0], [1.0, 1.0]], dtype=torch.float64)
    points = X[:6].double()
    torch.testing.assert_close(
        model.posterior(points).mean[:, 0], fit.predict(points).mean, rtol=1e-5, atol=0
    )
    for acquire in (
        qLogExpectedImprovement(model, 100.0),
        qLogNoisyExpectedImprovement(model, 0.2 * points),
    ):
        best, _ = seeded(lambda a=acquire: optimize_acqf(a, bounds, 1, 2, 32))
        assert best[0].tolist() == pytest.approx([1, 0], abs=0.25)


@pytest.fixture(scope="module")
def two_outputs():
    x = X[:14].double()
    y = torch.stack([x[:, 0], 0.3 * x[:, 1] - x[:, 0]], 1) + 0.3 * randn(14, 2, seed=3)
    net = seeded(lambda: nn.Linear(2, 2))
    return nn_models.fit(net, x, y, seed=0, epochs=20, draws=32), x


@pytest.mark.parametrize("sampler", [None, "IndexSampler", "SobolQMCNormalSampler"])
def test_botorch_sees_one_draw_across_a_batch_and_its_baseline(two_outputs, sampler):
    from botorch import sampling  # noqa: PLC0415
    from botorch.acquisition import multi_objective  # noqa: PLC0415
    from botorch.sampling.index_sampler import IndexSampler  # noqa: PLC0415

    fit, x = two_outputs
    kind = sampler and getattr(sampling, sampler, IndexSampler)
    acquire = multi_objective.qNoisyExpectedHypervolumeImprovement(
        fit.to_botorch(), [-5.0, -5.0], x, sampler=kind and kind(torch.Size([16]), seed=1)
    )
    assert acquire(x[:, None]).max() < 1e-9
    assert acquire(torch.tensor([[[0.0, 9.0]]]).double()) > 0.1


def test_botorch_has_noise_transforms_and_outputs(two_outputs):
    from botorch.acquisition.objective import ScalarizedPosteriorTransform  # noqa: PLC0415

    (fit, x), weights = two_outputs, torch.tensor([1.0, -2.0]).double()
    model, prediction = fit.to_botorch(), fit.predict(x)
    noisy = model.posterior(x, observation_noise=True)
    torch.testing.assert_close(noisy.mean, prediction.mean, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(noisy.variance, prediction.std**2, rtol=0.01, atol=0)
    given = model.posterior(x, observation_noise=torch.full((14, 2), 100.0).double())
    torch.testing.assert_close(given.variance, 100 + prediction.model_std**2, rtol=0.01, atol=0)
    summed = model.posterior(x[:, None], posterior_transform=ScalarizedPosteriorTransform(weights))
    torch.testing.assert_close(summed.mean[:, 0, 0], noisy.mean @ weights)
    samples = model.posterior(x[[0, 0], None], output_indices=[1]).rsample(torch.Size([5]))
    assert samples.shape == (5, 2, 1, 1)
    assert samples[:, 0].equal(samples[:, 1])


@pytest.mark.parametrize("likelihood", ["gaussian", "lognormal"])
def test_a_module_keeps_the_digits_of_a_y_far_from_zero(likelihood):
    fit = nn_models.fit("auto", X, 1.7e9 + Y.double(), likelihood, **SHORT)
    prediction, (mean, std) = fit.predict(X), fit.to_module(8)(fit.encode(X))
    assert ((mean - prediction.mean).abs() < 0.01 * prediction.std).all()
    torch.testing.assert_close(std, prediction.std, rtol=0.01, atol=0)
