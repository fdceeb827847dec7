"""Holds some training rows out, so that a choice can be judged on them."""

import dataclasses
import math

import torch
from torch import Tensor

from .._data.batches import Batch, in_pieces, merged
from .._model.build import Model
from .._model.likelihoods import Labelled
from .._result import held_out
from .._result.calibration import HeldOut
from .._result.predictive import Predictive

_HELD_SHARE = 0.1  # of the rows: the trials then see nearly all of them
_HELD_SHARE_OF_FEW = 0.2  # where a tenth would give too noisy a score
FEW_ROWS = 5000  # of which a tenth is 500
_FEWEST_ROWS = 25  # fewer leave no rows to score on
_MOST_HELD_ROWS = 4000  # their scores' differences are then known to about 0.003
_MOST_HELD_NUMBERS = 16_000_000  # from a loader


def hold_out(model: Model) -> tuple[Model, list[Batch]]:
    if model.is_whole or model.data.count < _FEWEST_ROWS:
        raise ValueError(
            "temperature='auto' holds some rows out, but there are too few, or the model needs "
            "them all together. Give a number."
        )
    data = model.data
    if data.loader is not None:
        share = min(_share(data.count), _MOST_HELD_NUMBERS / (data.count * data.numbers_in_a_row))
        rest = dataclasses.replace(data, keep=lambda chance: chance < share)
        held = merged(map(model.conformed, rest.epoch(0)))
        training, keep = model.batches, lambda chance: chance >= share
    else:
        out = held_mask(model)
        pairs = list(zip(model.batches, out.split([b.rows for b in model.batches]), strict=True))
        held = [batch.take(mask) for batch, mask in pairs if mask.any()]
        training, keep = [batch.take(~mask) for batch, mask in pairs if not mask.all()], None
    count = data.count - sum(batch.rows for batch in held)
    data = dataclasses.replace(data, count=count, keep=keep)
    return dataclasses.replace(model, data=data, batches=training), held


def _share(rows: int) -> float:
    return min(_HELD_SHARE_OF_FEW if rows < FEW_ROWS else _HELD_SHARE, _MOST_HELD_ROWS / rows)


def held_mask(model: Model) -> Tensor:
    """It has the same share of each class. With too few rows of a rare class among them, a fit
    that never predicts it would seem the best. A class's only row is never held out."""
    share = _share(model.data.count)
    order = torch.randperm(model.data.count, generator=torch.Generator().manual_seed(0))
    if not isinstance(model.likelihood, Labelled):
        return order < share * len(order)
    labels = torch.cat([batch.y.reshape(batch.rows, -1)[:, 0] for batch in model.batches])
    order = order[labels[order].double().argsort(stable=True)]
    count = math.ceil(share * len(order))
    chosen = order[(2 * torch.arange(count) + 1) * len(order) // (2 * count)]
    _, classes, sizes = labels.unique(return_inverse=True, return_counts=True)
    mask = torch.zeros(len(order), dtype=torch.bool).index_fill(0, chosen, True)
    has_company = mask & (sizes[classes] > 1)
    return has_company if has_company.any() else mask


def evaluated(predictive: Predictive, model: Model, held: list[Batch]) -> HeldOut:
    pieces = in_pieces(held, predictive.rows_at_once)
    return [
        held_out.evaluated(predictive, model.prepared(p)._replace(y=p.y, terms=p.terms))
        for p in pieces
    ]
