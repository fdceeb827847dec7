"""The mini-batch metrics and priors, against exact answers."""

import io
import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_means, generator, randn, seeded, silence
from torch import nn
from torch.nn import functional

import torch_grhmc as grhmc
from benchmarks.correlated import CASES, ManyOutputs, drawn, exact_posterior
from torch_grhmc._minibatch import axes
from torch_grhmc._minibatch.basis import Basis
from torch_grhmc._minibatch.report import exploration
from torch_grhmc._minibatch.weights import Weights

pytestmark = pytest.mark.filterwarnings("ignore:The chain has not converged")


@pytest.mark.quick(options={"metric": "kronecker"})
@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("years", {"metric": "kronecker"}),
        ("years, logistic", {}),
        ("condition 1e8", {}),
        pytest.param("years", {}, marks=pytest.mark.slow),
        pytest.param("years", {"batch_size": 2048}, marks=pytest.mark.slow),
        pytest.param("condition 1e8, logistic", {}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:By step")
def test_correlated_and_raw_columns(case, options, scaled):
    problem = CASES[case](0)
    mean, sd = exact_posterior(problem)
    scores = ((drawn(problem, scaled(20_000), 0, **options) - mean) / sd).reshape(8, -1, len(sd))
    assert_means(scores, torch.zeros_like(sd))
    # This is uniform. The squares are skewed: where their mean is low by chance, so is its error.
    assert_means((scores.abs() / 2**0.5).erf(), torch.full_like(sd, 0.5))


SIDES = {"whole": (12, 16), "leading columns": (6, 300), "leading rows": (300, 6)}


def assert_both_sides_are_explored(sides, steps):
    problem = ManyOutputs(*SIDES[sides], seed=0)
    ends = [0, 1, -2, -1]  # the flattest and the stiffest directions of each side
    scores = problem.scores(problem.drawn(steps, seed=0))[:, ends][:, :, ends].reshape(8, -1, 16)
    assert_means(scores, torch.zeros(16))
    assert_means((scores.abs() / 2**0.5).erf(), torch.full([16], 0.5))


@pytest.mark.quick(sides="leading rows")
@pytest.mark.parametrize("sides", SIDES)
def test_many_outputs_that_are_correlated_on_both_sides(sides, scaled):
    assert_both_sides_are_explored(sides, scaled(16_000))


@pytest.mark.slow  # it tests the test above
@pytest.mark.parametrize(
    ("sides", "axis"), list(itertools.product(SIDES, (axes.ROWS, axes.COLUMNS)))
)
@pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
def test_that_fails_if_either_side_is_not_followed(sides, axis, monkeypatch):
    def follow_the_other(every, grams, share, follow=axes.follow):
        at = [side.axis for side in every].index(axes.ROWS + axes.COLUMNS - axis)
        follow([every[at]], [grams[at]], share)

    monkeypatch.setattr(axes, "follow", follow_the_other)
    with pytest.raises(AssertionError):
        assert_both_sides_are_explored(sides, 6000)


def test_a_direction_that_was_not_explored_is_named():
    with pytest.warns(grhmc.SamplingWarning, match="not explored .* too narrow"):
        drawn(CASES["years"](0), 3000, 0, metric="diagonal")


@pytest.mark.parametrize("count", [24, 400])
def test_a_chain_that_arrives_after_its_first_draws_is_named(count):
    settled = randn(1, count, 200, seed=0)
    assert exploration({"weight": settled}) == (0, "")
    way = 25 * torch.exp(-torch.arange(count) * 200 / count)
    said = exploration({"weight": settled, "bias": settled[..., 0] + way}).evidence
    assert "first draws of bias lie far from the rest" in said


@settings(max_examples=20)
@given(st.sampled_from([1, 5, 70, 300]), st.sampled_from([1, 6, 300]), st.booleans())
def test_a_basis_is_orthogonal(rows, columns, has_bias):
    shapes = {"weight": (rows, columns), "bias": (rows + (not has_bias),), "twin": (rows, columns)}
    tensors = [randn(*shape, seed=at) for at, shape in enumerate(shapes.values())]
    group = {"params": tensors, "param_names": list(shapes), "prior_scale": 1.0}
    weights = Weights([group], "kronecker")
    assert [stack.blocks for stack in weights.layout.stacks] == ([1, 1] if has_bias else [2, 1])
    basis, flat = Basis(weights), weights.position
    grams = [side.empty_gram() for side in basis.axes]
    for (side, stack), gram in zip(basis.beside(flat), grams, strict=True):
        side.add_to_gram(gram, stack)
    axes.follow(basis.axes, grams, share=lambda numbers: None)
    length = flat.whole.norm()
    basis.rotate(flat)
    torch.testing.assert_close(flat.whole.norm(), length)
    basis.rotate(flat, back=True)
    torch.testing.assert_close(weights.positions, tensors)


@pytest.mark.parametrize("value", [0.0, math.nan, math.inf])
def test_a_useless_factor_leaves_its_own_block_as_it_is(value):
    side = axes.WholeAxes(torch.eye(2).repeat(2, 1, 1), axes.COLUMNS)
    grams = torch.stack([torch.full((2, 2), value), torch.tensor([[2.0, 1.0], [1.0, 2.0]])])
    axes.follow([side], [grams], share=lambda numbers: None)
    assert torch.equal(side.numbers[0], torch.eye(2))
    torch.testing.assert_close(side.numbers[1].abs(), torch.full((2, 2), 0.5**0.5))


def fitted(model, x, y, steps, stop=None, sampler=None, **options):
    sampler = sampler or grhmc.MiniBatchGRHMC(model, len(x), 32, steps, **options)
    for step in range(sampler.steps_taken, stop or steps):
        rows = torch.randperm(len(x), generator=generator(step))[:32]
        sampler.zero_grad()
        (functional.mse_loss(model(x[rows]), y[rows]) / 2).backward()
        sampler.step()
    return sampler


def test_a_wide_layer_forms_no_square_and_resumes_exactly():
    def wide():
        return seeded(lambda: nn.Sequential(nn.Embedding(3000, 4), nn.Linear(4, 1)))

    x, y, file = torch.arange(128), randn(128, 1, seed=0).float(), io.BytesIO()
    first, second, options = wide(), wide(), {"draws": 4, "prior_scale": "learned"}
    whole = fitted(first, x, y, 200, 77, prior_mean="trained", **options)
    torch.save(whole.state_dict(), file)
    assert file.tell() < 3000**2  # bytes
    file.seek(0)
    resumed = grhmc.MiniBatchGRHMC(second, 128, 32, 200)
    resumed.load_state_dict(torch.load(file))
    ends = [
        fitted(m, x, y, 200, sampler=s).posterior() for m, s in ((first, whole), (second, resumed))
    ]
    assert ends[0] == ends[1]
    with pytest.raises(ValueError, match="metric='auto', not 'diagonal'"):
        grhmc.MiniBatchGRHMC(second, 128, 32, 200, metric="diagonal").load_state_dict(
            whole.state_dict()
        )
    with pytest.raises(ValueError, match="metric must be"):
        grhmc.MiniBatchGRHMC(second, 128, 32, 200, metric="full")


@pytest.mark.parametrize("temperature", [pytest.param(1.0, marks=pytest.mark.slow), 0.1])
def test_a_learned_scale_about_trained_weights_against_quadrature(temperature, scaled):
    """A temperature multiplies the variances of the noise and of the weights' prior."""
    x, model = randn(64, 3, seed=0).float(), seeded(lambda: nn.Linear(3, 1, bias=False))
    trained = model.weight.detach().clone().double()[0]
    y = (x.double() @ (trained + torch.tensor([0.5, -0.3, 0.0])) + randn(64, seed=1)).float()
    options = {"prior_scale": "learned", "prior_mean": "trained", "temperature": temperature}
    sampler = fitted(model, x, y[:, None], scaled(12_000), draws=scaled(800), **options)
    grid = torch.linspace(-6, 6, 200, dtype=torch.float64)
    factors = x.double() * (grid.exp() / 3**0.5)[:, None, None]
    of_y = torch.distributions.LowRankMultivariateNormal(
        x.double() @ trained, temperature**0.5 * factors, temperature * torch.ones(64).double()
    )
    expected = (of_y.log_prob(y.double()) - grid.square() / 2).softmax(0) @ grid
    assert_means(sampler.posterior()["prior.log_scale"].reshape(8, -1, 1), [expected])


def test_a_prior_that_swells_a_deep_network_is_named():
    def run(**options):
        model = seeded(lambda: nn.Sequential(nn.Linear(200, 8), nn.Tanh(), nn.Linear(8, 1)))
        x = randn(64, 200, seed=0).float()
        return fitted(model, x, x[:, :1], 600, **options).posterior(judge=False)

    with pytest.warns(grhmc.SamplingWarning, match='prior is spoiling.*"learned"'):
        run(prior_scale=1.0)
    with silence():
        run(prior_scale="learned")


def test_a_layer_that_is_frozen_under_way_stands_still():
    model = seeded(lambda: nn.Sequential(nn.Linear(2, 3), nn.Linear(3, 1)))
    x = randn(64, 2, seed=0).float()
    sampler = fitted(model, x, x[:, :1], 600, 200)
    frozen = model[0].weight.requires_grad_(False).detach().clone()
    posterior = fitted(model, x, x[:, :1], 600, sampler=sampler).posterior()
    assert all(
        torch.equal(draw, frozen) for draw in itertools.islice(posterior["0.weight"][0], 10, None)
    )
    assert posterior["1.weight"][0, 20:].std(0).min() > 0.01


def test_the_other_weights_have_their_exact_posterior_once_some_are_frozen(scaled):
    x, model = randn(64, 2, seed=0).float() + 1, seeded(lambda: nn.Linear(2, 1))
    y, steps = x[:, :1] + randn(64, 1, seed=1).float(), scaled(4000)
    sampler = fitted(model, x, y, steps, steps // 4, draws=400)
    rest, first = y[:, 0] - model.bias.requires_grad_(False), sampler.draws_taken + 5
    draws = fitted(model, x, y, steps, sampler=sampler).posterior()["weight"][0, first:, 0]
    covariance = torch.linalg.inv(x.T @ x + torch.eye(2))
    scores = ((draws - covariance @ x.T @ rest) / covariance.diagonal().sqrt())[-320:]
    assert_means(scores.reshape(8, -1, 2), torch.zeros(2))
    assert_means(scores.reshape(8, -1, 2).square(), torch.ones(2))


def test_a_prior_scale_for_each_weight_may_come_on_the_way(scaled):
    """No row reaches these weights, so each has its prior."""
    model, sds = nn.Linear(20, 10, bias=False), torch.logspace(-2, 1, 200).view(10, 20)
    x, steps = torch.zeros(128, 20), scaled(4000)
    sampler = fitted(model, x, x[:, :10], steps, 100)
    sampler.param_groups[0]["prior_scale"] = sds
    scores = fitted(model, x, x[:, :10], steps, sampler=sampler).posterior()["weight"][0] / sds
    assert_means(scores.square().mean(2).reshape(8, -1, 10), torch.ones(10))
