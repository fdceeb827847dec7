"""Continuous-time Hamiltonian Monte Carlo for PyTorch densities with kinks, jumps and walls."""

from ._errors import SamplingWarning, TargetError
from ._minibatch.optimizer import MiniBatchGRHMC
from ._posterior.plots import plot_draws
from ._posterior.posterior import Posterior, load
from ._posterior.stats import Stats
from ._posterior.summary import summarize
from ._regions.report import region
from ._run.explain import explain
from ._run.sample import sample
from ._run.sampler import GRHMC
from ._run.trajectory import Trajectory, trajectory
from ._trainers.helpers import for_lightning, for_trainer

__version__ = "0.1.0"

__all__ = [
    "GRHMC",
    "MiniBatchGRHMC",
    "Posterior",
    "SamplingWarning",
    "Stats",
    "TargetError",
    "Trajectory",
    "explain",
    "for_lightning",
    "for_trainer",
    "load",
    "plot_draws",
    "region",
    "sample",
    "summarize",
    "trajectory",
]
