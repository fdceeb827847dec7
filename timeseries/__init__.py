"""A regime-switching volatility model with leverage."""

from typing import TYPE_CHECKING

from _grhmc_shared.lazy import lazy_names

if TYPE_CHECKING:
    from ._fit import Fit, fit, load
    from ._model import Volatility, simulate

__all__ = ["Fit", "Volatility", "fit", "load", "simulate"]
__getattr__, __dir__ = lazy_names(
    __name__, {"._fit": "Fit fit load", "._model": "Volatility simulate"}
)
