"""The log probability beyond a value, against SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist

from _grhmc_shared.prediction.tails import log_tail

# From a shape and a size: torch's family, and SciPy's.
LAWS = {
    "normal": (dist.Normal, stats.norm),
    "student": (lambda a, b: dist.StudentT(2 + a, b, b), lambda a, b: stats.t(2 + a, b, b)),
    "gamma": (lambda a, b: dist.Gamma(a, 1 / b), lambda a, b: stats.gamma(a, scale=b)),
    "poisson": (lambda a, b: dist.Poisson(a * b), lambda a, b: stats.poisson(a * b)),
    "negative binomial": (
        lambda a, b: dist.NegativeBinomial(a, logits=b.log()),
        lambda a, b: stats.nbinom(a, 1 / (1 + b)),
    ),
    "weibull": (
        lambda a, b: dist.Weibull(b, a.sqrt()),
        lambda a, b: stats.weibull_min(a**0.5, scale=b),
    ),
}


@pytest.mark.parametrize("name", LAWS)
@settings(max_examples=25)
@given(st.floats(-0.6, 7), st.floats(-3, 3), st.floats(-6, 6))
def test_both_tails(name, log_shape, log_size, score):
    arguments = np.exp([log_shape, log_size])
    own, scipys = LAWS[name][0](*torch.tensor(arguments)), LAWS[name][1](*arguments)
    y = scipys.ppf(stats.norm.cdf(score))
    found = [float(log_tail(own, torch.tensor(y), sign)) for sign in (1, -1)]
    expected = [scipys.logsf(y - own.support.is_discrete), scipys.logcdf(y)]
    assert found == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("name", [name for name in LAWS if name != "weibull"])
@pytest.mark.parametrize("sign", [1, -1])
def test_gradients_are_right_and_stay_finite_far_out(name, sign):
    def tail(arguments, y):
        return log_tail(LAWS[name][0](*arguments), torch.tensor(y).double(), sign)

    arguments = torch.tensor([2.5, 1.5], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda values: tail(values, [1, 2, 9]), arguments)
    far = tail(
        arguments, {"gamma": [1e-30, 1e9]}.get(name, [-1e9 * (name in ("normal", "student")), 1e9])
    )
    assert far.isfinite().all()
    assert torch.autograd.grad(far.sum(), arguments)[0].isfinite().all()


def test_a_mixture_has_the_mean_of_its_laws_tails():
    chances, places, y = torch.tensor([[0.2, 0.8], [-1.0, 2.0], [0.5, 0.5]], dtype=torch.float64)
    mixture = dist.MixtureSameFamily(dist.Categorical(chances), dist.Normal(places, 1.0))
    expected = chances.numpy() @ stats.norm(places).sf(y)
    assert float(log_tail(mixture, y[0], 1).exp()) == pytest.approx(expected, rel=3e-4)
