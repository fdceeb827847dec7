"""Chooses the inputs, the likelihood, the size and the path, by the rows and the time."""

import dataclasses
import math
from typing import NamedTuple

from torch import Tensor, nn

from _grhmc_shared.encoding.features import Features
from _grhmc_shared.encoding.rows import counted
from torch_grhmc import TargetError, adapters

from .._data.inputs import Inputs
from .._data.reading import Data
from .._inspection.network import perceptron
from .._model.build import Choices
from .._sampling import plan
from .._sampling.request import Request
from . import plain, targets
from .network import LookupNetwork

# Of a learned prior's usual scales. Ramps and indicators count in a layer's fan-in, though they
# vary far less than a standardised column does.
_WIDENING = 2.0
_ROWS_FOR_A_RAMP = 60  # the fewest, on average
_MOST_RAMPS = {False: 10, True: 16}  # for a column, by whether it is on mini-batches
_MOST_INPUTS = 400  # in all the ramps
_COPIES = 3  # of the inputs in float32, while they are fitted
# On mini-batches, by the fewest rows for each. Idle units slow the prior's scales down, so a wider
# layer pays only with far more rows than weights.
_MINIBATCH_WIDTHS = {0: 24, 5000: 32, 50_000: 64}
_COMPILE_SECONDS = 6.0  # nominal, of the exact sampler's two steps. It may add to a short run
_ENOUGH_STEPS = 4000  # of the exact sampler. With fewer, mini-batches predicted as well or better


class Recipe(NamedTuple):
    net: nn.Module
    data: Data  # with the network's own inputs
    choices: Choices
    features: Features | None
    codes: Inputs  # from which those make the inputs
    in_batches: bool | None  # None leaves it to the usual rule


def recipe_for(data: Data, choices: Choices, request: Request) -> Recipe:
    first, likelihood = data.batches[0], choices.likelihood
    if (x := first.x.single) is None or x.ndim > 2:
        raise TargetError(
            "fit('auto') builds a network for one table of rows and columns. For images, "
            "sequences or several inputs, give a network of your own."
        )
    seconds = request.notes.setdefault("sized_for", request.budget)
    is_open = likelihood is None or (isinstance(likelihood, str) and likelihood == targets.NUMBERS)
    if is_open:
        likelihood = "categorical" if data.labels.classes else "heteroscedastic_t"
        likelihood = "bernoulli" if data.labels.classes and "offset" in first.terms else likelihood
    # The rules below are for rows that repeat, but the time goes by the rows that there are.
    rows = counted(first.terms.get("weights"))
    count = round(min(data.total, max(len(first.y[rows]), data.count)))
    sized_for = (seconds or plan.CORE_SECONDS) * count / data.count
    if data.columns.spreads or data.loader or len(data.batches) > 1:
        hidden = plain.hidden_widths(count, x[0].numel(), sized_for)
        net: nn.Module = perceptron(
            [x[0].numel(), *hidden, targets.outputs_for(data, likelihood)[0]]
        )
        choices = dataclasses.replace(choices, likelihood=likelihood)
        return Recipe(net, data, choices, None, first.x, None)

    codes = x.reshape(len(x), -1)
    features = _features(codes[rows], data, count, in_batches=False)
    in_batches = request.notes.setdefault(
        "in_batches", _in_batches(data, features, request, seconds)
    )
    if in_batches:
        features = _features(codes[rows], data, count, in_batches=True)
    _check_memory(data.count, features)
    first = first._replace(x=Inputs(features.apply(codes)))
    if is_open and not data.labels.classes:
        likelihood = targets.likelihood_for(first, features.width)
    hidden = plain.hidden_widths(count, features.width, sized_for, wide_if_slow=False)
    if in_batches:
        hidden = [max(w for least, w in _MINIBATCH_WIDTHS.items() if count >= least)] * 2
    outputs, effects = targets.outputs_for(data, likelihood)
    widths = [features.width, *hidden, outputs]
    net = (
        LookupNetwork(widths, features.lookups, effects) if features.lookups else perceptron(widths)
    )
    scale = choices.prior_scale * (_WIDENING if choices.prior == "learned" else 1.0)
    choices = dataclasses.replace(
        choices, likelihood=likelihood, prior_scale=scale, groups=features.groups
    )
    data = dataclasses.replace(data, batches=[first])
    return Recipe(net, data, choices, features, Inputs(codes), in_batches)


def _features(codes: Tensor, data: Data, rows: int, in_batches: bool) -> Features:
    numbers = codes.shape[1] - sum(map(bool, data.columns.levels.values()))
    ramps = min(rows // _ROWS_FOR_A_RAMP, _MOST_RAMPS[in_batches], _MOST_INPUTS // max(numbers, 1))
    return Features.of(codes, data.columns, ramps)


def _in_batches(data: Data, features: Features, request: Request, seconds: float | None) -> bool:
    if request.minibatch is False or request.options.keys() - plan.SHARED_OPTIONS:
        return False
    if request.minibatch != "auto" or request.epochs is not None:
        return True
    seconds = seconds or plan.CORE_SECONDS
    working = max(seconds - _COMPILE_SECONDS, seconds / 4)
    return working < _ENOUGH_STEPS * data.count * plain.row_seconds_of(features.width)


def _check_memory(rows: int, features: Features) -> None:
    needed = 4 * _COPIES * rows * len(features.table)
    if needed > adapters.memory():
        raise TargetError(
            f"The table's {rows:,} rows and {len(features.table):,} inputs would take "
            f"{math.ceil(needed / 1e9)} GB, more than fits in memory. Give fewer rows or columns, "
            "or a DataLoader."
        )
