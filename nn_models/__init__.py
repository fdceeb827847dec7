"""Bayesian neural networks: any `nn.Module`, with a likelihood, a prior and predictions."""

from ._fit import fit
from ._result import Fit, load
from ._two_neuron import TwoNeuron, simulate

__all__ = ["Fit", "TwoNeuron", "fit", "load", "simulate"]
