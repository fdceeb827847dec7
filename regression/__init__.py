"""Spike-and-slab linear regression with exact zeros."""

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
