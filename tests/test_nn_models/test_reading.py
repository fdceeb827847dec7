"""How `fit` reads a network's inputs and outputs: rightly where that is plain, or not at all."""

import pickle

import pandas as pd
import pytest
import torch
from support import assert_means, generator, randn, seeded
from torch import nn
from torch.utils import data

import nn_models
import torch_grhmc as grhmc
from _grhmc_shared.encoding.labels import Labels
from nn_models._data.batches import merged
from nn_models._data.reading import read_data

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
X = randn(100, 2, seed=0)
Y = X[:, 0] - X[:, 1] + 0.1 * randn(100, seed=1)
LABELS = (X[:, 0] + randn(100, seed=2) > 0).long()


def fit(*args, **options):
    return nn_models.fit(*args, **{"seed": 0, "chains": 4, "draws": 150} | options)


class Then(nn.Module):
    def __init__(self, layer, function):
        super().__init__()
        self.layer, self.function = layer, function

    def forward(self, *inputs):
        return self.function(self.layer(torch.cat(inputs, 1)))


@pytest.mark.quick(likelihood="categorical", kind="probabilities")
@pytest.mark.parametrize(
    ("likelihood", "outputs", "function", "kind"),
    [
        ("categorical", 2, lambda z: z.exp() / z.exp().sum(1, keepdim=True), "probabilities"),
        ("categorical", 2, nn.LogSoftmax(1), "logits"),
        ("bernoulli", 1, nn.Sigmoid(), "probabilities"),
        ("bernoulli", 1, nn.LogSigmoid(), "log probabilities"),
        ("poisson", 1, torch.exp, "rates"),
    ],
)
def test_a_last_activation_is_not_applied_twice(likelihood, outputs, function, kind):
    plain, found = (
        fit(Then(nn.Linear(2, outputs), f), X, LABELS, likelihood)
        for f in (nn.Identity(), function)
    )
    assert str(found).endswith(f"outputs read as {kind}")
    weights = plain.posterior["net.layer.weight"]
    error = grhmc.summarize({"w": weights})["mcse_mean"].to_numpy()
    assert_means(found.posterior["net.layer.weight"], weights.mean((0, 1)), torch.tensor(error))


@pytest.mark.parametrize(
    ("net", "y", "likelihood", "message"),
    [
        (Then(nn.Linear(2, 2), torch.sigmoid), LABELS, "categorical", "do not add up to 1"),
        (Then(nn.Linear(2, 1), torch.relu), LABELS, "bernoulli", "Return logits"),
        (Then(nn.Linear(2, 2), torch.exp), Y, "heteroscedastic", "already positive"),
        (Then(nn.Linear(2, 1), torch.sigmoid), Y + 50, "gaussian", "stays between 0 and 1"),
        (
            Then(nn.Linear(2, 6), lambda z: z.view(-1, 2, 3)),
            X.repeat(1, 3).view(-1, 3, 2),
            "gaussian",
            "shape",
        ),
        (
            Then(nn.Linear(2, 4), lambda z: z.view(-1, 2, 2)),
            (X > 0).long(),
            "categorical",
            "which axis",
        ),
    ],
)
def test_what_is_not_plain_is_refused(net, y, likelihood, message):
    with pytest.raises(grhmc.TargetError, match=message):
        fit(net, X, y, likelihood)


@pytest.mark.quick(unit=300.0)
@pytest.mark.parametrize(("function", "unit"), [(nn.Softplus(), 300.0), (nn.Sigmoid(), 1.0)])
def test_y_stays_within_reach(function, unit):
    y = unit * (function(3 * X[:, 0]) + 0.05 * randn(100, seed=1))
    assert fit(Then(nn.Linear(2, 1), function), X, y).score(X, y)["rmse"] < 0.15 * unit


def test_an_image_has_one_scale():
    x = randn(40, 1, 3, 3, seed=0) + torch.arange(9.0).reshape(3, 3)
    y = 2 * x + 0.1 * randn(40, 1, 3, 3, seed=1)
    assert fit(nn.Conv2d(1, 1, 1), x, y).score(x, y)["rmse"] < 0.12


@pytest.mark.quick(axis=2)
@pytest.mark.parametrize(("net", "axis"), [(nn.Conv1d(3, 3, 1), 1), (nn.Linear(3, 3), 2)])
def test_a_class_for_each_place_and_ignored_labels(net, axis):
    x = randn(40, 3, 3, seed=0)
    y = x.argmax(axis)
    y[::2, 0] = -100
    prediction = fit(net, x, y, "categorical").predict(x)
    assert prediction.mean.shape == (40, 3, 3)
    assert prediction.scores(y)["accuracy"] > 0.9
    assert prediction.entropy.shape == y.shape
    assert (prediction.mutual_information <= prediction.entropy).all()


