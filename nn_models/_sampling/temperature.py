"""Chooses the temperature by its score on held-out training rows, in short exact runs."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

import torch_grhmc as grhmc

from .._data.batches import Batch, in_pieces, merged
from .._model.build import Model
from .._model.likelihoods import Labelled
from .._result import held_out
from .._result.calibration import HeldOut, choose_factors, scores_by_row
from .._result.predictive import Predictive
from .request import TRIAL_LENGTH, TRIAL_SHARE, Request

_LADDER = (1.0, 0.3, 0.1, 0.03, 0.01)  # scores change little within a factor of three
_HELD_SHARE = 0.1  # of the rows: the trials then see nearly all of them
_HELD_SHARE_OF_FEW = 0.2  # where a tenth would give too noisy a score
FEW_ROWS = 5000  # of which a tenth is 500
_FEWEST_ROWS = 25  # fewer leave no rows to score on
_MOST_HELD_ROWS = 4000  # their scores' differences are then known to about 0.003
_MOST_HELD_NUMBERS = 16_000_000  # from a loader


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
        rows = _evaluated(trial, model, held)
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


def clearly_best(scores: dict[float, Tensor], flattery: float = 0.0) -> float:
    """The warmest that the best does not clearly beat, since a short trial flatters the cold. Each
    row's score under a temperature below 1 is first lowered by `flattery`."""
    finite = {t: each - flattery * (t < 1) for t, each in scores.items() if each.isfinite().all()}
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


def hold_out(model: Model) -> tuple[Model, list[Batch]]:
    if model.is_whole or model.data.count < _FEWEST_ROWS:
        raise ValueError(
            "temperature='auto' holds some rows out, but there are too few, or the model needs "
            "them all together. Give a number."
        )
    data = model.data
    share = _HELD_SHARE_OF_FEW if data.count < FEW_ROWS else _HELD_SHARE
    share = min(share, _MOST_HELD_ROWS / data.count)
    if data.loader is not None:
        share = min(share, _MOST_HELD_NUMBERS / (data.count * data.numbers_in_a_row))
        rest = dataclasses.replace(data, keep=lambda chance: chance < share)
        held = merged(map(model.conformed, rest.epoch(0)))
        training, keep = model.batches, lambda chance: chance >= share
    else:
        generator = torch.Generator().manual_seed(0)
        out = _chosen_evenly(model, share, generator)
        pairs = list(zip(model.batches, out.split([b.rows for b in model.batches]), strict=True))
        held = [batch.take(mask) for batch, mask in pairs if mask.any()]
        training, keep = [batch.take(~mask) for batch, mask in pairs if not mask.all()], None
    count = data.count - sum(batch.rows for batch in held)
    data = dataclasses.replace(data, count=count, keep=keep)
    return dataclasses.replace(model, data=data, batches=training), held


def _chosen_evenly(model: Model, share: float, generator: torch.Generator) -> Tensor:
    """A mask of that share of the rows, and of each class. With too few rows of a rare class among
    them, a fit that never predicts it would seem the best."""
    order = torch.randperm(model.data.count, generator=generator)
    if not isinstance(model.likelihood, Labelled):
        return order < share * len(order)
    labels = torch.cat([batch.y.reshape(batch.rows, -1)[:, 0] for batch in model.batches])
    order = order[labels[order].double().argsort(stable=True)]
    count = math.ceil(share * len(order))
    chosen = order[(2 * torch.arange(count) + 1) * len(order) // (2 * count)]
    return torch.zeros(len(order), dtype=torch.bool).index_fill(0, chosen, True)


def _evaluated(predictive: Predictive, model: Model, held: list[Batch]) -> HeldOut:
    pieces = in_pieces(held, predictive.rows_at_once)
    return [
        held_out.evaluated(predictive, model.prepared(p)._replace(y=p.y, terms=p.terms))
        for p in pieces
    ]
