"""Likelihoods: from the network's output to a distribution of y. Each is one class."""

# ruff: noqa: F401
from .base import Likelihood, Values
from .classes import Bernoulli, Categorical, Labelled
from .log_link import Gamma, LogLink, NegativeBinomial, Poisson
from .mixture import Mixture
from .numbers import Gaussian, Heteroscedastic, HeteroscedasticT, Located, LogNormal, StudentT

NAMED = Likelihood.named


def standard_name(name: str) -> str:
    return name.lower().replace("-", "_").replace("studentt", "student_t")
