"""`sample`, `GRHMC` and the posterior, as a user meets them."""

import copy
import gc
import io
import itertools
import types

import pytest
import torch
from examples_to_trace import AWKWARD_ARGS, Awkward
from known_targets import TARGETS
from support import Density, assert_means, max_model, seeded
from torch import nn

import torch_grhmc as grhmc
from torch_grhmc._options import Options
from torch_grhmc._run.driver import Driver

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")


@pytest.fixture(scope="module")
def network():
    known = TARGETS["two_hidden_layers"]()
    return (
        known.module,
        known.args,
        grhmc.sample(known.module, *known.args, draws=50, chains=3, seed=0),
    )


def test_the_seed_decides_the_draws():
    first, again, other = (grhmc.sample(Density(max_model, 2), draws=50, seed=s) for s in (1, 1, 2))
    assert first == again != other
    assert len(first["q"][:, 0, 0].unique()) == 8


@pytest.mark.parametrize("step_cap", [400, 20_000], ids=["warm-up", "sampling"])
def test_a_chain_that_comes_to_rest_on_a_kink_gets_away(step_cap):
    module = Density(lambda q: -q.abs().sum(), 1)
    process = Driver(
        module, (), Options(seed=0, chains=1, init="current", integrator="rk32")
    ).process
    s = process.chains
    process.set_rates(1.0, 1.0)
    s.position, s.center, s.momentum, s.until_refresh = 0.0, 0.0, 1e-8, 1.0
    s.tolerance, s.step_cap = 1e-3, step_cap
    process.begin_block(10)
    process.advance(6000)
    assert s.crossings > 300
    assert s.time > 5


@pytest.mark.parametrize("threads", [2, 3])
def test_threads_leave_the_draws_alone(threads, monkeypatch):
    def draws(count):
        monkeypatch.setattr(torch, "get_num_threads", lambda: count)
        return grhmc.sample(Density(max_model, 2), chains=5, draws=5000, seed=0)["q"]

    assert torch.equal(draws(threads), draws(1))


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.brief
def test_a_chain_does_not_feel_the_others(compile):
    module = TARGETS["unit_circle"]().module
    options = {"warmup": 0, "draws": 3, "seed": 0, "compile": compile, "reflection": "randomized"}
    few, many = (grhmc.sample(module, chains=chains, **options)["q"] for chains in (2, 5))
    torch.testing.assert_close(few, many[:2], rtol=0, atol=1e-9)


def global_settings():
    backends = torch.backends
    return (
        torch.get_rng_state().tolist(),
        *(torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()),
        *(backends.mkldnn.enabled, backends.cudnn.enabled, backends.mha.get_fastpath_enabled()),
        *(backends.cuda.flash_sdp_enabled(), dict(vars(torch.distributions.Distribution))),
        torch.distributions.Normal.log_prob,
    )


@pytest.mark.brief
def test_nothing_is_left_changed():
    class Stateful(Awkward):
        def forward(self, *args):
            self.last = super().forward(*args)
            return self.last - sum(p.square().sum() for p in self.parameters())

    module = seeded(Stateful).eval()
    module.norm.train()
    before, settings = copy.deepcopy(module.state_dict()), global_settings()
    posterior = grhmc.sample(module, *AWKWARD_ARGS, warmup=0, draws=2, spacing=0.1)
    posterior.predict(module, *AWKWARD_ARGS)
    assert global_settings() == settings
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert not hasattr(module, "last")
    assert all(p.grad is None for p in module.parameters())
    assert "first.weight" in posterior
    assert not {"second.weight", "embed.weight"} & set(posterior)
    assert posterior["first.weight"].dtype == torch.float64


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_sampling_with_gradients_switched_off(mode):
    module = Density(max_model, 2)
    with mode():
        inside = grhmc.sample(module, draws=20, seed=0)
    assert inside == grhmc.sample(module, draws=20, seed=0)


def test_given_tuning_is_used():
    stats = grhmc.sample(
        Density(max_model, 2), spacing=0.25, refresh_rate=2.0, tolerance=1e-5, seed=0
    ).stats
    assert (stats.spacing[0], stats.refresh_rate[0], stats.tolerance[0]) == (0.25, 2.0, 1e-5)
    assert set(stats.seconds) == {"compile", "warmup", "sampling"}
    assert (stats.gradients > 3 * stats.steps).all()


def test_max_steps_caps_the_cost_of_a_draw():
    module = Density(lambda q: -((q[0] - q[1]) ** 2) * 1e6 - q[0] ** 2, 2)
    stats = grhmc.sample(module, metric="isg", max_steps=32, warmup=100, draws=100, seed=0).stats
    assert (stats.steps < 2 * 32 * 200 + 8000).all()


def test_more_jumps_than_a_draw_can_afford_freeze_no_coordinate():
    crowded = Density(lambda q: ((q > 0) * 0.5 - q**2 / 2).sum(), 2000)
    with pytest.warns(grhmc.SamplingWarning):
        posterior = grhmc.sample(crowded, seed=0, chains=1, warmup=400, draws=200, max_steps=32)
    assert posterior["q"].std(1).min() > 1e-4


def test_optimize_starts_each_chain_at_a_mode():
    module = Density(lambda q: -100 * (q - 2).square().sum(), 2)
    draws = grhmc.sample(module, optimize=800, warmup=0, draws=1, spacing=1e-3, seed=0)["q"]
    assert (draws - 2).abs().max() < 0.02


