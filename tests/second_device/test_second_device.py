"""Every public entry point on `standin`, a device with real data and CUDA's rules on mixing."""

import contextlib
import gc
import itertools
import weakref

import pytest
import torch
from examples_to_trace import ARCHITECTURES
from standin import GPU
from support import Density, max_model, randn, seeded
from torch import distributions as dist
from torch import nn
from torch.utils import data
from torch.utils._python_dispatch import TorchDispatchMode

import nn_models
import regression
import timeseries
import torch_grhmc as grhmc
from benchmarks import device as device_benchmark
from benchmarks.kernel import operations_by_step
from torch_grhmc._engine.eager import EagerEngine
from torch_grhmc._options import Options
from torch_grhmc._run.driver import Driver

pytestmark = pytest.mark.filterwarnings("ignore")
BRIEF = {"seed": 0, "chains": 2, "warmup": 0, "draws": 3, "spacing": 0.02, "compile": False}
PATHS = {
    "exact": BRIEF | {"optimize": 2, "kinks": "absorb"},
    "batches": {"seed": 0, "epochs": 6, "draws": 4},
}
X = randn(16, 3, seed=0).float()
Y = X[:, 0].abs() + X[:, 1]
CPU = torch.device("cpu")
PLACES = [CPU, GPU]


def perceptron(outputs=1):
    return seeded(lambda: nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, outputs)))


def as_default(wanted):
    return GPU if wanted else contextlib.nullcontext()


@pytest.mark.quick(module=CPU, rows=GPU, constants=GPU)
@pytest.mark.quick(module=GPU, rows=CPU, constants=CPU)
@pytest.mark.parametrize(
    ("module", "rows", "constants"), list(itertools.product(PLACES, repeat=3)), ids=str
)
def test_sample_with_each_part_on_either_device(module, rows, constants):
    def draws(module, rows, constants, device):
        low, rate = torch.zeros(3).to(constants), torch.tensor(2.0).to(constants)

        def density(q, x):
            return dist.Gamma(0.5, rate).log_prob(q).sum() - (x @ q - low[0]).abs().sum()

        bounds = {"q": dist.constraints.interval(low, low + 2)}
        target = Density(density, [0.5] * 3).to(module)
        return grhmc.sample(target, X.to(rows), constraints=bounds, device=device, **BRIEF)["q"]

    torch.testing.assert_close(draws(module, rows, constants, GPU), draws(*["cpu"] * 4))


@pytest.mark.quick(default=True)
@pytest.mark.parametrize("default", [False, True])
def test_the_cores_other_entry_points(default, tmp_path):
    target, x = (
        Density(lambda q, x: max_model(q) - (x[:, :2] @ q).square().sum(), 2).to(GPU),
        X.to(GPU),
    )
    with as_default(default):
        posterior = grhmc.sample(
            target, x, **BRIEF | {"warmup": 4, "max_steps": 4, "kinks": "absorb"}
        )
        posterior.save(tmp_path / "p.pt")
        found = grhmc.load(tmp_path / "p.pt", target).predict(target, x)
        assert (len(posterior.summary()), len(posterior.plot().axes)) == (2, 4)
        first, second = (grhmc.GRHMC(target, x, **BRIEF) for _ in range(2))
        first.step()
        second.load_state_dict(first.state_dict())
        assert torch.equal(first.step()["q"].cpu(), second.step()["q"].cpu())
        assert "kink" in str(grhmc.explain(target, x))
        assert grhmc.region(target, x).signs
        assert len(grhmc.trajectory(target, x, momentum={"q": [1.0, 0]}, duration=0.02).times) > 1
    torch.testing.assert_close(found, posterior.stats.log_density, rtol=1e-2, atol=1e-2)


@pytest.mark.quick(default=True)
@pytest.mark.parametrize("default", [False, True])
def test_the_papers_models(default):
    returns = timeseries.simulate(30)["return"]
    with as_default(default):
        fit = regression.fit(X.to(GPU), Y.to(GPU), device=GPU, **BRIEF)
        assert fit.predict(X.to(GPU)).scores(Y.to(GPU))["rmse"] < 10
        assert len(fit.plot().axes) == 2
        assert len(timeseries.fit(returns, device=GPU, **BRIEF).regimes()) == 30


