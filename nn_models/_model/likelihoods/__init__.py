"""Likelihoods: from the network's output to a distribution of y. Each is one class."""

from .base import Likelihood, Values
from .classes import Bernoulli, Categorical, Labelled
from .log_link import Gamma, LogLink, NegativeBinomial, Poisson
from .mixture import Mixture, ScaledMixture
from .numbers import Gaussian, Heteroscedastic, HeteroscedasticT, Located, LogNormal, StudentT

__all__ = [
    "NAMED",
    "Bernoulli",
    "Categorical",
    "Gamma",
    "Gaussian",
    "Heteroscedastic",
    "HeteroscedasticT",
    "Labelled",
    "Likelihood",
    "Located",
    "LogLink",
    "LogNormal",
    "Mixture",
    "NegativeBinomial",
    "Poisson",
    "ScaledMixture",
    "StudentT",
    "Values",
    "standard_name",
]
NAMED = Likelihood.named


def standard_name(name: str) -> str:
    return name.lower().replace("-", "_").replace("studentt", "student_t")
