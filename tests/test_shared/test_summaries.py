"""A prediction's quantiles, distribution function and CRPS, against SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from support import randn
from torch import distributions as dist

from nn_models import Prediction

PLACES, SCALES = 2 * randn(7, 4, seed=0), randn(7, 4, seed=1).exp()
DFS = 2 + randn(7, 1, seed=2).mul(2).exp()
LAWS = {
    "normal": (lambda at: dist.Normal(PLACES[:, at], SCALES[:, at]), stats.norm(PLACES, SCALES)),
    "t": (
        lambda at: dist.StudentT(DFS, PLACES[:, at], SCALES[:, at]),
        stats.t(DFS, PLACES, SCALES),
    ),
    "gamma": (lambda at: dist.Gamma(1 + SCALES[:, at], 0.5), stats.gamma(1 + SCALES, scale=2)),
    "poisson": (lambda at: dist.Poisson(3 * SCALES[:, at]), stats.poisson(3 * SCALES)),
}
Y = torch.tensor([0.0, 1.0, 3.0, 40.0], dtype=torch.float64)


@pytest.mark.parametrize("name", LAWS)
def test_the_distribution_function_and_the_crps(name):
    prediction, family = Prediction(LAWS[name][0], 4, 3), LAWS[name][1]
    np.testing.assert_allclose(prediction.cdf(Y), family.cdf(Y).mean(0), atol=1e-6)
    np.testing.assert_allclose(prediction.cdf(-1), family.cdf(-1).mean(0), atol=1e-6)
    if name == "poisson":
        expected = sum((family.cdf(k).mean(0) - (k >= Y.numpy())) ** 2 for k in range(200))
    else:
        below = integrate.quad_vec(lambda u: family.cdf(Y - u).mean(0) ** 2, 0, np.inf, 1e-5)[0]
        expected = (
            below + integrate.quad_vec(lambda u: family.sf(Y + u).mean(0) ** 2, 0, np.inf, 1e-5)[0]
        )
    np.testing.assert_allclose(prediction.crps(Y), expected, rtol=0.01)
    assert prediction.scores(Y)["crps"] == pytest.approx(float(prediction.crps(Y).mean()))


@settings(max_examples=40)
@given(st.sampled_from(list(LAWS)), st.floats(1e-4, 1 - 1e-4))
def test_a_quantile_inverts_it_whatever_the_other_rows(name, level):
    (each, family), found = LAWS[name], Prediction(LAWS[name][0], 4, 4).quantile(level)
    torch.testing.assert_close(Prediction(each, 4, 1).quantile([level, 0.5])[0], found)
    if name == "poisson":
        assert (family.cdf(found).mean(0) >= level).all()
        assert (family.cdf(found - 1).mean(0) < level).all()
    else:
        np.testing.assert_allclose(family.cdf(found).mean(0), level, atol=1e-6)


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="between 0 and 1"):
        Prediction(LAWS["normal"][0], 4, 4).quantile(5)
    with pytest.raises(ValueError, match="no order"):
        Prediction(lambda at: dist.Bernoulli(logits=PLACES[:, at]), 4, 4).cdf(0)
