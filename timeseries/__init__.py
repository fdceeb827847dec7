"""A regime-switching volatility model with leverage."""

from ._fit import Fit, fit, load
from ._model import Volatility, simulate

__all__ = ["Fit", "Volatility", "fit", "load", "simulate"]
