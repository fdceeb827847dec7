"""What a fit keeps beside its draws, in `posterior.attrs`: tensors and plain values, no code."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor, nn

from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.features import Features
from _grhmc_shared.encoding.labels import Labels
from _grhmc_shared.encoding.ranges import Ranges
from _grhmc_shared.saved import NO_KEY_IF_NONE, Stored

from .._auto.network import LookupNetwork
from .._auto.recipe import Recipe
from .._data.batches import Batch
from .._data.inputs import Inputs
from .._data.scaling import Scaling
from .._inspection.agreement import tolerance
from .._model.build import Model
from .beyond import Beyond

REBUILT = {layer.__name__: layer for layer in (nn.Linear, nn.ReLU, nn.Tanh, nn.Sigmoid, nn.SiLU)}
_MOST_WIDENED = 20_000_000  # numbers of x that are kept in float64; more keep their own precision
# Past this fan-in, N(0, 1) weights give each unit an input over ten times as large as its own.
_WIDE = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Record(Stored):
    adapter: str = "nn_models"

    # The training rows, or a sample of a streamed loader's, up to the first of another shape.
    x: Any
    y: Tensor
    terms: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    has_rows: bool = True  # or else those are made up
    rows: int  # that were fitted
    is_from_a_posterior: bool = False
    has_seen_rows: bool = True  # or else x is None, or of a form that was only guessed

    # How rows are read.
    columns: Columns
    term_columns: dict[str, str] = dataclasses.field(default_factory=dict)
    item: int | str | None = None
    target: str
    outputs: list[str] = dataclasses.field(default_factory=list)
    classes: list[str]
    by_value: bool = False
    features: Tensor | None = None
    ranges: Tensor | None = None
    x_scaling: dict[str, Tensor]
    y_scaling: dict[str, Tensor]
    x_words: str
    y_words: str

    # How the model is built again. None stands for code of the user's.
    layers: list[list[Any]] | None
    lookup_network: list[Any] | None = None
    chooses_output: bool = False
    reading: dict[str, Any] = dataclasses.field(default_factory=dict)
    output_shape: list[int] | None = None
    likelihood: str | None
    width: int
    holds_rows: bool = False
    likelihood_buffers: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    prior: dict[str, Any] | None = None
    prior_scale: float | None = None  # as the user gave it
    too_wide: bool = False  # for its prior
    keeps_frozen: bool = True
    frozen: dict[str, Tensor] | None = dataclasses.field(default=None, metadata=NO_KEY_IF_NONE)
    frozen_digest: Tensor | None = dataclasses.field(default=None, metadata=NO_KEY_IF_NONE)

    # What the run found.
    rows_at_once: int | None = None
    tuning: dict[str, Any] | None = None  # of the exact sampler, for a later fit to start from
    is_thinned: bool = False  # whether it was saved with fewer draws
    monte_carlo_error: float | None = None
    collapse: str = ""  # what was said, if the draws have lost the fit
    is_unfitted: bool = False  # whether the run had yet to fit its own rows
    calibration: dict[str, float] | None = None
    selection: dict[str, Any] | None = None  # what "auto" tried, and what it chose
    slopes: Tensor | None = None  # of each column, beyond its range
    largest_output: float | None = None  # of a log link, for the draws of the prior
    check: Tensor | None = None  # outputs, by which `load` knows the network again
    check_tolerance: float

    @property
    def training(self) -> Batch:
        return Batch(Inputs(self.x), self.y, (), self.terms)

    @property
    def labels(self) -> Labels:
        return Labels(self.classes, self.by_value)

    @functools.cached_property
    def x_units(self) -> Features | Scaling:
        """From the rows as they are stored to the network's inputs."""
        if self.features is None:
            return self.x_scaled
        return Features(self.features, None if self.ranges is None else Ranges(*self.ranges))

    @property
    def x_scaled(self) -> Scaling:
        return Scaling(**self.x_scaling)

    @property
    def beyond(self) -> Beyond | None:
        """A calibration's low trust in the draws must not shrink this doubt too."""
        if self.ranges is None or self.slopes is None:
            return None
        trust = (self.calibration or {}).get("trust", 1.0)
        return Beyond(Ranges(*self.ranges), self.slopes / trust)

    @property
    def y_units(self) -> Scaling:
        return Scaling(**self.y_scaling)