def test_a_column_of_ids_is_left_alone():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.group, self.slope = nn.Embedding(4, 1), nn.Linear(1, 1)

        def forward(self, x):
            return self.group(x[:, 1].long()) + self.slope(x[:, :1])

    ids = torch.arange(100) % 4
    x, y = torch.stack([1000 * X[:, 0], ids], 1), Y + X[:, 1] + torch.tensor([2, -2, 1, -1])[ids]
    result = fit(Net(), x, y)
    assert "100 rows; x standardised, but for columns [1]" in str(result)
    assert result.score(x, y)["rmse"] < 0.12


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_older_weight_norm():
    assert fit(nn.utils.weight_norm(nn.Linear(2, 1)), X, Y).score(X, Y)["rmse"] < 0.12


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": torch.arange(80).numpy(), "batch_size": 7, "drop_last": True},
        {"batch_sampler": torch.arange(80).reshape(8, 10).tolist()},
        {"batch_sampler": data.BatchSampler(data.SubsetRandomSampler(range(80)), 7, True)},
        {"sampler": data.BatchSampler(range(80), 7, False), "batch_size": None},
        {"sampler": data.WeightedRandomSampler([1.0] * 80 + [0.0] * 20, 30)},
    ],
)
def test_rows_that_a_loader_holds_out(options):
    loader = data.DataLoader(data.TensorDataset(X, Y), **options)
    (batch,) = merged(read_data(loader, None, Labels.of).whole().batches)
    x, y = batch.x.value, batch.y
    assert torch.equal(x, X[:80])
    assert torch.equal(y, Y[:80])


def test_several_inputs_and_a_chosen_output(tmp_path):
    net, x = Then(nn.Linear(2, 1), lambda z: {"other": 0 * z, "mean": z}), (X[:, :1], X[:, 1:])
    loader = data.DataLoader(data.TensorDataset(*x, Y), 16, shuffle=True)
    result = fit(net, loader, 2, output=lambda out: out["mean"])
    assert result.score(x, Y)["rmse"] < 0.12
    result.save(tmp_path / "fit.pt")
    loaded = nn_models.load(tmp_path / "fit.pt", net, output=lambda out: out["mean"])
    torch.testing.assert_close(loaded.predict(x).mean, result.predict(x).mean)


class OneArgument(nn.Linear):
    def forward(self, batch):
        return super().forward(torch.cat([batch["a"], batch["more"][0]], 1))


def test_nested_inputs_as_one_argument(tmp_path):
    net, x = OneArgument(2, 1), {"a": X[:, :1], "more": (X[:, 1:].numpy(), None)}
    fit(net, x, Y).save(tmp_path / "fit.pt")
    assert nn_models.load(tmp_path / "fit.pt", net).score(x, Y)["rmse"] < 0.12


class Graph(nn.Linear):
    def __init__(self):
        super().__init__(2, 1)
        self.register_buffer("neighbours", torch.eye(len(X)).roll(1, 0).to_sparse())

    def forward(self, x):
        return super().forward(self.neighbours @ x)


class Rolled(nn.Linear):
    def __init__(self):
        super().__init__(2, 1)
        nn.init.zeros_(self.weight)

    def forward(self, x):
        return super().forward(x.roll(1, 0))


@pytest.mark.quick(build=Rolled)
@pytest.mark.parametrize("build", [Graph, Rolled])
def test_rows_that_interact_are_never_split(build, monkeypatch, tmp_path):
    monkeypatch.setattr("nn_models._result.predictive._NUMBERS_AT_ONCE", 200_000)  # 25 rows
    result, plain = fit(build(), X, Y.roll(1), batch_size=10), fit(nn.Linear(2, 1), X, Y)
    assert "rows interact" in repr(result)
    assert "rows interact" not in repr(plain)
    assert abs(result.sigma.mean() - plain.sigma.mean()) < 0.003
    result.save(tmp_path / "fit.pt")
    loaded = nn_models.load(tmp_path / "fit.pt", build())
    expected = plain.predict(X).mean.roll(1)
    torch.testing.assert_close(loaded.predict(X).mean, expected, rtol=0, atol=0.01)
    assert (loaded.monitored()["prediction"].mean((0, 1)) - expected[::5]).abs().max() < 0.01
    assert len(loaded.plot().axes) == 6


