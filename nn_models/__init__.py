"""Bayesian neural networks: any `nn.Module`, with a likelihood, a prior and predictions."""

import os
from typing import TYPE_CHECKING

from _grhmc_shared.lazy import lazy_names

if TYPE_CHECKING:
    from _grhmc_shared.prediction import Prediction

    from ._estimators import GRHMCClassifier, GRHMCRegressor  # noqa: F401
    from ._fit import fit
    from ._from_posterior import from_posterior
    from ._result.fit import Fit
    from ._result.loading import load
    from ._two_neuron import TwoNeuron, simulate

__path__.append(os.path.join(__path__[0], "_former"))  # see `_formats`

# The two estimators are public too. They need an extra, which `import *` must not.
__all__ = ["Fit", "Prediction", "TwoNeuron", "fit", "from_posterior", "load", "simulate"]
__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "_grhmc_shared.prediction": "Prediction",
        "._fit": "fit",
        "._from_posterior": "from_posterior",
        "._result.loading": "load",
        "._result.fit": "Fit",
        "._two_neuron": "TwoNeuron simulate",
        "._estimators": "GRHMCClassifier GRHMCRegressor",
    },
)
