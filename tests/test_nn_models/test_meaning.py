"""`fit` evaluates what the user's own network, batches and labels say, or refuses."""

import copy
import math

import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import generator, randn, seeded
from torch import distributions as dist
from torch import nn
from torch.nn import functional
from torch.utils import data

import nn_models
import torch_grhmc as grhmc

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
BRIEF = {"seed": 0, "chains": 2, "draws": 3, "warmup": 0, "optimize": 3, "spacing": 0.01}
EXACT = BRIEF | {"compile": False, "kinks": "absorb"}
BATCHES = {"seed": 0, "draws": 4, "epochs": 3}
X = 5 + 3 * randn(24, 3, seed=0)
CODES = torch.arange(24) % 3


class Function(nn.Module):
    def __init__(self, function, inputs=3, outputs=3):
        super().__init__()
        self.line, self.function = nn.Linear(inputs, outputs), function

    def forward(self, x):
        return self.function(self.line, x)


class TakesDict(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, batch):
        return {"logits": self.net(torch.cat([batch["left"], batch["right"]], -1))}


NETWORKS = {
    "line": lambda: nn.Linear(3, 3),
    "perceptron": lambda: nn.Sequential(nn.Linear(3, 2), nn.Tanh(), nn.Dropout(), nn.Linear(2, 3)),
    "skip": lambda: Function(lambda line, x: line(x) + x),
    "periodic": lambda: Function(lambda line, x: line(torch.cat([x[:, :2], x[:, 2:].sin()], 1))),
    "frozen front": lambda: nn.Sequential(nn.Linear(3, 3).requires_grad_(False), nn.Linear(3, 3)),
}
WRAPPERS = {"none": lambda net: net, "parallel": nn.DataParallel, "nested": nn.Sequential}
LABELS = {
    "codes": CODES,
    "texts": [["B", "a", "b"][code] for code in CODES],
    "ordered": pd.Series(pd.Categorical.from_codes(CODES, ["low", "mid", "high"], ordered=True)),
    "numbers": 100 + 10 * randn(24, 3, seed=1),
    "gaps": randn(24, 3, seed=1).where(torch.arange(72).reshape(24, 3) % 5 > 0, math.nan),
}


def at_draw(net, fit, draw):
    net = copy.deepcopy(net).double().eval()
    weights = {n[4:]: v[0, draw] for n, v in fit.posterior.items() if n.startswith("net.")}
    assert not net.load_state_dict(weights, strict=False).unexpected_keys
    return net


@settings(max_examples=25)
@given(
    network=st.sampled_from(list(NETWORKS)),
    wrapper=st.sampled_from(list(WRAPPERS)),
    labels=st.sampled_from(list(LABELS)),
    batch=st.sampled_from([None, 1, 5, 24]),
    as_dict=st.booleans(),
    exact=st.booleans(),
)
def test_fit_agrees_with_a_direct_evaluation(network, wrapper, labels, batch, as_dict, exact):
    net, y = WRAPPERS[wrapper](seeded(NETWORKS[network])), LABELS[labels]
    net = TakesDict(net) if as_dict else net

    def shaped(x):
        return {"left": x[..., :1], "right": x[..., 1:]} if as_dict else x

    rows = (shaped(X), y)
    if batch and labels != "ordered":
        pairs = [(shaped(row), label) for row, label in zip(X, y, strict=True)]
        rows = (data.DataLoader(pairs, batch, shuffle=True), None)
    is_classes = labels not in ("numbers", "gaps")
    options = EXACT | {"chains": 1} if exact else BATCHES | {"epochs": 8}
    fit = nn_models.fit(net, *rows, "categorical" if is_classes else "gaussian", **options)

    # Scaling is allowed only where it is a change of the weights' units.
    of_x, of_y = (fit.posterior.attrs[f"{name}_scaling"] for name in "xy")
    if network in ("skip", "frozen front"):
        assert (of_x["scale"] == 1).all()
    if network == "periodic":
        assert of_x["scale"].reshape(-1)[-1] == 1
    means, levels = [], []
    for draw in range(options["draws"]):
        one = at_draw(net, fit, draw)
        output = one(shaped((X - of_x["center"]) / of_x["scale"]))
        output = (output["logits"] if as_dict else output).detach()
        level = -sum(p.square().sum() for p in one.parameters() if p.requires_grad) / 2
        if is_classes:
            codes = torch.tensor([fit.classes.index(label) for label in y]) if fit.classes else y
            means.append(output.softmax(1))
            levels.append(level - functional.cross_entropy(output, codes, reduction="sum"))
        else:
            sigma = fit.posterior["likelihood.log_sigma"][0, draw].exp()
            each = dist.Normal(output, sigma, validate_args=False)
            level = level + each.log_prob((y - of_y["center"]) / of_y["scale"]).nansum()
            means.append(of_y["center"] + of_y["scale"] * output)
            levels.append(level + (sigma.log() - sigma).sum())
    found = fit.predict(rows[0]).mean
    torch.testing.assert_close(found, torch.stack(means).mean(0), rtol=1e-4, atol=1e-4)
    if exact:
        expected = torch.stack(levels).detach()
        torch.testing.assert_close(fit.posterior.stats.log_density[0], expected, rtol=1e-3, atol=0)
    names = {"texts": ["a", "B", "b"], "ordered": ["low", "mid", "high"]}
    assert fit.classes == names.get(labels, [])


