"""What a user sees at the prompt."""

import dataclasses
import doctest
import inspect

import pytest
import torch
from support import seeded

import nn_models
import regression
import timeseries
import torch_grhmc as grhmc
from torch_grhmc._options import Options, SamplerOptions

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (grhmc, nn_models, regression, timeseries)
    for name in dir(package)
    if not name.startswith("_") and callable(getattr(package, name))
}
WITH_EXAMPLES = [name for name, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")]
OF_THE_CORE = [name for name in WITH_EXAMPLES if name.startswith("torch_grhmc")]


@pytest.fixture(scope="module")
def names():
    """What the examples take for granted."""
    target, data = nn_models.TwoNeuron(), nn_models.simulate()
    posterior = grhmc.sample(target, *data, draws=200, seed=0)
    x = torch.linspace(-2, 2, 60)[:, None]
    y = x[:, 0].abs() + 0.1 * seeded(lambda: torch.randn(60))
    fit = nn_models.fit("auto", x, y, epochs=20, seed=0)
    return globals() | locals()


def failures(name, names):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    return seeded(lambda: doctest.DocTestRunner().run(example)).failed


@pytest.mark.parametrize("name", OF_THE_CORE)
def test_examples_in_the_cores_docstrings(name, names, scratch):
    """They show how many draws there are, so they cannot be hurried."""
    assert failures(name, names) == 0


@pytest.mark.parametrize("name", [name for name in WITH_EXAMPLES if name not in OF_THE_CORE])
def test_examples_in_the_adapters_docstrings(name, names, hurried, scratch):
    assert failures(name, names) == 0


def test_every_public_name_is_listed_and_described():
    assert {"nn_models.fit", "nn_models.Prediction", "regression.Fit"} <= PUBLIC.keys()
    assert [name for name, item in PUBLIC.items() if not item.__doc__] == []


def test_the_options_show_with_their_one_default():
    defaults = {f.name: f.default for f in dataclasses.fields(Options) if f.name != "guide"}
    assert list(SamplerOptions.__annotations__) == list(defaults)
    shown = inspect.signature(grhmc.sample).parameters
    assert {name: shown[name].default for name in defaults} == defaults
    assert [name for name in defaults if f"    {name} (" not in grhmc.sample.__doc__] == []
    for function in (grhmc.GRHMC, nn_models.fit, regression.fit, timeseries.fit):
        assert defaults.keys() <= inspect.signature(function).parameters.keys()
