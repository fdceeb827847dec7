"""The mini-batch kernel, what keeps it stable, and what a step costs."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_means, generator, randn, seeded, silence, slow
from torch import nn

import torch_grhmc as grhmc
from benchmarks import device
from benchmarks.kernel import operations_by_step
from torch_grhmc._minibatch import kernel

pytestmark = pytest.mark.filterwarnings("ignore:The chain has not converged")
X = randn(128, 2, seed=0).float()
Y = X[:, :1] + randn(128, 1, seed=1).float()


def numbers(*values):
    return [torch.tensor(float(value), dtype=torch.float64) for value in values]


def state_at(momentum, stride):
    strides, last = torch.full_like(momentum, stride), torch.zeros_like(momentum)
    return kernel.State(momentum.clone(), strides, last, *numbers(0, 0, 0, 1, 0, 0))


@pytest.mark.parametrize(("cooling", "is_right"), [(1, True), (0, False)])
def test_it_leaves_out_the_noise_that_the_batches_bring_in(cooling, is_right):
    """Each coordinate is a standard normal, with a gradient whose noise has variance 3."""
    position, random = randn(4000, seed=0), generator(1)
    state = state_at(randn(4000, seed=2), 0.1)
    fixed = kernel.Settings(torch.ones_like(position), *numbers(3, 0.05, cooling))
    for step in range(1, 401):
        heat, noise = torch.randn(2, 4000, generator=random, dtype=torch.float64)
        gradient = position + 3**0.5 * heat
        kernel.step(state, gradient, fixed, None if step % kernel.STEPS_PER_REFRESH else noise)
        position += gradient
    assert float(state.heat) == pytest.approx(0.1**2 * 3 / (2 * 0.05))
    errors = float(position.square().mean() - 1) / math.sqrt(2 / 4000)
    assert (abs(errors) < 4) == is_right


@settings(max_examples=30)
@given(st.floats(1e-3, 1e8), st.integers(0, 9))
def test_a_stride_far_too_long_is_cut_and_counted(curvature, seed):
    state, position = state_at(randn(1, seed=seed), 0.25), torch.zeros(1, dtype=torch.float64)
    fixed = kernel.Settings(torch.ones_like(position), *numbers(0, 0.1, 0))
    for _ in range(200):
        kernel.step(state, gradient := curvature * position, fixed)
        position += gradient
        assert abs(float(position)) < 6 * max(curvature**-0.5, 1)
    assert bool(state.limited) == (float(state.stride) < 0.25)
    assert bool(state.limited) or curvature * 0.25**2 < 4


def train(model, steps, loss=lambda loss, step: loss, **options):
    sampler = grhmc.MiniBatchGRHMC(model, 128, 32, steps, **options)
    for step in range(steps):
        rows = torch.randperm(128, generator=generator(step // 4)).split(32)[step % 4]
        sampler.zero_grad()
        loss((model(X[rows]) - Y[rows]).square().mean() / 2, step).backward()
        sampler.step()
    return sampler


def test_what_alters_the_path_is_counted_and_named_if_it_is_frequent():
    with silence():
        stats = train(seeded(lambda: nn.Linear(2, 1)), 1500).posterior(judge=False).stats
    assert (stats.undone_share, stats.limited_share, int(stats.restarts)) == (0, 0, 0)

    def with_bad_batches(loss, step):
        return loss * (math.nan if step > 600 and step % 97 == 0 else 30 if step == 1000 else 1)

    with pytest.warns(grhmc.SamplingWarning) as caught:
        posterior = train(seeded(lambda: nn.Linear(2, 1)), 1500, with_bad_batches).posterior()
    assert any("often held back" in str(warning.message) for warning in caught)
    assert posterior.stats.undone_share > 0.05 and posterior.stats.limited_share > 0
    assert (posterior["weight"][0, :, 0, 0] - 1).abs().max() < 0.5  # five posterior sds


@pytest.mark.parametrize("steps", [82, 130])
def test_a_short_run_with_batch_norm_has_draws_that_differ(steps):
    model = seeded(lambda: nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)))
    posterior = train(model, steps).posterior()
    repeats = 40 - len(posterior["0.weight"][0].flatten(1).unique(dim=0))
    assert repeats <= int(posterior.stats.restarts) < 4  # going back may repeat a draw
    with pytest.raises(ValueError, match="total_steps=81 is too few"):
        train(model, 81)


def test_autocast_does_not_reach_the_step():
    def drawn(is_on):
        model = seeded(lambda: nn.Linear(20, 10))
        sampler = grhmc.MiniBatchGRHMC(model, 128, 32, 100, 4)
        for step in range(100):
            for p in model.parameters():
                p.grad = p.detach() + randn(*p.shape, seed=step).float()
            with torch.autocast("cpu", torch.bfloat16, enabled=is_on):
                sampler.step()
        return sampler.posterior(judge=False)["weight"]

    assert torch.equal(drawn(True), drawn(False))


def test_the_operations_of_a_step_do_not_grow_with_the_matrices():
    few, many = ([s.counts.total() for s in operations_by_step(n, 60)] for n in (10, 100))
    assert sorted(many)[40] == sorted(few)[40] < 200


def test_blocks_of_one_shape_each_get_their_own_directions(scaled):
    """Two regressions side by side, whose columns are correlated in opposite ways."""
    z = randn(2, 256, 70, seed=0).float()
    x = z + 10 * z[..., :1] * torch.stack([torch.ones(70), (-1) ** torch.arange(70)])[:, None]
    model = seeded(lambda: nn.ModuleList(nn.Linear(70, 1, bias=False) for _ in x))
    sampler = grhmc.MiniBatchGRHMC(model, 256, 64, scaled(8000), 400)
    for step in range(sampler.total_steps):
        rows = torch.randperm(256, generator=generator(step // 4)).split(64)[step % 4]
        sampler.zero_grad()
        outputs = torch.stack([line(own[rows]) for line, own in zip(model, x, strict=True)])
        ((outputs[..., 0] - (-1) ** rows).square().sum(0).mean() / 2).backward()
        sampler.step()
    for own, draws in zip(x, sampler.posterior().values(), strict=True):
        precision = own.T @ own + torch.eye(70)
        mean = torch.linalg.solve(precision, own.T @ (-1.0) ** torch.arange(256))
        values, vectors = torch.linalg.eigh(precision)
        scores = ((draws[0, :, 0] - mean) @ vectors * values.sqrt())[:, [0, -1]].reshape(8, -1, 2)
        assert_means(scores, torch.zeros(2))
        assert_means((scores.abs() / 2**0.5).erf(), torch.full([2], 0.5))


@pytest.mark.parametrize(
    "kinds", [("resumed", "step", "bfloat16"), slow(("",))], ids=["some", "all"]
)
def test_the_command_that_proves_a_device_goes_on_after_a_failure(kinds, tmp_path):
    rows = {"broken": lambda: 1 / 0}
    for name, row in device.rows_for("cpu", is_small=True).items():
        if any(kind in name for kind in kinds):
            rows[name] = row
    assert not device.run(rows, "cpu", tmp_path)
    lines = (tmp_path / "device.md").read_text().splitlines()[3:]
    assert [line.split(" | ")[1] for line in lines] == ["FAILED"] + ["ok"] * (len(rows) - 1)
