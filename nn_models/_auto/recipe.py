"""From a table and a design to the network, its inputs and its prior."""

import dataclasses
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from _grhmc_shared.encoding.features import Features, Style
from _grhmc_shared.encoding.ranges import Ranges
from _grhmc_shared.encoding.rows import counted
from torch_grhmc import TargetError, adapters

from .._data.inputs import Inputs
from .._data.reading import Data
from .._inspection.network import perceptron
from .._model.build import Choices
from . import targets
from .network import LookupNetwork

# Of a learned prior's usual scales. Ramps and indicators count in a layer's fan-in, though they
# vary far less than a standardised column does.
_WIDENING = 2.0
ROWS_FOR_A_RAMP = 60  # the fewest, on average
MOST_RAMP_INPUTS = 400  # over all the columns
_RAMPS_PER_ROOT = 0.3  # of the rows, for each column. Finer steps pay, but each costs time
_MOST_RAMPS = 30
_COPIES = 3  # of the inputs in float32, while they are fitted
# The hidden layers, by the fewest rows for each. Idle units slow the prior's scales down, so a
# wider layer pays only with far more rows than weights.
_HIDDEN = {0: (24, 24), 5000: (32, 32), 50_000: (64, 64)}
_WIDE = 128  # units, for dense inputs, and at the most for many classes
_UNITS_PER_CLASS = 4
_FEWEST_DENSE, _DENSE_SHARE = 32, 0.9  # columns of numbers, that may be an embedding or pixels


class Design(NamedTuple):
    """What tells one candidate from another. With no `hidden` layers the model is linear."""

    likelihood: Any
    style: Style
    ramps: int
    hidden: tuple[int, ...]

    @property
    def words(self) -> str:
        inputs = {"ramps": "with ramps", "plain": "", "dense": "on one scale"}[self.style]
        kind = f"network {' x '.join(map(str, self.hidden))}" if self.hidden else "linear"
        name = self.likelihood if isinstance(self.likelihood, str) else "your likelihood"
        return f"{kind} {inputs}".strip() + f", {name}"


class Recipe(NamedTuple):
    net: nn.Module
    data: Data  # with the network's own inputs
    choices: Choices
    features: Features | None
    codes: Inputs  # from which those make the inputs


class Table:
    """The training rows of "auto", all in one batch."""

    def __init__(self, data: Data, choices: Choices) -> None:
        self.data, self.choices, self.rows = data, choices, data.batches[0]
        self.codes = self.rows.x.tensors[0].reshape(self.rows.rows, -1)
        self._repeated = counted(self.rows.terms.get("weights"))
        self.count = weighted_rows(data)
        is_number = [not levels for levels in data.columns.levels.values()]
        is_number = is_number or [True] * self.codes.shape[1]
        self.numbers = sum(is_number)
        self.ranges = None
        if choices.rules.tries_candidates:
            self.ranges = Ranges.of(self.codes[self._repeated], is_number)
        self._inputs: dict[tuple[str, int], tuple[Features, Tensor]] = {}

    @property
    def may_be_dense(self) -> bool:
        return self.numbers >= max(_FEWEST_DENSE, _DENSE_SHARE * self.codes.shape[1])

    def design(self, likelihood: Any, style: Style = "ramps", is_linear: bool = False) -> Design:
        """It depends on the rows alone, and not on the time, so that a longer run only samples
        the same model better."""
        ramps = min(self.count // ROWS_FOR_A_RAMP, round(_RAMPS_PER_ROOT * self.count**0.5))
        ramps = min(ramps, _MOST_RAMPS, MOST_RAMP_INPUTS // max(self.numbers, 1))
        usual = _HIDDEN[max(least for least in _HIDDEN if self.count >= least)]
        hidden = (_WIDE,) if style == "dense" else for_classes(usual, self.data)
        return Design(likelihood, style, ramps * (style == "ramps"), () if is_linear else hidden)

    def inputs(self, style: Style, ramps: int) -> tuple[Features, Tensor]:
        """A wild cell is trained on as if it lay at the end of its column's range."""
        if (style, ramps) not in self._inputs:
            codes = self.codes
            if self.ranges is not None:
                codes = self.ranges.clamped(codes if codes.is_floating_point() else codes.double())
            columns = self.data.columns
            features = Features.of(codes[self._repeated], columns, ramps, self.ranges, style)
            _check_memory(self.data.count, features)
            self._inputs[style, ramps] = features, features.apply(codes)
        return self._inputs[style, ramps]

    def recipe(self, design: Design) -> Recipe:
        features, x = self.inputs(design.style, design.ramps)
        outputs, effects = targets.outputs_for(self.data, design.likelihood)
        widths = [features.width, *design.hidden, outputs]
        lookups = features.lookups
        net = LookupNetwork(widths, lookups, effects) if lookups else perceptron(widths)
        widening = _WIDENING if self.choices.prior == "learned" else 1.0
        choices = dataclasses.replace(
            self.choices,
            likelihood=design.likelihood,
            prior_scale=self.choices.prior_scale * widening,
            groups=features.groups,
        )
        data = dataclasses.replace(self.data, batches=[self.rows._replace(x=Inputs(x))])
        return Recipe(net, data, choices, features, Inputs(self.codes))


def weighted_rows(data: Data) -> int:
    """The sizes of a model follow the rows as their weights repeat them."""
    first = data.batches[0]
    repeated = len(first.y[counted(first.terms.get("weights"))])
    return round(min(data.total, max(repeated, data.count)))


def for_classes(hidden: tuple[int, ...], data: Data) -> tuple[int, ...]:
    """Those layers, made wide enough to tell the classes apart."""
    least = min(_UNITS_PER_CLASS * len(data.labels.classes), _WIDE)
    return tuple(max(width, least) for width in hidden)


def _check_memory(rows: int, features: Features) -> None:
    needed = torch.float32.itemsize * _COPIES * rows * len(features.table)
    if needed > adapters.memory():
        raise TargetError(
            f"The table's {rows:,} rows and {len(features.table):,} inputs would take "
            f"{math.ceil(needed / 1e9)} GB, more than fits in memory. Give fewer rows or columns, "
            "or a DataLoader."
        )
