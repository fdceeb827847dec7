"""Chooses how far the exact sampler's values are stretched by their sampled scales.

A scale whose weights are held fixed is pinned by their number. One whose weights move with it is
pinned by the likelihood's curvature along them. `NetworkTarget` describes the powers between.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .._data.batches import in_pieces
from .._model.build import Model
from .walker import replica_of

HALFWAY = 0.5  # it suits weights that the data fix and idle ones alike
_CHANGE = 0.1  # of a tensor's offsets, either way, by which the curvature is measured
_MANY_WEIGHTS = 200  # fewer cannot pin their scale for long
_ROWS = 512  # enough to tell the curvature to within a small factor
_ROWS_AT_ONCE = 64


@torch.no_grad()
def stretches(model: Model, start: Mapping[str, Tensor]) -> dict[str, float]:
    """The power for each tensor with a sampled scale. It is one if that curvature, at the first
    chain's `start`, is less than their number."""
    prior, replica = model.prior, replica_of(model)
    for name, parameter in replica.sampled.items():
        if (values := start.get(name)) is not None:
            parameter.copy_(values[0] if values.ndim > parameter.ndim else values)
    rows, like = model.batches[0], next(iter(replica.sampled.values()))
    rows = rows if model.is_whole else rows.take(slice(None, None, math.ceil(rows.rows / _ROWS)))
    pieces = list(
        in_pieces([model.prepared(rows).like(like)], None if model.is_whole else _ROWS_AT_ONCE)
    )

    def log_likelihood() -> float:
        return sum(float(replica.total(piece)) for piece in pieces) * model.data.count / rows.rows

    at_start, powers = log_likelihood(), {}
    for name in prior.places:
        weight, fall = replica.weights[name], 2 * at_start
        before = weight.clone()
        for change in (_CHANGE, -_CHANGE):
            weight.copy_(before + change * prior.offset(name, before))
            fall -= log_likelihood()
        weight.copy_(before)
        is_idle = weight.numel() > max(abs(fall) / _CHANGE**2, _MANY_WEIGHTS)
        powers[name] = 1.0 if is_idle else HALFWAY
    return powers
