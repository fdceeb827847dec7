"""Chooses the temperature by its score on held-out training rows, in short exact runs."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

import torch_grhmc as grhmc
from _grhmc_shared.prediction.mixture import log_predictive

from .._data.batches import Batch, in_pieces, merged
from .._model.build import Model
from .._result.predictive import Predictive
from .request import Request

_LADDER = (1.0, 0.3, 0.1, 0.03, 0.01)  # scores change little within a factor of three
_TRIAL_LENGTH = 0.4  # of the last run's, so that all the runs take at most three times as long
_HELD_SHARE = 0.1  # of the rows: the trials then see nearly all of them
_HELD_SHARE_OF_FEW = 0.2  # where a tenth would give too noisy a score
_FEW_ROWS = 5000  # of which a tenth is 500
_FEWEST_ROWS = 25  # fewer leave no rows to score on
_MOST_HELD_ROWS = 4000  # their scores' differences are then known to about 0.003
_MOST_HELD_NUMBERS = 16_000_000  # from a loader
_SCORED_DRAWS = 200  # more change a score far less than the choice of rows does


def choose_temperature(
    model: Model, request: Request, sample: Callable[[Model, Request], Predictive]
) -> float:
    """Go down the ladder until the score falls."""
    training, held = hold_out(model)
    ranks = request.ranks(model.network)
    scores: dict[float, Tensor] = {}
    best = _LADDER[0]
    for temperature in _LADDER:
        with warnings.catch_warnings(action="ignore", category=grhmc.SamplingWarning):
            trial = sample(training, _trial(request, temperature))
        if "SIG" in trial.posterior.stats.stopped:
            raise KeyboardInterrupt
        scores[temperature] = ranks.gather(_score(trial, model, held))[0]
        if scores[temperature].mean() < scores[best].mean():
            break
        best = temperature
    return clearly_best(scores)


def clearly_best(scores: dict[float, Tensor], flattery: float = 0.0) -> float:
    """The warmest that the best does not clearly beat, since a short trial flatters the cold. Each
    row's score under a temperature below 1 is first lowered by `flattery`."""
    finite = {t: each - flattery * (t < 1) for t, each in scores.items() if each.isfinite().all()}
    if not finite:
        return 1.0
    best = max(finite.values(), key=lambda each: float(each.mean()))
    return max(t for t, each in finite.items() if not is_clearly_above(best, each))


def is_clearly_above(scores: Tensor, others: Tensor) -> bool:
    """By a standard error of the rows' mean."""
    gains = scores - others
    return bool(gains.mean() > gains.std() / math.sqrt(len(gains)))


def _trial(request: Request, temperature: float) -> Request:
    options = {n: v for n, v in request.options.items() if n not in ("checkpoint", "store")}
    if request.budget is not None:
        options["max_seconds"] *= _TRIAL_LENGTH / (1 + len(_LADDER) * _TRIAL_LENGTH)
    return dataclasses.replace(
        request,
        temperature=temperature,
        options=options,
        began=time.perf_counter(),
        effort=_TRIAL_LENGTH,
        notes={},
        stored=None,
    )


def hold_out(model: Model) -> tuple[Model, list[Batch]]:
    if model.is_whole or model.data.count < _FEWEST_ROWS:
        raise ValueError(
            "temperature='auto' holds some rows out, but there are too few, or the model needs "
            "them all together. Give a number."
        )
    data = model.data
    share = _HELD_SHARE_OF_FEW if data.count < _FEW_ROWS else _HELD_SHARE
    share = min(share, _MOST_HELD_ROWS / data.count)
    if data.loader is not None:
        share = min(share, _MOST_HELD_NUMBERS / (data.count * data.numbers_in_a_row))
        rest = dataclasses.replace(data, keep=lambda chance: chance < share)
        held = merged(map(model.conformed, rest.epoch(0)))
        training, keep = model.batches, lambda chance: chance >= share
    else:
        generator = torch.Generator().manual_seed(0)
        out = torch.randperm(data.count, generator=generator) < share * data.count
        pairs = list(zip(model.batches, out.split([b.rows for b in model.batches]), strict=True))
        held = [batch.take(mask) for batch, mask in pairs if mask.any()]
        training, keep = [batch.take(~mask) for batch, mask in pairs if not mask.all()], None
    count = data.count - sum(batch.rows for batch in held)
    data = dataclasses.replace(data, count=count, keep=keep)
    return dataclasses.replace(model, data=data, batches=training), held


def _score(predictive: Predictive, model: Model, held: list[Batch]) -> Tensor:
    """The log predictive density of each row, times its weight."""
    scores, thin = [], predictive.thin(_SCORED_DRAWS)
    for piece in in_pieces(held, predictive.rows_at_once):
        x, _, features, _ = model.prepared(piece)
        arguments, terms = model.network.arguments(x, features, slice(None)), piece.terms
        each = predictive.distribution(arguments, thin, terms.get("offset"))
        y = piece.y.double().reshape(each.batch_shape[1:])
        scores.append(log_predictive(each, y, terms.get("censored")) * terms.get("weights", 1.0))
    return torch.cat(scores)