def test_a_closure_over_the_original_layers_is_refused():
    net = Function(None)
    net.function = lambda line, x: net.line(x) + line.bias
    with pytest.raises(grhmc.TargetError, match="still calls the original"):
        nn_models.fit(net, X, X, **BATCHES)


def test_a_weight_that_reaches_no_output_is_named():
    net = Function(lambda line, x: x @ line.weight)
    with pytest.warns(UserWarning, match=r"does not depend on \['line.bias'\]"):
        nn_models.fit(net, X, X, **BATCHES)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (nn.MSELoss(), "is a loss"),
        (lambda out, y: -(out - y).square().mean(), "average over the rows"),
        (lambda out, y: (out - y).square(), "Negate it"),
    ],
)
def test_what_is_not_a_log_likelihood_is_refused(likelihood, message):
    with pytest.raises(grhmc.TargetError, match=message):
        nn_models.fit(nn.Linear(3, 3), X, X, likelihood, **BATCHES)


def test_a_likelihood_with_a_value_for_each_row_predicts_only_those():
    scales = 1 + randn(24, seed=3).abs()
    fit = nn_models.fit(nn.Linear(3, 1), X, X[:, 0], lambda out: dist.Normal(out, scales), **EXACT)
    torch.testing.assert_close(fit.predict(X).noise_std, scales)
    with pytest.raises(grhmc.TargetError, match="each training row"):
        fit.predict(X[:1])


@pytest.mark.parametrize("options", [EXACT, BATCHES])
def test_batches_keep_their_own_lengths(options):
    net = Function(lambda line, x: line(x[:, -1]), 1, 1)
    batches = [(randn(4, length, 1, seed=length), randn(4, seed=0)) for length in (2, 5, 3, 2)]
    fit = nn_models.fit(net, data.DataLoader(batches, None), standardize=False, **options)
    last = torch.cat([x[:, -1:] for x, _ in batches])
    torch.testing.assert_close(
        fit.predict(data.DataLoader(batches, None)).mean, fit.predict(last).mean
    )
    assert "16 rows" in repr(fit)


def test_images_of_another_size():
    x = randn(16, 1, 4, 4, seed=0)
    fit = nn_models.fit(nn.Conv2d(1, 3, 1), x, (x[:, 0] > 0).long(), "categorical", **BATCHES)
    larger = fit.predict(x.repeat(1, 1, 2, 3)).mean
    torch.testing.assert_close(larger, fit.predict(x).mean.repeat(1, 2, 3, 1))


def test_load_refuses_another_activation(tmp_path):
    nn_models.fit(NETWORKS["perceptron"](), X, X, **BATCHES).save(tmp_path / "fit.pt")
    other = NETWORKS["perceptron"]()
    nn_models.load(tmp_path / "fit.pt", other)
    other[1] = nn.Sigmoid()
    with pytest.raises(ValueError, match="other outputs"):
        nn_models.load(tmp_path / "fit.pt", other)


def test_predictions_are_differentiable_in_the_datas_units():
    fit = nn_models.fit(NETWORKS["perceptron"]().double(), X, LABELS["numbers"], **BATCHES)

    def moments(x):
        prediction = fit.predict(x)
        return prediction.mean, prediction.std, prediction.model_std

    assert torch.autograd.gradcheck(moments, X[:1].clone().requires_grad_(), atol=1e-4)


def test_an_ordinal_likelihood_and_ignored_labels():
    def ordinal(output):
        below = (torch.tensor([-1.0, 1.0]) - output.reshape(-1, 1)).sigmoid()
        return dist.Categorical(
            functional.pad(functional.pad(below, (1, 0)), (0, 1), value=1.0).diff()
        )

    fit = nn_models.fit(nn.Linear(3, 1), X, CODES, ordinal, standardize=False, **BATCHES)
    outputs = torch.stack([at_draw(nn.Linear(3, 1), fit, draw)(X)[:, 0] for draw in range(4)])
    lowest = (-1 - outputs).sigmoid().mean(0).detach()
    torch.testing.assert_close(fit.predict(X).mean[:, 0], lowest, rtol=1e-4, atol=1e-6)
    partly = CODES.where(torch.arange(24) < 9, -100)
    assert fit.score(X, partly) == pytest.approx(fit.score(X[:9], CODES[:9]))


def test_a_right_poisson_model_is_calibrated():
    counts = torch.poisson(torch.full((4000,), 0.4), generator(0))
    each = dist.Poisson(torch.full((1, 4000), 0.4, dtype=torch.float64))
    scores = nn_models.Prediction(lambda _: each, 4000, 4000).scores(counts)
    assert scores["calibration_error"] < 4.5 * 0.5 / 4000**0.5
    assert scores["log_density"] == pytest.approx(stats.poisson(0.4).logpmf(counts).mean())
