"""What a training loop may do to `MiniBatchGRHMC`: it is then right, or names the cause."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as distributed_checkpoint
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_means, generator, randn, seeded, silence
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.optim import lr_scheduler

import torch_grhmc as grhmc

pytestmark = pytest.mark.filterwarnings("ignore:The chain has not converged")
ROWS = 192
X = randn(ROWS, 3, seed=0).float()
Y = X @ torch.tensor([1.0, -2.0, 0.5]) + randn(ROWS, seed=1).float()
COVARIANCE = torch.linalg.inv(X.T @ X + torch.eye(3))


def line():
    return seeded(lambda: nn.Linear(3, 1, bias=False))


def network(*middle):
    return seeded(lambda: nn.Sequential(nn.Linear(3, 8), *middle, nn.Tanh(), nn.Linear(8, 1)))


def rows_of(step, size, rows=ROWS):
    epoch, place = divmod(step, -(-rows // size))
    return torch.randperm(rows, generator=generator(epoch)).split(size)[place]


def loss_of(model, rows, x=X):
    return (model(x[rows].to(next(model.parameters())))[:, 0].float() - Y[rows]).square().mean() / 2


def train(model, sampler, last=None, size=48, between=lambda: None, rows=ROWS):
    for step in range(sampler.steps_taken, last or sampler.total_steps):
        sampler.zero_grad()
        loss_of(model, rows_of(step, size, rows)).backward()
        between()
        sampler.step()
    return sampler


def assert_is_the_posterior(draws):
    scores = ((draws[0, :, 0] - COVARIANCE @ X.T @ Y) / COVARIANCE.diagonal().sqrt()).reshape(
        8, -1, 3
    )
    assert_means(scores, torch.zeros(3))
    assert_means(scores.square(), torch.ones(3))


SCHEDULERS = [
    lambda s: lr_scheduler.OneCycleLR(s, 0.1, 10**6),
    lambda s: lr_scheduler.CyclicLR(s, 0.01, 0.1),
    lambda s: lr_scheduler.CosineAnnealingWarmRestarts(s, 10),
    lambda s: torch.optim.swa_utils.SWALR(s, 0.1),
]


@pytest.mark.slow
@settings(max_examples=4)
@given(
    st.sampled_from([32, 48, 192]),
    st.integers(1, 2),
    st.booleans(),
    st.sampled_from(SCHEDULERS),
    st.integers(1, 2400),
)
@pytest.mark.filterwarnings("ignore:Detected call")
def test_any_correct_loop_finds_the_posterior_in_silence(size, parts, scales, schedule, restart):
    check_a_loop(size, parts, scales, schedule, restart)


@pytest.mark.filterwarnings("ignore:Detected call")
def test_a_loop_with_every_trimming_finds_the_posterior_in_silence():
    check_a_loop(192, parts=2, scales=True, schedule=SCHEDULERS[-1], restart=1000)


def check_a_loop(size, parts, scales, schedule, restart):
    def made():
        model = line()
        sampler = grhmc.MiniBatchGRHMC(model, ROWS, size, 2500, 400)
        return model, sampler, schedule(sampler)

    (model, sampler, scheduler), scaler = made(), torch.amp.GradScaler("cpu", enabled=scales)
    with silence():
        for step in range(2500):
            if step == restart:
                state, (model, sampler, scheduler) = sampler.state_dict(), made()
                sampler.load_state_dict(state)
            sampler.zero_grad(set_to_none=parts == 1)
            for rows in rows_of(step, size).chunk(parts):
                scaler.scale(loss_of(model, rows) / parts).backward()
            scaler.step(sampler)
            scaler.update()
            scheduler.step()
        assert_is_the_posterior(sampler.posterior()["weight"])


CLIPS = {
    "value": lambda m: nn.utils.clip_grad_value_(m.parameters(), 0.05),
    "norm": lambda m: nn.utils.clip_grad_norm_(m.parameters(), 0.1),
    "one tensor": lambda m: nn.utils.clip_grad_norm_(m[0].weight, 0.02),
}


@pytest.mark.quick(dtype=torch.float32)
@pytest.mark.parametrize("how", CLIPS)
@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, ROWS), (torch.bfloat16, 48)])
def test_clipping_is_named(how, dtype, size):
    model = network().to(dtype)
    sampler = grhmc.MiniBatchGRHMC(model, ROWS, size, 400)
    with pytest.warns(grhmc.SamplingWarning, match="clipped"):
        train(model, sampler, size=size, between=lambda: CLIPS[how](model))


@pytest.mark.quick(dtype=torch.bfloat16, options={})
@pytest.mark.quick(dtype=torch.bfloat16, options={"prior_scale": 0.001})
@pytest.mark.parametrize("options", [{}, {"prior_scale": 1e-3}, {"temperature": 1e-3}])
@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, ROWS), (torch.bfloat16, 48)])
def test_no_clipping_is_seen_where_there_is_none(options, dtype, size, recwarn):
    model = network().to(dtype)
    train(model, grhmc.MiniBatchGRHMC(model, ROWS, size, 400, **options), size=size).posterior()
    assert not [warning for warning in recwarn if "clipped" in str(warning.message)]


def test_a_missing_zero_grad_is_refused():
    model = line()
    sampler = grhmc.MiniBatchGRHMC(model, ROWS, 48, 100)
    with pytest.raises(grhmc.TargetError, match="zero_grad"):
        for step in range(2):
            loss_of(model, rows_of(step, 48)).backward()
            sampler.step()
    by_hand = grhmc.MiniBatchGRHMC(model, ROWS, 48, 100)
    for step in range(3):
        (model.weight.grad,) = torch.autograd.grad(loss_of(model, rows_of(step, 48)), model.weight)
        by_hand.step()
    assert by_hand.steps_taken == 3


def test_a_nan_row_is_named_under_a_grad_scaler():
    model, x, scaler = line(), X.clone(), torch.amp.GradScaler("cpu")
    x[0, 0] = torch.nan
    sampler = grhmc.MiniBatchGRHMC(model, ROWS, 48, 200)
    with pytest.warns(grhmc.SamplingWarning, match="not finite"):
        for step in range(130):
            sampler.zero_grad()
            scaler.scale(loss_of(model, rows_of(step, 48), x)).backward()
            scaler.step(sampler)
            scaler.update()


def test_a_short_last_batch_is_named_unless_it_is_dropped():
    model = line()
    with pytest.warns(grhmc.SamplingWarning, match="batch of 1,"):
        train(model, grhmc.MiniBatchGRHMC(model, 129, 64, 300), size=64, rows=129)
    with silence():
        train(model, grhmc.MiniBatchGRHMC(model, 129, 64, 300), size=64, rows=128)


def test_dropout_a_thawed_layer_and_lost_statistics_are_named():
    model = network(nn.Dropout()).eval()
    model[0].requires_grad_(False)
    with silence():
        sampler = train(model, grhmc.MiniBatchGRHMC(model, ROWS, 48, 400), 20)
    with pytest.warns(grhmc.SamplingWarning, match="Dropout is on"):
        train(model.train(), sampler, 40)
    with pytest.warns(grhmc.SamplingWarning, match="0.weight.*add_param_group"):
        train(model.eval().requires_grad_(True), sampler, 60)
    sampler.add_param_group({"params": model[0].named_parameters("0")})
    with silence():
        assert train(model, sampler).posterior()["0.weight"].std(1).min() > 0
    with pytest.raises(ValueError, match="taking its draws"):
        sampler.add_param_group({"params": line().parameters()})
    model = network(nn.BatchNorm1d(8))
    with pytest.warns(grhmc.SamplingWarning, match="module=model"):
        train(model, grhmc.MiniBatchGRHMC(model.parameters(), ROWS, 48, 100), 1)


def test_predictions_use_each_draws_statistics_in_any_mode():
    model = network(nn.BatchNorm1d(8))
    posterior = train(model, grhmc.MiniBatchGRHMC(model, ROWS, 48, 200, 5)).posterior()
    in_training = posterior.predict(model, X[:3])
    assert model[1].training
    assert torch.equal(in_training, posterior.predict(model.eval(), X[:3]))


@pytest.mark.parametrize("given_as", [lambda model: model, nn.Module.parameters])
def test_a_padding_row_stays_zero(given_as):
    model = seeded(lambda: nn.Embedding(4, 2, padding_idx=1))
    sampler = grhmc.MiniBatchGRHMC(given_as(model), 4, 4, 100, 5, prior_scale="learned")
    for _ in range(100):
        sampler.zero_grad()
        model(torch.arange(4)).square().mean().backward()
        sampler.step()
    draws = next(iter(sampler.posterior().values()))[0]
    assert (draws == 0).all(2).tolist() == [[False, True, False, False]] * 5


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint_takes_no_step_and_holds_the_draws(tmp_path):
    model, other = line(), line()
    sampler = train(model, grhmc.MiniBatchGRHMC(model, ROWS, 48, 200, 10), 150)
    sampler.zero_grad()
    distributed_checkpoint.save(
        {"sampler": get_optimizer_state_dict(model, sampler)}, checkpoint_id=tmp_path
    )
    resumed = grhmc.MiniBatchGRHMC(other, ROWS, 48, 200, 10)
    state = {"sampler": get_optimizer_state_dict(other, resumed)}
    assert (sampler.steps_taken, resumed.steps_taken) == (150, 0)
    distributed_checkpoint.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(other, resumed, state["sampler"])
    assert train(other, resumed).posterior() == train(model, sampler).posterior()


def test_a_copy_goes_its_own_way(tmp_path):
    model = line()
    model.sampler = train(
        model, grhmc.MiniBatchGRHMC(model, ROWS, 48, 200, 10, store=tmp_path), 160
    )
    twin = copy.deepcopy(model)
    draws = train(model, model.sampler).posterior()["weight"]
    before = draws.clone()
    other = train(twin, twin.sampler, size=24).posterior()["weight"]
    assert torch.equal(draws, before)
    assert torch.equal(other[0, :3], draws[0, :3])
    assert not torch.equal(other, draws)


def test_a_state_given_to_a_longer_run_goes_on():
    model = line()
    state = train(model, grhmc.MiniBatchGRHMC(model, ROWS, 48, 100, 10)).state_dict()
    longer = grhmc.MiniBatchGRHMC(model, ROWS, 48, 200, 10)
    longer.load_state_dict(state)
    assert train(model, longer, 200).draws_taken == 20