def test_a_time_budget_returns_the_draws_so_far(monkeypatch):
    """On a clock that moves by a fiftieth of a second each time that it is read."""
    ticks = itertools.count()
    clock = types.SimpleNamespace(perf_counter=lambda: next(ticks) / 50)
    for module in ("_run.driver", "_tuning.budget", "_engine.process"):
        monkeypatch.setattr(f"torch_grhmc.{module}.time", clock)
    monkeypatch.setattr("torch_grhmc._run.driver._CALL_SECONDS", 0.021)  # so calls grow slowly
    posterior = grhmc.sample(
        Density(max_model, 2), draws=10**11, warmup=10**9, max_seconds=20, seed=0
    )
    assert posterior.stats.stopped == "max_seconds"
    assert 20 <= clock.perf_counter() < 21
    assert_means(posterior["q"][:, :2000, 0], [0])


def test_summary_plot_and_progress(network, capsys):
    posterior = network[2]
    table = posterior.summary()
    assert table.loc["net.2.weight[1, 0]", "mean"] == pytest.approx(
        float(posterior["net.2.weight"][..., 1, 0].mean())
    )
    assert len(table) == 13
    assert table.notna().all().all()
    assert len(posterior.plot("net.0.bias").axes) == 4
    grhmc.sample(Density(max_model, 2), progress=True)
    assert "1400/1400" in capsys.readouterr().err


def test_predict_takes_modules_and_functions(network):
    module, (x, y), posterior = network
    one = copy.deepcopy(module).double()
    one.load_state_dict({name: draws[2, 7] for name, draws in posterior.items()})
    weight = module.net[0].weight
    torch.testing.assert_close(posterior.predict(module.net, x.float())[2, 7], one.net(x))
    torch.testing.assert_close(posterior.predict(one.net, x.numpy())[2, 7], one.net(x))
    torch.testing.assert_close(posterior.predict(module, x, y), posterior.stats.log_density)
    assert torch.equal(posterior.predict(lambda: {"w": weight * 1})["w"], posterior["net.0.weight"])
    branching = posterior.predict(lambda: 1.0 if weight[0, 0] > 0 else 0.0)
    assert torch.equal(branching > 0, posterior["net.0.weight"][..., 0, 0] > 0)
    with pytest.raises(ValueError, match="do not match"):
        posterior.predict(nn.Linear(7, 7), x)


def test_arviz_reads_it(network):
    arviz = pytest.importorskip("arviz")
    data = network[2].to_arviz()
    assert len(arviz.summary(data)) == 13
    assert data.sample_stats["lp"].shape == (3, 50)
    arviz.plot_trace(data, var_names=["net.0.bias"])


def test_the_loop_gives_the_draws_of_sample():
    module = Density(max_model, 2)
    expected = grhmc.sample(module, chains=2, draws=30, seed=3)["q"]
    sampler = grhmc.GRHMC(module, chains=2, seed=3)
    for draw in range(30):
        assert torch.equal(sampler.step()["q"], expected[:, draw])
        assert torch.equal(module.q, expected[0, draw])
    assert sampler.stats.steps.shape == (2,)


@pytest.mark.parametrize("steps", [None, 0, 5])
def test_a_restored_sampler_continues_exactly(steps):
    first, second = (
        grhmc.GRHMC(copy.deepcopy(TARGETS["unit_circle"]().module), seed=s) for s in (0, 99)
    )
    if steps is not None:
        first.warmup()
    for _ in range(steps or 0):
        first.step()
    file = io.BytesIO()
    torch.save(first.state_dict(), file)
    expected = [first.step()["q"] for _ in range(10)]
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert all(torch.equal(second.step()["q"], draw) for draw in expected)


def test_a_state_of_another_model_is_refused():
    state = grhmc.GRHMC(Density(max_model, 2)).state_dict()
    with pytest.raises(ValueError, match="another model"):
        grhmc.GRHMC(Density(lambda q: -q.abs().sum(), 2)).load_state_dict(state)
    state["content"]["sampler"]["registers"]["momentum"] = torch.zeros(1, 1).double()
    with pytest.raises(ValueError, match="damaged"):
        grhmc.GRHMC(Density(max_model, 2)).load_state_dict(state)


def test_a_long_loop_holds_constant_memory():
    sampler = grhmc.GRHMC(Density(max_model, 2), seed=0)
    sampler.step()

    def held():
        gc.collect()
        tensors = [item for item in gc.get_objects() if type(item) is torch.Tensor]
        return len(gc.get_objects()), sum(tensor.numel() for tensor in tensors)

    objects, numbers = held()
    for _ in range(1000):
        sampler.step()
    assert held()[0] < objects + 500
    assert held()[1] <= numbers


def test_a_proper_density_may_be_infinite_at_both_its_bounds():
    module = Density(lambda q: -((q - 3) * (5 - q)).log().sum() / 2, [3.5])
    bounds = {"q": torch.distributions.constraints.interval(3.0, 5.0)}
    posterior = grhmc.sample(module, constraints=bounds, seed=0, metric="diagonal")
    assert_means((posterior["q"] - 4) ** 2, [0.5])
    assert posterior.stats.metric == "diagonal"