@pytest.mark.quick(default=True, path="batches")
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("module", "rows", "default"),
    [(GPU, GPU, True), (GPU, "cpu", False), ("cpu", GPU, False), ("cpu", "cpu", True)],
    ids=str,
)
def test_a_learned_fit_from_start_to_end(path, module, rows, default, tmp_path):
    net, x, y = perceptron(2).to(module), X.to(rows), Y.to(rows)
    options = PATHS[path] | {"prior": "learned", "likelihood": "heteroscedastic_t"}
    expected = nn_models.fit(perceptron(2), X, Y, **options)
    with as_default(default):
        fit = nn_models.fit(net, x, y, device=GPU, checkpoint=tmp_path / "run.pt", **options)
        again = nn_models.fit(net, x, y, device=GPU, checkpoint=tmp_path / "run.pt", **options)
        fit.save(tmp_path / "fit.pt")
        scores = nn_models.load(tmp_path / "fit.pt", net).score(x, y)
        assert (len(fit.relevance()), len(fit.plot(x, y).axes)) == (3, 6)
        at = x[:2].clone().requires_grad_()
        fit.predict(at).std.sum().backward()
        assert fit.predict(x).interval()[0].is_cpu
    assert at.grad.cpu().abs().sum() > 0
    assert again.posterior == fit.posterior
    assert scores == pytest.approx(expected.score(X, Y), abs=0.02)
    assert next(net.parameters()).device == torch.device(module)


@pytest.mark.quick(path="batches")
@pytest.mark.quick(module="cpu")
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(("module", "constants"), [(GPU, "cpu"), (GPU, GPU), ("cpu", GPU)], ids=str)
def test_the_users_prior_and_likelihood(path, module, constants):
    one = torch.ones(1).to(constants)
    prior = {"0.*": dist.Laplace(0 * one, one), "2.*": dist.StudentT(3.0)}
    if path == "exact":
        prior |= {"0.bias": dist.Uniform(-5 * one, 5 * one), "2.bias": dist.Gamma(2.0, 1.0)}
    loader = data.DataLoader(data.TensorDataset(X.to(constants), Y.to(constants)), 8)
    net = perceptron().to(module)
    fit = nn_models.fit(
        net, loader, None, lambda out: dist.Normal(out, one), prior=prior, **PATHS[path]
    )
    torch.testing.assert_close(fit.predict(loader).noise_std, torch.ones(16).double())


@pytest.mark.parametrize("path", PATHS)
def test_a_forward_that_counts_on_the_default_device(path):
    class Shifted(nn.Linear):
        def forward(self, x):
            return super().forward(x + torch.arange(3))

    net = Shifted(3, 1).to(GPU)
    with GPU:
        assert nn_models.fit(net, X, Y, **PATHS[path]).predict(X).mean.shape == (16,)


@pytest.mark.quick(name=["strided", "embedding", "lstm", "gru", "rms"])
@pytest.mark.parametrize("name", [*ARCHITECTURES, "rms"])
def test_architectures_give_the_draws_of_the_cpu(name):
    x, layers = ARCHITECTURES.get(name) or (X, lambda: [nn.Linear(3, 4), nn.RMSNorm(4)])

    def draws(device):
        net = seeded(lambda: nn.Sequential(*layers(), nn.Linear(4, 2))).to(device)
        options = PATHS["exact"] | {"draws": 1, "chains": 1, "dtype": torch.float64}
        return dict(
            nn_models.fit(net, x, torch.arange(len(x)) % 2, "categorical", **options).posterior
        )

    torch.testing.assert_close(draws(GPU), draws("cpu"), rtol=1e-4, atol=1e-4)


def test_a_graph_is_never_indexed_out_of_range():
    """On CUDA that would be an assertion, which ends the process's use of the GPU."""

    class Ring(nn.Linear):
        def forward(self, x):
            rows_on_the_device.extend([] if x.is_cpu else [len(x)])
            return super().forward(x[torch.arange(16, device=x.device).roll(1)])

    rows_on_the_device = []
    nn_models.fit(Ring(3, 1).to(GPU), X, Y, **PATHS["exact"])
    assert set(rows_on_the_device) == {16}


