"""Short mini-batch runs, on which `tuning` tries a constant. Each maps a seed to an efficiency.

For a regression with a known posterior, that is one over the root mean square error of the means
and the log sds, in posterior sds. For a network it is one over the held-out log loss.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, nll_loss

import torch_grhmc as grhmc

from . import correlated

_STEPS, _TEST_ROWS = 1000, 2000


def _accuracy(scores: Tensor) -> float:
    return float((scores.mean(0).square() + scores.std(0).log().square()).mean().rsqrt())


def _regression(case: str, seed: int) -> float:
    problem = correlated.CASES[case](seed)
    mean, sd = correlated.exact_posterior(problem)
    return _accuracy((correlated.drawn(problem, 2 * _STEPS, seed) - mean) / sd)


def _many_outputs(seed: int) -> float:
    problem = correlated.ManyOutputs(12, 16, seed)
    return _accuracy(problem.scores(problem.drawn(_STEPS, seed)))


def _classes(rows: int, sharpness: float, tail: float, norm: bool, seed: int) -> float:
    """A random network labels the rows. A large `sharpness` separates its classes, and a `tail`
    gives a few rows extreme values."""
    torch.manual_seed(seed)
    x = torch.randn(rows + _TEST_ROWS, 12) * (tail * torch.randn(rows + _TEST_ROWS, 1)).exp()
    logits = (x @ torch.randn(12, 8) / 3).tanh() @ torch.randn(8, 5)
    y = torch.distributions.Categorical(logits=sharpness * logits).sample()
    middle = nn.BatchNorm1d(24) if norm else nn.Identity()
    net = nn.Sequential(nn.Linear(12, 24), middle, nn.ReLU(), nn.Linear(24, 24), nn.ReLU())
    net.append(nn.Linear(24, 5))
    sampler = grhmc.MiniBatchGRHMC(net, rows, 64, _STEPS, prior_scale="learned", seed=seed)
    correlated.train(sampler, lambda some: cross_entropy(net(x[some]), y[some]), rows, 64)
    logs = sampler.posterior().predict(net, x[rows:])[0].log_softmax(-1)
    return 1 / float(nll_loss(logs.logsumexp(0) - math.log(len(logs)), y[rows:]))


TRIALS: dict[str, Callable[[int], float]] = {
    "years, in batches": functools.partial(_regression, "years"),
    "logistic, in batches": functools.partial(_regression, "condition 1e8, logistic"),
    "many outputs": _many_outputs,
    "noisy classes": functools.partial(_classes, 4096, 1.0, 0.0, False),
    "separated classes": functools.partial(_classes, 256, 100.0, 0.0, False),
    "extreme rows": functools.partial(_classes, 1024, 5.0, 1.0, False),
    "BatchNorm": functools.partial(_classes, 1024, 5.0, 0.0, True),
}
