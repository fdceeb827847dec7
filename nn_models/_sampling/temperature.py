"""Chooses the temperature by its score on held-out training rows, in short exact runs."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable

from torch import Tensor

import torch_grhmc as grhmc

from .._model.build import Model
from .._model.likelihoods import Labelled
from .._result.calibration import choose_factors, scores_by_row
from .._result.predictive import Predictive
from .holding import evaluated, hold_out
from .request import TRIAL_LENGTH, TRIAL_SHARE, Request

_LADDER = (1.0, 0.3, 0.1, 0.03, 0.01)  # scores change little within a factor of three


def choose_temperature(
    model: Model, request: Request, sample: Callable[[Model, Request], Predictive]
) -> tuple[float, dict[str, float] | None]:
    """Go down the ladder until the score falls. For classes, the first trial's draws may win once
    they are calibrated, and their factors are then returned too."""
    training, held = hold_out(model)
    ranks = request.ranks(model.network)
    scores: dict[float, Tensor] = {}
    best, factors, calibrated = _LADDER[0], None, None
    for temperature in _LADDER:
        with warnings.catch_warnings(action="ignore", category=grhmc.SamplingWarning):
            trial = sample(training, _trial(request, temperature))
        if "SIG" in trial.posterior.stats.stopped:
            raise KeyboardInterrupt
        rows = evaluated(trial, model, held)
        scores[temperature] = ranks.gather(scores_by_row(rows, None))[0]
        if temperature == _LADDER[0] and isinstance(model.likelihood, Labelled):
            factors = choose_factors(rows)
            factors, calibrated = ranks.gather((factors, scores_by_row(rows, factors)))[0]
        if scores[temperature].mean() < scores[best].mean():
            break
        best = temperature
    if calibrated is not None and is_clearly_best(calibrated, list(scores.values())):
        return _LADDER[0], factors
    return clearly_best(scores), None


def is_clearly_best(scores: Tensor, by_temperature: list[Tensor]) -> bool:
    """Whether they are clearly above the first temperature's, and no lower than any other's."""
    is_highest = not any(others.mean() > scores.mean() for others in by_temperature)
    return is_highest and is_clearly_above(scores, by_temperature[0])


def clearly_best(scores: dict[float, Tensor], penalty: float = 0.0) -> float:
    """The warmest that the best does not clearly beat, since a short trial overrates a cold chain.
    Each row's score under a temperature below 1 is first lowered by `penalty`."""
    finite = {t: each - penalty * (t < 1) for t, each in scores.items() if each.isfinite().all()}
    if not finite:
        return 1.0
    best = max(finite.values(), key=lambda each: float(each.mean()))
    return max(t for t, each in finite.items() if not is_clearly_above(best, each))


def is_clearly_above(scores: Tensor, others: Tensor, errors: float = 1.0) -> bool:
    """By that many standard errors of the rows' mean."""
    gains = scores - others
    return bool(gains.mean() > errors * gains.std() / math.sqrt(len(gains)))


def _trial(request: Request, temperature: float) -> Request:
    options = {n: v for n, v in request.options.items() if n not in ("checkpoint", "store")}
    if request.budget is not None:
        options["max_seconds"] *= TRIAL_SHARE
    return dataclasses.replace(
        request,
        temperature=temperature,
        options=options,
        began=time.perf_counter(),
        effort=TRIAL_LENGTH,
        notes={},
        stored=None,
    )
