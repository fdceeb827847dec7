"""Learned scales of far more weights than rows, against quadrature. The noise sd is 1."""

import io

import pytest
import torch
from support import generator, randn, seeded, silence
from torch import nn

import nn_models
import torch_grhmc as grhmc
from benchmarks.scales import CASES, Matrix, drawn, exact_log_scale, regression
from torch_grhmc._minibatch.descent import input_gains
from torch_grhmc._minibatch.layout import Layout

TOLERANCE = 0.2  # in the logarithm, beside three of the posterior's own sds


@pytest.mark.quick(case="small features", path="loop")
@pytest.mark.parametrize(
    ("case", "path"),
    [
        ("small features", "loop"),
        ("large features", "loop"),
        ("small features", "exact"),
        ("large features", "exact"),
        ("small features", "fit"),
        ("one output", "fit"),
    ],
)
def test_a_scale_arrives_before_the_first_draw(case, path):
    x, y = regression(*CASES[case], seed=0)
    (mean, sd), weights = exact_log_scale(x, y), drawn(x, y, path, seed=0)
    assert abs(float(weights[:, 0].std().log()) - mean) < TOLERANCE + 3 * sd
    assert abs(float(weights.std().log()) - mean) < TOLERANCE + sd


@pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
def test_the_exact_path_moves_idle_weights_with_their_scale():
    x, y = regression(24, 150, 4, 0.04, 4.0, seed=0)
    options = {"chains": 2, "draws": 40, "warmup": 20, "max_steps": 64, "standardize": False}
    fit = nn_models.fit(Matrix(150, 4), x, y, unit_noise, prior="learned", seed=0, **options)
    mean, sd = exact_log_scale(x, y)
    assert abs(float(fit.posterior["net.weight"].std().log()) - mean) < TOLERANCE + sd


def unit_noise(output):
    return torch.distributions.Normal(output, 1.0, validate_args=False)


@pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
def test_each_inputs_factor_arrives():
    """With orthogonal columns, each has its own outputs' projections to learn its scale from."""
    x = 0.4 * torch.linalg.qr(randn(64, 4, seed=0)).Q.float()
    sizes = torch.tensor([30.0, 10.0, 5.0, 0.0])
    y = x @ (sizes[:, None] * randn(4, 300, seed=1).float()) + randn(64, 300, seed=2).float()
    options = {"minibatch": 32, "epochs": 600, "draws": 40, "standardize": False, "seed": 0}
    fit = nn_models.fit(nn.Linear(4, 300, False), x, y, unit_noise, prior="learned", **options)
    found = fit.posterior["net.weight"][0].std(1).log().mean(0)
    expected = ((x.T @ y).square().mean(1) / 0.4**2 - 1).log() / 2 - torch.tensor(0.4).log()
    assert found[:3].tolist() == pytest.approx(expected[:3].tolist(), abs=TOLERANCE)
    assert found[3] < expected[2] - 1


def train(model, sampler, x, y, steps):
    for step in range(sampler.steps_taken, steps):
        rows = torch.randperm(len(x), generator=generator(step))[:32]
        sampler.zero_grad()
        ((model(x[rows]) - y[rows]).square().sum(1).mean() / 2).backward()
        sampler.step()
    return sampler


def test_a_scale_that_is_still_on_its_way_is_named():
    (x, y), model = regression(*CASES["large features"], seed=0), seeded(lambda: Matrix(400, 20))
    sampler = train(
        model, grhmc.MiniBatchGRHMC(model, 128, 32, 400, prior_scale="learned"), x, y, 400
    )
    with pytest.warns(grhmc.SamplingWarning, match="scale of weight is still on its way"):
        posterior = sampler.posterior()
    assert posterior.stats.moving_scales == "weight"
    assert float(posterior["weight"].std().log()) > exact_log_scale(x, y)[0] + TOLERANCE


@pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
def test_a_tuning_that_waits_for_a_scale_resumes_exactly():
    (x, y), file = regression(64, 100, 4, 1.0, 0.02, seed=0), io.BytesIO()
    models = [Matrix(100, 4), Matrix(100, 4)]
    first, second = (grhmc.MiniBatchGRHMC(m, 64, 32, 700, prior_scale="learned") for m in models)
    torch.save(train(models[0], first, x, y, 370).state_dict(), file)
    assert first.phase == "tuning"  # which would have ended at step 350
    file.seek(0)
    second.load_state_dict(torch.load(file))
    ends = [
        train(m, s, x, y, 700).posterior() for m, s in zip(models, (first, second), strict=True)
    ]
    assert ends[0] == ends[1]
    torch.testing.assert_close(ends[0].descent, ends[1].descent, rtol=0, atol=0)


@pytest.mark.parametrize(("size", "bias"), [(0.04, True), (0.002, True), (0.04, False)])
def test_the_descent_separates_classes_whatever_the_size_of_the_features(size, bias):
    y = torch.arange(1400) % 40
    x = (size * (0.7 * randn(40, 200, seed=0)[y] + randn(1400, 200, seed=1))).float()
    model = seeded(lambda: nn.Linear(200, 40, bias))
    sampler = grhmc.MiniBatchGRHMC(
        model, 400, 32, 1000, prior_scale="learned", prior_mean="trained"
    )
    with silence():
        while sampler.phase == "descent":
            rows = torch.randperm(400, generator=generator(sampler.steps_taken))[:32]
            sampler.zero_grad()
            nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
            sampler.step()
    assert (model(x[400:]).argmax(1) == y[400:]).float().mean() > 0.97  # the truth has over 0.99


def test_the_gradient_shows_the_size_of_a_layers_inputs():
    layer, x = nn.Linear(50, 3), 0.01 * randn(1, 50, seed=0).sign().float()
    layer(x).square().sum().backward()
    layout = Layout(["weight", "bias"], [layer.weight.shape, layer.bias.shape], "kronecker", False)
    squares = torch.cat([layer.weight.grad, layer.bias.grad[:, None]], 1).square().sum(0)
    gains = input_gains(layout, squares.double().numpy())
    assert gains.tolist() == pytest.approx([0.2 / 0.01] * 50 + [1.0], rel=1e-4)


@pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
def test_the_noise_is_not_the_stream_of_the_same_global_seed():
    """Simulated rows often come from that stream, and the noise must not lie along them."""
    x, model = torch.randn(100, 1024, generator=generator(0)), nn.Module()
    model.idle = nn.Parameter(torch.zeros(1024))
    sampler = grhmc.MiniBatchGRHMC(model, 100, 100, 200, 4, metric="diagonal", seed=0)
    for _ in range(200):
        model.idle.grad = torch.zeros(1024)
        sampler.step()
    along = torch.linalg.qr(x.T).Q.T @ model.idle.detach()
    assert along.square().sum() < 2 * (100 / 1024) * model.idle.square().sum()
