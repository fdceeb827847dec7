"""Draws against independent answers."""

import warnings

import pytest
import torch
from known_targets import TARGETS, flat
from support import Density, assert_means, randn, read_data

import nn_models
import torch_grhmc as grhmc

pytestmark = pytest.mark.filterwarnings("error")

SETTINGS = {
    "default": {},
    "rk32": {"integrator": "rk32"},
    "float32": {"dtype": torch.float32},
}
ON_CUDA = {"device": "cuda", "chains": 256, "draws": 100, "warmup": 100}
EVERY_SETTING = [pytest.param(options, id=name) for name, options in SETTINGS.items()] + [
    pytest.param(options | ON_CUDA, id=f"cuda-{name}", marks=pytest.mark.cuda)
    for name, options in SETTINGS.items()
]


def sample(*args, **options):
    with warnings.catch_warnings():
        if options.get("chains", 0) > 100:  # R-hat is above 1.05 for any chains this short
            warnings.filterwarnings("ignore", "R-hat")
        return grhmc.sample(*args, seed=0, **options)


def check(name, **options):
    known = TARGETS[name]()
    posterior = sample(known.module, *known.args, **options)
    assert_means(known.statistic(flat(posterior)), known.means, known.error)
    return posterior


# The quick cases have kinks, jumps, walls, a constraint and a change of the metric.
@pytest.mark.quick(
    name=[
        "max_model",
        "two_hidden_layers",
        "wide_scales",
        "hierarchy",
        "steep_at_wall",
        "table_lookup",
        "kinks_jumps_and_walls",
    ],
    options={},
)
@pytest.mark.quick(name="unit_circle")
@pytest.mark.parametrize("options", EVERY_SETTING)
@pytest.mark.parametrize("name", TARGETS)
def test_moments(name, options):
    posterior = check(name, **options)
    assert posterior.stats.log_density.isfinite().all()


@pytest.mark.quick(name="unit_circle", reflection="randomized", integrator="rkn43")
@pytest.mark.quick(name="simplex", reflection="sparse", integrator="rkn43")
@pytest.mark.parametrize("integrator", ["rk32", "rkn43"])
@pytest.mark.parametrize("reflection", ["deterministic", "randomized", "sparse"])
@pytest.mark.parametrize("name", ["unit_circle", "simplex"])
def test_reflections(name, reflection, integrator):
    posterior = check(name, reflection=reflection, integrator=integrator, draws=5000)
    assert (posterior.stats.reflections > 1000).all()


@pytest.mark.parametrize("metric", ["identity", "isg", "variance", "layer", "dense", "low_rank"])
def test_metrics(metric):
    assert check("truncated_gaussian", metric=metric).stats.metric == metric


@pytest.mark.parametrize("metric", ["isg", "variance"])
def test_diagonal_metrics_find_wide_scales(metric):
    assert (check("wide_scales", metric=metric).stats.steps < 100_000).all()


@pytest.mark.quick(integrator="rkn43")
@pytest.mark.parametrize("integrator", ["rk32", "rkn43"])
@pytest.mark.parametrize("kinks", ["exact", "absorb"])
def test_absorbed_and_exact_kinks_give_one_posterior(kinks, integrator):
    stats = check("two_hidden_layers", kinks=kinks, integrator=integrator, draws=3000).stats
    assert stats.kinks == kinks
    assert (stats.crossings > 0).all() == (kinks == "exact")


@pytest.mark.slow  # `test_compiler` shows that both engines take the same steps
@pytest.mark.parametrize("name", ["max_model", "unit_circle"])
def test_uncompiled_with_many_short_chains(name):
    check(
        name,
        compile=False,
        chains=128,
        draws=60,
        warmup=50,
        integrator="rkn43",
        monitor=lambda _: {},
    )


@pytest.mark.quick(name="narrow_wedge")
@pytest.mark.parametrize("name", ["simplex", "narrow_wedge", "kinks_jumps_and_walls"])
def test_no_draw_lies_beyond_a_wall(name):
    module = TARGETS[name]().module
    posterior = grhmc.sample(module, seed=1, draws=5000, integrator="rkn43")
    assert posterior.predict(module).isfinite().all()


def test_a_broken_boundary_rule_is_caught(monkeypatch):
    def pass_unslowed(s, far, bits, *_):
        s.position, s.bits = far, bits

    monkeypatch.setattr("torch_grhmc._dynamics.boundary._refract", pass_unslowed)
    with pytest.raises(AssertionError, match="scores"):
        check("unit_circle", tolerance=1e-4, energy_budget=100.0)


@pytest.mark.quick(size=60)
@pytest.mark.parametrize(("size", "metric"), [(60, "dense"), (300, "low_rank")])
def test_auto_metric_finds_correlation(size, metric):
    direction = torch.nn.functional.normalize(randn(size, seed=0), dim=0)
    module = Density(lambda q: -(q.square().sum() + 999 * (q @ direction) ** 2) / 2, size)
    posterior = grhmc.sample(module, seed=0, integrator="rkn43", draws=500)
    assert posterior.stats.metric == metric
    squares = posterior["q"].square().sum(-1), (posterior["q"] @ direction).square()
    assert_means(torch.stack(squares, -1), [size - 0.999, 0.001])


@pytest.mark.quick(options={})
@pytest.mark.parametrize("options", EVERY_SETTING)
def test_two_neuron_reference(options):
    x, y = (torch.tensor(part.to_numpy()) for part in read_data("two_neuron.csv"))
    posterior = sample(nn_models.TwoNeuron(), x, y, **options)
    draws = flat(posterior)
    draws[..., 0] = (draws[..., 0] / 2).exp()
    # NUTS with an ESS of 178,000, and rounded as printed.
    means = [0.1025, 0.0056, -0.253, -0.197, 0.680, -0.683, 1.377, -0.0216, -0.1445, 1.390]
    sds = torch.tensor([0.0076, 0.0237, 0.433, 0.432, 0.274, 0.274, 0.548, 0.0334, 0.0708, 0.550])
    assert_means(draws, means, sds * 0.005)
    assert_means(((draws - torch.tensor(means)) / sds) ** 2, torch.ones(10), 0.008)
