"""A posterior from a loop, used like the model that it came from."""

import collections
import copy
import itertools
import threading

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Density, randn, seeded, silence
from torch import nn

import torch_grhmc as grhmc

X = randn(64, 3, seed=0).float()


class Adapted(nn.Module):
    def __init__(self):
        super().__init__()
        self.base = nn.Linear(3, 4).requires_grad_(False)
        self.unused = nn.Linear(3, 4).requires_grad_(False)
        self.adapters = nn.ModuleList(Adapter() for _ in range(2))
        self.activation, self.dropout, self.norm = nn.Tanh(), nn.Dropout(), nn.BatchNorm1d(4)
        self.norm.requires_grad_(False)
        self.learning_rate = 0.1

    def forward(self, x, shift=0.0):
        hidden = self.base(x) + sum(adapter(x) for adapter in self.adapters)
        return self.dropout(self.activation(self.norm(hidden))) + shift


class Adapter(nn.Linear):
    def __init__(self):
        super().__init__(3, 4, bias=False)
        self.scaling = {"default": 2.0}

    def forward(self, x):
        return self.scaling["default"] * super().forward(x)


def sampled(model, x=X):
    sampler = grhmc.MiniBatchGRHMC(model, 64, 64, 60, 6, prior_scale=0.3)
    for _ in range(60):
        sampler.zero_grad()
        model(x).float().square().mean().backward()
        sampler.step()
    return sampler.posterior(judge=False)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    model, path = seeded(Adapted), tmp_path_factory.mktemp("posterior") / "posterior.pt"
    model.dropout.p = 0.0
    (posterior := sampled(model)).save(path)
    return path, posterior.predict(model, X)


def test_a_model_that_is_built_again_predicts_the_same_in_silence(saved):
    """Its Dropout is on, and it differs in what reaches no output."""
    model, (path, expected) = seeded(Adapted), saved
    model.learning_rate = 0.5
    nn.init.ones_(model.unused.weight)
    with silence():
        assert torch.equal(grhmc.load(path).predict(model, X), expected)
        each = [model(X) for _ in grhmc.load(path).each_draw(model)]
        grhmc.load(path, model).predict(lambda: model(X).isfinite().float())
    assert torch.equal(torch.stack(each)[None], expected)
    assert model.dropout.training and model.norm.training


CHANGES = {
    "scaling=": lambda model: model.adapters[1].scaling.update(default=8.0),
    "base.weight": lambda model: nn.init.ones_(model.base.weight),
    "is a ReLU, and was a Tanh": lambda model: setattr(model, "activation", nn.ReLU()),
}


@pytest.mark.parametrize("words", CHANGES)
def test_another_model_is_named(saved, words):
    model, posterior = seeded(Adapted), grhmc.load(saved[0])
    CHANGES[words](model)
    with pytest.warns(grhmc.SamplingWarning, match=f"not the one that was sampled.*{words}"):
        posterior.predict(model, X)
    with pytest.warns(grhmc.SamplingWarning, match=words):
        [model(X) for _ in posterior.each_draw(model)]


def test_a_lacking_adapter_and_draws_that_reach_nothing_are_named(saved):
    model = seeded(Adapted)
    posterior = grhmc.load(saved[0], model)
    with pytest.warns(grhmc.SamplingWarning, match="No draw reaches"):
        posterior.predict(lambda: model.base(X))
    del model.adapters[1]
    with pytest.raises(ValueError, match=r"adapters\.1\.weight.*lacks"):
        grhmc.load(saved[0], model)
    with pytest.raises(ValueError, match="lacks"):
        posterior.predict(model, X)