class OwnHead(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Linear(2, 4), nn.Parameter(torch.ones(4, 1))

    def forward(self, x):
        return self.body(x) @ self.head


class OwnOffset(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.offset = nn.Linear(2, 1), nn.Parameter(torch.ones(1, 2))

    def forward(self, x):
        return self.head(x + self.offset)


@pytest.mark.parametrize(
    ("net", "names"),
    [
        (OwnHead(), ["head"]),
        (OwnOffset(), ["weight", "bias"]),
        (
            nn.utils.parametrizations.weight_norm(nn.Linear(2, 1)),
            ["bias", "original0", "original1"],
        ),
    ],
)
def test_the_last_layer_is_the_last_to_use_its_weights(net, names):
    sampled = fit(net, X, Y, parameters="last_layer", draws=10, warmup=10).posterior
    assert [name.rpartition(".")[2] for name in sampled] == [*names, "log_sigma"]


def test_autocast_changes_nothing():
    net = nn.Linear(2, 1)
    with torch.autocast("cpu"):
        mean = fit(net, X, Y).predict(X).mean
    assert torch.equal(mean, fit(net, X, Y).predict(X).mean)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torchscript():
    net = torch.jit.script(nn.Linear(2, 1))
    options = {"trace": False, "chains": 1, "draws": 20, "warmup": 20, "optimize": 200}
    assert fit(net, X, Y, max_steps=16, **options).score(X, Y)["rmse"] < 0.15


class NextToken(nn.Embedding):
    def forward(self, input_ids, labels=None):
        logits = super().forward(input_ids)
        if labels is None:
            return {"logits": logits}
        return {"loss": nn.functional.cross_entropy(logits[:, :-1].mT, labels[:, 1:])}


@pytest.mark.quick(shifted_by_hand=False)
@pytest.mark.parametrize("shifted_by_hand", [False, True])
def test_a_language_model_learns_the_next_token(shifted_by_hand):
    ids = (torch.arange(30)[:, None] + torch.arange(4)) % 3
    x = {"input_ids": ids, "labels": (ids + 1) % 3 if shifted_by_hand else ids}
    result = fit(seeded(lambda: NextToken(3, 3)), x, likelihood="categorical")
    assert torch.equal(result.predict(x).mean.argmax(-1), (ids + 1) % 3)
    assert result.score(x)["accuracy"] == 1
    assert ("next token" in repr(result)) != shifted_by_hand


def tiny_gpt2():
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 5, "n_positions": 6, "n_embd": 8, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(**sizes, pad_token_id=0)
    ids = torch.randint(1, 5, (40, 4), generator=generator(0))
    x = {
        "input_ids": ids,
        "attention_mask": torch.ones_like(ids),
        "labels": (ids[:, -1] > 2).long(),
    }
    return seeded(lambda: transformers.GPT2ForSequenceClassification(config)), x


def test_the_last_layer_behind_a_front_that_runs_once(tmp_path, monkeypatch):
    (model, x), rows = tiny_gpt2(), []
    options = {"likelihood": "categorical", "parameters": "last_layer", "prior_mean": "trained"}
    whole = fit(model, x, **options)
    monkeypatch.setattr("nn_models._inspection.inspected._LARGE_FRONT", 0)
    model.transformer.wte.register_forward_hook(lambda _, a, out: rows.append(len(out)))
    apart = fit(model, x, **options)
    assert list(apart.posterior) == ["net.score.weight"]
    assert sum(rows) < 2 * 40
    assert all(parameter.requires_grad for parameter in model.parameters())
    torch.testing.assert_close(apart.predict(x).mean, whole.predict(x).mean, rtol=0, atol=0.05)
    apart.save(tmp_path / "fit.pt")
    assert "frozen" not in grhmc.load(tmp_path / "fit.pt").attrs
    assert nn_models.load(tmp_path / "fit.pt", model).score(x)["accuracy"] > 0.9
    model.transformer.wte.reset_parameters()
    with pytest.raises(ValueError, match="frozen weights"):
        nn_models.load(tmp_path / "fit.pt", model)


@pytest.mark.slow  # the test above samples a part of the same model
def test_lora():
    peft, (model, x) = pytest.importorskip("peft"), tiny_gpt2()
    config = peft.LoraConfig(
        r=1, target_modules=["c_attn"], task_type="SEQ_CLS", fan_in_fan_out=True
    )
    result = fit(peft.get_peft_model(model, config), x, likelihood="categorical", max_steps=16)
    assert any("lora_" in name for name in result.posterior)
    assert result.score(x)["accuracy"] > 0.9


def test_want_of_memory_halves_the_batch(monkeypatch):
    class Hungry(nn.Linear):
        def forward(self, x):
            torch.empty(2**60 if len(x) > 30 else 1, dtype=torch.uint8)
            return super().forward(x)

    with pytest.warns(UserWarning, match="Out of memory: going on with batch_size=(50|25)"):
        result = fit(Hungry(2, 1), X, Y)
    assert result.sigma.mean() < 0.12


@pytest.mark.parametrize("inputs", [2, 3])
def test_gaps_in_a_data_frame(inputs):
    x, y = pd.DataFrame(X.numpy().copy(), columns=["a", "b"]), pd.Series(Y.numpy().copy())
    x.iloc[3, 1] = y.iloc[5] = None
    with pytest.warns(UserWarning, match="Filled in 1 row of 'b'|Left out 1 row") as caught:
        result = fit(nn.Linear(inputs, 1), x, y)
        prediction = pickle.loads(pickle.dumps(result.predict(x)))
    assert ("with an indicator" in str(caught[1].message)) == (inputs == 3)
    assert (prediction.mean - Y).abs().median() < 0.15
    assert prediction.sample().shape == (600, 100)