def describe(
    model: Model, recipe: Recipe | None, chooses_parameters: bool, chooses_output: bool
) -> Record:
    data, net, likelihood = model.data, model.network.net, model.likelihood
    features = recipe.features if recipe else None
    return Record(
        **_of_the_rows(model, recipe.codes if recipe and features else None),
        columns=data.columns,
        term_columns=data.term_columns,
        item=data.item,
        target=data.target,
        outputs=data.outputs,
        by_value=data.labels.by_value,
        features=features.stored() if features else None,
        ranges=features.ranges.stored() if features and features.ranges else None,
        layers=describe_layers(net),
        lookup_network=net.arguments if isinstance(net, LookupNetwork) else None,
        chooses_output=chooses_output,
        reading=vars(model.network.reading),
        output_shape=list(model.found.size.shape),
        likelihood=likelihood.name,
        width=likelihood.width,
        holds_rows=likelihood.holds_rows,
        prior=model.prior.stored(),
        too_wide=bool(model.prior_warning) or _is_too_wide(model),
        keeps_frozen=not chooses_parameters and model.batches[0].x.single is not None,
        check_tolerance=tolerance(model.network),
    )


def with_rows_of(record: Record, model: Model) -> Record:
    """For a model that has now read all of a loader's rows."""
    return dataclasses.replace(record, **_of_the_rows(model, None))


def _of_the_rows(model: Model, codes: Inputs | None) -> dict[str, Any]:
    rows, likelihood = model.batches[0]._replace(features=()), model.likelihood
    rows = rows._replace(x=codes or rows.x).map(lambda part: part.detach().clone())
    kept = likelihood.state_dict() if likelihood.name else {}
    return {
        "x": (rows.x.widened() if rows.numel <= _MOST_WIDENED else rows.x).value,
        "y": rows.y,
        "terms": dict(rows.terms),
        "rows": model.data.count,
        "x_scaling": vars(model.x_units.scaling),
        "y_scaling": vars(model.y_units.scaling),
        "x_words": model.x_units.words,
        "y_words": model.y_units.words,
        "likelihood_buffers": {n: v.clone() for n, v in likelihood.named_buffers() if n in kept},
        "classes": model.data.labels.classes,
    }


def _is_too_wide(model: Model) -> bool:
    """For the default prior."""
    choices, net = model.choices, model.network.net
    if (choices.prior, choices.prior_scale, choices.prior_mean) != ("normal", 1.0, "zero"):
        return False
    layers = [m for m in net.modules() if isinstance(m, nn.Linear | nn.modules.conv._ConvNd)]
    return any(m.weight.requires_grad and m.weight[0].numel() > _WIDE for m in layers)


def describe_layers(net: nn.Module) -> list[list[Any]] | None:
    """A plain multilayer perceptron as data, so that `load` can rebuild it; None for others."""
    if type(net) is not nn.Sequential or any(type(layer) not in REBUILT.values() for layer in net):
        return None
    if list(dict(net.named_children())) != [str(number) for number in range(len(net))]:
        return None
    return [
        ["Linear", layer.in_features, layer.out_features, layer.bias is not None]
        if isinstance(layer, nn.Linear)
        else [type(layer).__name__]
        for layer in net
    ]


def digest_of(state: dict[str, Tensor]) -> Tensor:
    """Enough to tell other weights, and the same in any precision."""
    sums = [float(value.float().abs().sum()) for value in state.values()]
    return torch.tensor(sums, device="cpu")