class Waits(TorchDispatchMode):
    """Collects the operations for which a CUDA stream would have to wait for the host."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, result = op.__name__.partition(".")[0], op(*args, **(kwargs or {}))
        indexes = name in ("index", "index_put", "index_put_", "_index_put_impl_")
        masked = indexes and any(i is not None and i.dtype == torch.bool for i in args[1])
        copies = name in ("_to_copy", "copy_") and args[name == "copy_"].device != result.device
        reads = name in ("_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2")
        if (
            masked
            or copies
            or (reads and args[0].device == GPU)
            or name.startswith("_linalg_check")
        ):
            self.found.append(name)
        return result


GAPS = Y.where(Y > 0, torch.nan)
CAPTURED = {
    "mask": lambda q, x: -((x @ q)[~GAPS.isnan()] - GAPS[~GAPS.isnan()]).square().sum(),
    "selection": lambda q, x: -(x @ q).masked_select(x[:, 0] > 0).abs().sum(),
    "jumps and walls": lambda q, x: dist.Exponential(1.0).log_prob(q).sum() + (x @ q > 0).sum(),
    "factorisation": lambda q, x: dist.MultivariateNormal(q, q.exp().diag()).log_prob(x).sum(),
}


@pytest.mark.parametrize("name", CAPTURED)
@pytest.mark.parametrize("integrator", ["rkn43", "leapfrog"])
def test_no_captured_step_waits_for_the_host(name, integrator):
    options = Options(seed=0, chains=2, integrator=integrator)
    process = Driver(Density(CAPTURED[name], [0.5] * 3).to(GPU), (X,), options).process
    engine = EagerEngine(process._step(), process.prepare().functions, may_read=False)
    with Waits() as waits:
        engine.advance(process.chains, 2)
    assert waits.found == []
    assert process.chains.steps.cpu().min() > 0


def test_a_minibatch_step_waits_only_at_its_looks():
    model, x, y = perceptron().to(GPU), X.to(GPU), Y.to(GPU)
    sampler, waited = grhmc.MiniBatchGRHMC(model, 64, 16, 200, 2), []
    for _ in range(200):
        sampler.zero_grad()
        (model(x)[:, 0] - y).square().mean().backward()
        with Waits() as waits:
            sampler.step()
        # Only CUDA has a generator of its own, so here the noise is copied over.
        waited.append("_local_scalar_dense" in waits.found)
    assert sum(waited) <= 4
    assert sampler.posterior().predict(model, x).shape == (1, 2, 16, 1)


def test_a_change_of_basis_makes_few_copies_to_the_host():
    class Copies(TorchDispatchMode):
        count = rotates = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            given = [arg for arg in args if isinstance(arg, torch.Tensor) and arg.device == GPU]
            self.count += bool(given) and getattr(
                result, "is_cpu", not isinstance(result, list | tuple | None)
            )
            self.rotates += "eigh" in op.__name__
            return result

    rotating = [seen.count for seen in operations_by_step(100, 40, GPU, Copies) if seen.rotates]
    assert len(rotating) > 2 and min(rotating) > 0 and max(rotating) < 10


@pytest.mark.quick(kind="step")
@pytest.mark.parametrize("kind", ["resumed", "step", "metric", "by fit", "leapfrog"])
def test_the_command_that_proves_a_device(kind, tmp_path):
    """This device has no autocast, so those rows are tested on the CPU alone."""
    rows = device_benchmark.rows_for(str(GPU), is_small=True)
    chosen = {name: row for name, row in rows.items() if kind in name}
    assert chosen and device_benchmark.run(chosen, str(GPU), tmp_path)


def test_a_small_model_sums_in_float32_and_runs_deterministically():
    torch.use_deterministic_algorithms(True)
    try:
        options = {"integrator": "leapfrog", "warmup": 6, "max_steps": 4, "optimize": 5}
        fit = nn_models.fit(perceptron().to(GPU), X, Y, **BRIEF | options)
    finally:
        torch.use_deterministic_algorithms(False)
    assert fit.posterior.stats.single_precision


def test_a_loop_launches_few_idle_steps_and_frees_its_engine(monkeypatch):
    launched, advance = [], EagerEngine.advance
    monkeypatch.setattr(
        EagerEngine, "advance", lambda e, s, n: launched.append(n) or advance(e, s, n)
    )
    target = Density(lambda q: -q.square().sum(), 2).to(GPU)
    sampler = grhmc.GRHMC(target, seed=0, warmup=20, integrator="leapfrog")
    sampler.warmup()
    launched.clear()
    before = int(sampler.stats.steps)
    for _ in range(10):
        sampler.step()
    assert 4 * sum(launched) <= 3 * (int(sampler.stats.steps) - before)
    engine = weakref.ref(sampler._driver.process.prepare())
    assert not gc.isenabled()
    del sampler
    assert engine() is None