@settings(max_examples=15)
@given(st.integers(1, 8), st.integers(0, 6), st.booleans())
def test_each_draw_gives_the_model_back(saved, draws, stop, fails):
    model, posterior = seeded(Adapted), grhmc.load(saved[0])
    before, places = copy.deepcopy(model.state_dict()), [p.data_ptr() for p in model.parameters()]
    seen = []
    try:
        for k in posterior.each_draw(model, draws):
            assert torch.equal(model.adapters[0].weight, posterior["adapters.0.weight"][0, k])
            assert torch.equal(model.norm.running_var, posterior.buffers["norm.running_var"][0, k])
            if len(seen) == stop:
                _ = 1 / (not fails)
                break
            seen.append(k)
    except ZeroDivisionError:
        pass
    assert len(set(seen)) == min(draws, stop, 6)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert places == [p.data_ptr() for p in model.parameters()]


def test_a_function_that_gives_only_text_is_sent_to_each_draw(saved):
    posterior = grhmc.load(saved[0], target=(model := seeded(Adapted)))
    with pytest.raises(TypeError, match="each_draw"):
        posterior.predict(lambda x: [str(model(x).argmax())], X)


def test_keywords_and_a_tokenizers_output_go_through(saved):
    model, (path, expected) = seeded(Adapted), saved
    posterior, encoded = grhmc.load(path), collections.UserDict(x=X, shift=torch.ones(()))
    for found in (posterior.predict(model, encoded), posterior.predict(model, **encoded)):
        torch.testing.assert_close(found, expected + 1)


@pytest.mark.parametrize("kind", ["mini-batches", "exact"])
def test_a_frozen_base_stays_where_it_is_and_no_setting_changes(kind):
    base, seen = nn.Linear(3, 3).requires_grad_(False), set()
    if kind == "exact":
        model = Density(lambda q, x: -(base(x) @ q).square().sum() - q.square().sum(), 3)
        model.base, x = base, X
        posterior = grhmc.sample(model, X, warmup=5, draws=4, chains=2, seed=0, compile=False)
    else:
        model, x = nn.Sequential(base, nn.Linear(3, 1)).bfloat16(), X.bfloat16()
        posterior = sampled(model, x)

    def state():
        backends = torch.backends
        settings = backends.mkldnn.enabled, backends.cuda.flash_sdp_enabled()
        return base.weight.dtype, base.weight.data_ptr(), *settings

    before = state()
    base.register_forward_pre_hook(lambda *_: seen.add(state()))
    assert posterior.predict(model, x).dtype == next(iter(posterior.values())).dtype
    assert seen == {before}


def test_attention_goes_through_many_draws_at_once(saved):
    layer, calls = nn.TransformerEncoderLayer(4, 2, 4, batch_first=True).double().eval(), []
    values = {name: randn(1, 300, *p.shape, seed=0) for name, p in layer.named_parameters()}
    x, mask = randn(3, 5, 4, seed=1), torch.ones(5, 5).triu(1).bool()
    layer.linear1.register_forward_hook(lambda *_: calls.append(1))
    found = grhmc.Posterior(values, grhmc.load(saved[0]).stats).predict(layer, x, mask)
    assert len(calls) == 1
    layer.load_state_dict({name: draws[0, -1] for name, draws in values.items()})
    torch.testing.assert_close(found[0, -1], layer(x, mask))


def test_threads_do_not_disturb_each_other(saved):
    model, (path, expected), found = seeded(Adapted), saved, []
    posterior, calls = grhmc.load(path), itertools.count()
    other = threading.Thread(target=lambda: found.append(posterior.predict(model, X)))

    def let_the_other_in(*_):
        if next(calls) == 2:
            other.start()
            other.join(0.2)

    model.base.register_forward_hook(let_the_other_in)
    found.append(posterior.predict(model, X))
    other.join()
    assert len(found) == 2 and all(torch.equal(each, expected) for each in found)


def test_a_state_of_other_rows_is_refused():
    model = nn.Linear(3, 1)
    state = grhmc.MiniBatchGRHMC(model, 64, 16, 100).state_dict()
    with pytest.raises(ValueError, match="rows=64, not 65"):
        grhmc.MiniBatchGRHMC(model, 65, 16, 100).load_state_dict(state)
