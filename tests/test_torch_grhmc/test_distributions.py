"""Every `torch.distributions` class, with sampled arguments."""

import inspect

import pytest
import torch
from examples_to_trace import assert_frozen_matches
from support import Density, randn, seeded
from torch import distributions as dist

import torch_grhmc as grhmc

FIXED = {"total_count": 5, "dim": 3, "temperature": torch.tensor(0.5).double()}
WRAPPERS = {
    "Independent": lambda q: dist.Independent(dist.Normal(q[0], q[1].exp()), 1),
    "MixtureSameFamily": lambda q: dist.MixtureSameFamily(
        dist.Categorical(logits=q[0]), dist.Gamma(q[1].exp(), q[2].exp())
    ),
    "TransformedDistribution": lambda q: dist.TransformedDistribution(
        dist.Normal(0.0, 1.0), [dist.AffineTransform(q[0, 0], q[1, 0].exp()), dist.ExpTransform()]
    ),
    "LowRankMultivariateNormal": lambda q: dist.LowRankMultivariateNormal(q[0], q, q[1].exp()),
    "MultivariateNormal": lambda q: dist.MultivariateNormal(q[0], q @ q.T + torch.eye(3)),
    "Uniform": lambda q: dist.Uniform(q[0] - 5, q[1] + 5),
    "Wishart": lambda q: dist.Wishart(q[0, 0].exp() + 4, q @ q.T + torch.eye(3)),
}
NAMES = [
    name
    for name, kind in inspect.getmembers(dist, inspect.isclass)
    if issubclass(kind, dist.Distribution) and name not in ("Distribution", "ExponentialFamily")
]


def build(name, q):
    if name in WRAPPERS:
        return WRAPPERS[name](q)
    kind = getattr(dist, name)
    wanted = [n for n in inspect.signature(kind).parameters if n not in ("logits", "validate_args")]
    values = (FIXED.get(n, row.sigmoid()) for n, row in zip(wanted, q, strict=False))
    return kind(**dict(zip(wanted, values, strict=True)))


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("name", NAMES)
def test_log_prob_and_its_gradient(name):
    # torch's GeneralizedPareto fails in double precision.
    start = randn(3, 3, seed=0).to(torch.float32 if name == "GeneralizedPareto" else torch.float64)
    observed = seeded(lambda: build(name, start).sample())
    module = Density(lambda q: build(name, q).log_prob(observed).sum(), start)
    assert_frozen_matches(module.to(start.dtype))


def test_data_outside_the_support_is_still_an_error():
    module = Density(lambda q: dist.Beta(q.exp(), 1.0).log_prob(torch.tensor(2.0)).sum(), 1)
    with pytest.raises(grhmc.TargetError, match="within the support"):
        grhmc.sample(module)
