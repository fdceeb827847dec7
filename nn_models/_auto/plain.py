"""A plain perceptron, for rows that come from a loader or that are to be used as they are.

Checkpoints of formats 3 and 4 rely on its widths.
"""

import dataclasses

from .._data.reading import Data
from .._inspection.network import perceptron
from .._model.build import Choices
from .._sampling.plan import CORE_SECONDS, row_seconds
from . import targets
from .recipe import Recipe, for_classes, weighted_rows

# Two ReLU layers predicted better than one of twice the width, and as well as smooth ones. A layer
# is made wider only if there are as many rows as it has weights, and time to sample them.
_WIDTHS = (24, 32, 48, 64)
_ENOUGH_STEPS = 400_000  # of all chains, for a wider network to be no worse
_FEW_ROWS = 150  # which cannot inform a second layer
_MANY_ROWS = 20_000  # for mini-batches to save enough
_TOO_FEW_STEPS = 50_000  # of the exact sampler; a wide network on mini-batches then does better
_MINIBATCH_WIDTH = 128  # its products cost about as much as the rest of a mini-batch step


def plain_recipe(data: Data, choices: Choices, seconds: float | None) -> Recipe:
    x, likelihood = data.batches[0].x, targets.usual_likelihood(data, choices.likelihood)
    rows, columns = weighted_rows(data), x.tensors[0][0].numel()
    hidden = tuple(hidden_widths(rows, columns, (seconds or CORE_SECONDS) * rows / data.count))
    hidden = for_classes(hidden, data) if choices.rules.tries_candidates else hidden
    net = perceptron([columns, *hidden, targets.outputs_for(data, likelihood)[0]])
    return Recipe(net, data, dataclasses.replace(choices, likelihood=likelihood), None, x)


def hidden_widths(
    rows: int, columns: int, seconds: float | None, wide_if_slow: bool = True
) -> list[int]:
    if rows < _FEW_ROWS:
        return [_WIDTHS[1]]

    def steps(width: int) -> float:
        return (seconds or CORE_SECONDS) / (
            rows * row_seconds(width * (columns + width), 4 * width)
        )

    if wide_if_slow and rows >= _MANY_ROWS and steps(_WIDTHS[0]) < _TOO_FEW_STEPS:
        return [_MINIBATCH_WIDTH] * 2
    fitting = [w for w in _WIDTHS if w * w <= rows and steps(w) >= _ENOUGH_STEPS]
    return [max(fitting, default=_WIDTHS[0])] * 2
