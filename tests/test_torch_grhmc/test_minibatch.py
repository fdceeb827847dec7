"""`MiniBatchGRHMC` in a training loop. A linear model's posterior is known exactly."""

import copy
import io
import itertools
import math

import pytest
import torch
from processes import succeeds, two_ranks
from support import assert_means, generator, randn, seeded
from torch import nn

import torch_grhmc as grhmc

pytestmark = pytest.mark.filterwarnings("ignore:The chain has not converged")
ROWS, BATCH = 256, 64
X = (randn(ROWS, 3, seed=0) * torch.tensor([1.0, 10.0, 0.1])).float()
Y = (X @ torch.tensor([1.0, -0.2, 3.0]) + randn(ROWS, seed=1)).float()


def line():
    return seeded(lambda: nn.Linear(3, 1, bias=False))


def batches():
    shuffling = generator(0)
    while True:
        yield from torch.randperm(ROWS, generator=shuffling).split(BATCH)


def loss_of(model, rows):
    x = X[rows].to(next(model.parameters()))
    return (model(x)[:, 0].float() - Y[rows]).square().mean() / 2


def train(model, sampler, steps=None, backward=lambda loss: loss.backward()):
    for rows in itertools.islice(batches(), sampler.steps_taken, steps or sampler.total_steps):
        sampler.zero_grad()
        backward(loss_of(model, rows))
        sampler.step()
    return sampler


def sampler_for(model, steps=200, draws=10, **options):
    return grhmc.MiniBatchGRHMC(model, ROWS, BATCH, steps, draws, **options)


def assert_is_the_posterior(draws, temperature=1.0, prior_scale=1.0):
    covariance = torch.linalg.inv(X.T @ X + torch.eye(3) / prior_scale**2)
    scores = (draws[:, :, 0] - covariance @ X.T @ Y) / (temperature * covariance.diagonal()).sqrt()
    parts = scores.reshape(8, -1, 3)
    assert_means(parts, torch.zeros(3))
    # This is uniform. The squares are skewed: where their mean is low by chance, so is its error.
    assert_means((parts.abs() / 2**0.5).erf(), torch.full([3], 0.5))


@pytest.mark.quick(temperature=0.1)
@pytest.mark.parametrize(("temperature", "prior_scale"), [(1.0, 1.0), (0.1, 0.3)])
def test_the_posterior_of_a_line(temperature, prior_scale, scaled):
    model = line()
    options = {"temperature": temperature, "prior_scale": prior_scale}
    posterior = train(
        model, sampler_for(model, scaled(20_000), scaled(1600), **options)
    ).posterior()
    assert_is_the_posterior(posterior["weight"], **options)
    assert (posterior.stats.integrator, posterior.stats.temperature) == ("minibatch", temperature)
    assert ("temperature" in repr(posterior)) == (temperature != 1)


def test_a_fall_in_the_tuning_does_not_leave_the_first_draws_cold():
    model = line()
    sampler = sampler_for(model, 12_000, 1600, temperature=0.1, prior_scale=0.3)
    stats = train(model, sampler, 2800).posterior().stats
    assert abs(float(stats.kinetic_temperature) - 1) < 3 * stats.temperature_error["kinetic"]


def test_the_temperature_of_many_weights_together():
    """Their mean square shows a small error of the temperature, which three weights do not."""
    x, y = randn(ROWS, 30, seed=2).float(), randn(ROWS, seed=3).float()
    model = seeded(lambda: nn.Linear(30, 1, bias=False))
    sampler = sampler_for(model, 2000, 400)
    for rows in itertools.islice(batches(), sampler.total_steps):
        sampler.zero_grad()
        ((model(x[rows])[:, 0] - y[rows]).square().mean() / 2).backward()
        sampler.step()
    precision = x.T @ x + torch.eye(30)
    offsets = sampler.posterior()["weight"][0, :, 0] - torch.linalg.solve(precision, x.T @ y)
    assert_means((offsets @ precision * offsets).mean(1).reshape(8, -1), [1])


@pytest.mark.parametrize("stop", [10, 40, 130])
def test_a_state_resumes_exactly(stop):
    first, second, file = line(), nn.Linear(3, 1, bias=False), io.BytesIO()
    whole = train(first, sampler_for(first), stop)
    torch.save(whole.state_dict(), file)
    file.seek(0)
    resumed = sampler_for(second, seed=5)
    resumed.load_state_dict(torch.load(file))
    assert train(second, resumed).posterior() == train(first, whole).posterior()


def test_the_global_generator_is_left_alone():
    model, before = line(), torch.get_rng_state()
    train(model, sampler_for(model))
    assert torch.equal(torch.get_rng_state(), before)


def test_a_grad_scaler_and_accumulation_change_nothing():
    plain, scaled, scaler = line(), line(), torch.amp.GradScaler("cpu")
    expected, sampler = train(plain, sampler_for(plain)).posterior(), sampler_for(scaled)
    for rows in itertools.islice(batches(), 200):
        sampler.zero_grad()
        for half in rows.chunk(2):
            scaler.scale(loss_of(scaled, half) / 2).backward()
        scaler.step(sampler)
        scaler.update()
    torch.testing.assert_close(sampler.posterior()["weight"], expected["weight"], rtol=0, atol=1e-3)


