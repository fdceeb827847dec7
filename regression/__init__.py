"""Spike-and-slab linear regression with exact zeros."""

from typing import TYPE_CHECKING

from _grhmc_shared.lazy import lazy_names

if TYPE_CHECKING:
    from ._fit import fit
    from ._model import SpikeAndSlab, hyperparameters, simulate
    from ._path import ShrinkagePath, shrinkage_path
    from ._result import Fit, load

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
        "._fit": "fit",
        "._result": "Fit load",
        "._model": "SpikeAndSlab hyperparameters simulate",
        "._path": "ShrinkagePath shrinkage_path",
    },
)
