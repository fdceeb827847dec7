"""Spike-and-slab linear regression with exact zeros."""

from typing import TYPE_CHECKING

from _grhmc_shared.lazy import lazy_names

if TYPE_CHECKING:
    from ._fit import Fit, fit, load
    from ._model import SpikeAndSlab, hyperparameters, simulate
    from ._path import ShrinkagePath, shrinkage_path

__all__ = [
    "Fit",
    "ShrinkagePath",
    "SpikeAndSlab",
    "fit",
    "hyperparameters",
    "load",
    "shrinkage_path",
    "simulate",
]
__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "._fit": "Fit fit load",
        "._model": "SpikeAndSlab hyperparameters simulate",
        "._path": "ShrinkagePath shrinkage_path",
    },
)