def test_half_precision_and_a_compiled_model():
    model = torch.compile(line().bfloat16(), backend="eager")
    draws = train(model, sampler_for(model, 1000, 50)).posterior()["weight"]
    assert draws.dtype == torch.float32
    assert draws.mean((0, 1))[0, :2].tolist() == pytest.approx([1.0, -0.2], abs=0.2)


def test_frozen_tied_and_unused_parameters():
    model = seeded(lambda: nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3), nn.Linear(3, 1)))
    model[1].weight, model[0].bias.requires_grad = model[0].weight, False
    model.unused, frozen = nn.Parameter(torch.zeros(400)), model[0].bias.clone()
    posterior = train(model, sampler_for(model, 2000, 20, prior_scale=0.5)).posterior()
    assert set(posterior) == {"0.weight", "1.bias", "2.weight", "2.bias", "unused"}
    assert torch.equal(model[0].bias, frozen)
    assert_means(posterior["unused"][0, -1].reshape(8, -1) ** 2, [0.25])


def test_each_draw_has_the_batch_norm_statistics_of_its_own_weights():
    model = seeded(lambda: nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)))
    posterior = train(model, sampler_for(model, 1200, 10)).posterior()
    hidden = posterior.predict(model[0], X)
    variances, means = torch.var_mean(hidden, 2)
    assert ((posterior.buffers["1.running_mean"] - means).abs() < 0.1 * variances.sqrt()).all()
    torch.testing.assert_close(posterior.buffers["1.running_var"], variances, rtol=0.1, atol=0)
    one = copy.deepcopy(model).eval()
    one.load_state_dict({n: v[0, 3] for n, v in (dict(posterior) | posterior.buffers).items()})
    torch.testing.assert_close(posterior.predict(model.eval(), X)[0, 3], one(X))


def test_a_bad_gradient_goes_back_and_says_so():
    model = line()
    sampler = train(model, sampler_for(model, 400), 200)
    with pytest.warns(grhmc.SamplingWarning, match="not finite"):
        train(model, sampler, 201, lambda loss: (loss * math.nan).backward())
        train(model, sampler)
    assert sampler.posterior()["weight"].isfinite().all()


def test_a_hot_chain_and_clipping_are_named():
    model = seeded(lambda: nn.Linear(3, 1))
    model.idle = nn.Parameter(torch.zeros(200))
    sampler, noise = sampler_for(model, 2000, metric="diagonal"), generator(0)
    lasting = torch.zeros(200)

    def noisier(loss):
        """As from rows that are not shuffled, this noise hardly changes from step to step."""
        lasting.lerp_(torch.randn(200, generator=noise), 0.15)
        (loss + (model.idle * lasting).sum() / 10).backward()

    with pytest.warns(grhmc.SamplingWarning, match="runs hot"):
        train(model, sampler, backward=noisier).posterior()

    def clipped(loss):
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.01)

    with pytest.warns(grhmc.SamplingWarning, match="clipped"):
        train(model, sampler_for(model, 400), backward=clipped).posterior()


def test_misuse_is_named_and_loses_nothing():
    model = line()
    sampler = sampler_for(model, 20, 4)
    with pytest.raises(grhmc.TargetError, match="backward"):
        sampler.step()
    with pytest.raises(grhmc.TargetError, match="no draw yet"):
        sampler.posterior()
    before = train(model, sampler).posterior()
    with pytest.raises(grhmc.TargetError, match="total_steps=20"):
        sampler.step()
    assert sampler.posterior() == before
    with pytest.raises(ValueError, match="too few"):
        sampler_for(model, 5, 40)


RANKS = """
import itertools, sys, torch, torch_grhmc as grhmc, nn_models
from torch import distributed, nn

distributed.init_process_group("gloo")
rank, (x, y, rows) = distributed.get_rank(), torch.load("data.pt")
torch.manual_seed(0)
model = nn.parallel.DistributedDataParallel(nn.Linear(3, 1, bias=False))
sampler = grhmc.MiniBatchGRHMC(model, 256, 64, 200, 10)
for batch in rows[:, rank::2]:
    sampler.zero_grad()
    ((model(x[batch])[:, 0] - y[batch]).square().mean() / 2).backward()
    sampler.step()
found = {"loop": sampler.posterior()["weight"]}
fit = nn_models.fit(nn.Linear(3, 1), x, y, minibatch=64, epochs=30, seed=0)
found["fit"] = fit.posterior["net.weight"]
if rank == 0:
    fit = nn_models.fit(nn.Linear(3, 1), x, y, minibatch=64, epochs=30, seed=0, alone=True)
    found["alone"] = fit.posterior["net.weight"]
torch.save(found, f"{rank}.pt")
distributed.destroy_process_group()
"""


def test_ranks_hold_the_chain_that_one_process_gives(tmp_path):
    torch.save((X, Y, torch.stack(list(itertools.islice(batches(), 200)))), tmp_path / "data.pt")
    succeeds(two_ranks(RANKS, cwd=tmp_path))
    first, second, model = torch.load(tmp_path / "0.pt"), torch.load(tmp_path / "1.pt"), line()
    assert torch.equal(first["loop"], second["loop"])
    assert torch.equal(first["fit"], second["fit"])
    alone = train(model, sampler_for(model)).posterior()["weight"]
    torch.testing.assert_close(first["loop"], alone, rtol=0, atol=1e-3)
    torch.testing.assert_close(first["fit"], first["alone"], rtol=0, atol=1e-3)
