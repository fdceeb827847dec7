"""Completes a fit whose draws come from a user's own loop, from the first rows that it is given.

`fit` learns the form of x and the meaning of the outputs from its training rows. A posterior has
neither, so until rows come they are guessed from the model's first layer, if that is possible.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_grhmc import TargetError, adapters

from .._data.batches import Batch, made_up
from .._data.inputs import Inputs
from .._inspection import probe
from .._inspection.inspected import separate_front
from .._inspection.network import Network, OutputMeaning
from .._inspection.size import Size, measure
from .._model.likelihoods import Categorical, Likelihood
from .._model.meaning import find_meaning
from .._model.user_likelihood import UserLikelihood

_GUESSED_ROWS = 4
_GUESSED_TOKENS = 4  # in a row
_MANY_OUTPUTS = 200_000  # of a row
_GUESSED_SIDES = (28, 32, 8, 16, 64, 224)  # of an image or a signal, as in the usual data sets


def guessed_rows(network: Network) -> Inputs | None:
    """Made-up rows that the network takes, if its first layer shows what those are."""
    for rows in _candidates(network.net):
        try:
            with torch.no_grad(), adapters.uncompiled():
                network.run(Inputs(rows))
        except (RuntimeError, IndexError, TypeError, ValueError, KeyError, AttributeError):
            continue
        return Inputs(rows)
    return None


def _candidates(net: nn.Module) -> Iterator[Tensor]:
    first = next(layer for layer in net.modules() if list(layer.parameters(recurse=False)))
    generator = torch.Generator().manual_seed(0)
    if isinstance(first, nn.Embedding | nn.EmbeddingBag):
        yield torch.randint(2, (_GUESSED_ROWS, _GUESSED_TOKENS), generator=generator)
    elif isinstance(first, nn.Linear):
        yield torch.rand(_GUESSED_ROWS, first.in_features, generator=generator)
    elif isinstance(first, nn.modules.conv._ConvNd):
        for side in _GUESSED_SIDES:
            sides = [side] * len(first.kernel_size)
            yield torch.rand(_GUESSED_ROWS, first.in_channels, *sides, generator=generator)


def inspect_on(
    network: Network, likelihood: Likelihood, x: Inputs, is_guess: bool
) -> dict[str, Any]:
    """Finds how the network's outputs are to be read. Returns those fields of the fit's record."""
    x, before = x.map(Tensor.detach), network.reading
    x = x.take(torch.arange(max(x.rows, _GUESSED_ROWS)) % x.rows)
    network.reading = OutputMeaning()
    try:
        x = _shortened(network, x)
        with torch.inference_mode(False), torch.enable_grad(), adapters.uncompiled():
            size = measure(network, x, x)
            y = torch.zeros(x.rows, *_shape_of_y(likelihood, size), dtype=torch.float64)
            before = _meaning(network, likelihood, size, x, y)
            if not is_guess:
                separate_front(network, size, x, x.rows)
    finally:
        network.reading = before
    rows = made_up(Batch(x, y))
    return {
        "x": rows.x.value,
        "y": rows.y,
        "reading": vars(network.reading),
        "output_shape": list(size.shape),
        "has_seen_rows": not is_guess,
    }


def _shortened(network: Network, x: Inputs) -> Inputs:
    """The first tokens of long texts, if each has so many outputs that trials would fill memory."""
    if any(part.ndim != 2 or part.is_floating_point() for part in x.tensors):
        return x
    short = x.map(lambda part: part[:, : _GUESSED_TOKENS * 2])
    with torch.no_grad(), contextlib.suppress(RuntimeError, IndexError, ValueError):
        output = network.run(short.take(slice(1)))
        longer = x.numel / short.numel
        if output.ndim > 2 and output.numel() * longer > _MANY_OUTPUTS:
            return short
    return x


def _shape_of_y(likelihood: Likelihood, size: Size) -> tuple[int, ...]:
    """Of a row. Classes lie along the last axis, or after a convolution along the first."""
    shape = size.shape
    if isinstance(likelihood, Categorical):
        if math.prod(shape) < 2:
            raise TargetError(
                "The model gives one output for each row, and 'categorical' needs one for each "
                "class. For a single logit, use 'bernoulli'."
            )
        is_first = isinstance(size.last_layer, nn.modules.conv._ConvNd) and size.last_shape == shape
        return shape[1:] if is_first else shape[:-1]
    if likelihood.outputs_for_each > 1:
        shape = (max(math.prod(shape) // likelihood.outputs_for_each, 1),)
    return () if shape == (1,) else shape


def _meaning(
    network: Network, likelihood: Likelihood, size: Size, x: Inputs, y: Tensor
) -> OutputMeaning:
    if isinstance(likelihood, UserLikelihood):
        return OutputMeaning()
    meaning = find_meaning(
        likelihood, network, size, y, probe.outputs_at_random_weights(network, x)
    )
    tokens = [part for part in x.tensors if part.shape == y.shape and not part.is_floating_point()]
    if isinstance(likelihood, Categorical) and tokens and tokens[0].max() < likelihood.classes:
        is_shifted = probe.predicts_next_token(network, x, tokens[0])
        return dataclasses.replace(meaning, next_token=is_shifted)
    return meaning
