"""Joins the inspected network to a likelihood and a prior, in units that suit it."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from _grhmc_shared.encoding.rows import Terms, counted
from _grhmc_shared.prediction.mixture import by_cell
from torch_grhmc import Posterior, TargetError, adapters

from .._data.batches import Batch, in_pieces, merged
from .._data.inputs import Inputs
from .._data.reading import Data
from .._data.scaling import Scaling, wild_row
from .._formats import Rules
from .._inspection import probe
from .._inspection.inspected import Inspected
from .._inspection.network import Network, OutputMeaning
from .likelihoods import Categorical, Labelled, Likelihood, Located, LogLink
from .meaning import find_meaning
from .priors import Prior
from .target import needs_all_rows, weights_of
from .units import AS_IT_IS, Units, units_of_logarithm, units_of_x, units_of_y
from .user_likelihood import UserLikelihood, make_likelihood

_TRIAL_ROWS = 8  # for the user's own likelihood
_MOST_CHECKED_OUTPUTS = 20  # for a wild value
_SCALED_AT_ONCE = 4096  # rows
LOW_TRUST = 0.5  # of a calibration. Under it, the descent matters more than the draws do


@dataclasses.dataclass(frozen=True)
class Earlier:
    """What a fit takes from the one that it goes on from. `buffers` are its likelihood's."""

    draws: Posterior
    tuning: dict[str, Any] | None  # of the exact sampler
    calibration: Mapping[str, float] | None
    x_units: Units
    y_units: Units
    prior: Prior
    buffers: Mapping[str, Tensor]

    @property
    def rests_on_descent(self) -> bool:
        """If its predictions do, the new fit needs a descent of its own."""
        return bool(self.draws.descent) and (self.calibration or {}).get("trust", 1) < LOW_TRUST


@dataclasses.dataclass(frozen=True)
class Choices:
    """The arguments of `fit` that decide the statistical model."""

    likelihood: Any
    prior: Any
    prior_scale: float
    prior_mean: str
    start: str
    standardize: bool | None
    rules: Rules = Rules()  # noqa: RUF009
    # For the network that "auto" has built: x is ready, and its inputs are in these groups.
    groups: Tensor | None = None
    chose_prior: bool = True  # or else it is the default
    earlier: Earlier | None = None  # whose units and prior are then kept

    def __post_init__(self) -> None:
        if self.start not in ("optimize", "trained"):
            raise ValueError(f"start must be 'optimize', 'trained' or a Fit, not {self.start!r}.")
        if self.prior_mean not in ("zero", "trained"):
            raise ValueError(f"prior_mean must be 'zero' or 'trained', not {self.prior_mean!r}.")

    @property
    def standardizes(self) -> bool | None:
        """None leaves it to what the network is shown to allow."""
        if self.groups is not None:
            return True
        keeps_units = self.standardize is None and "trained" in (self.start, self.prior_mean)
        return False if keeps_units else self.standardize


@dataclasses.dataclass(frozen=True)
class Model:
    """`batches` are those of `data`, joined where that is harmless, in the data's units. `trials`
    are the network's outputs at random weights, if the likelihood is a named one."""

    found: Inspected
    likelihood: Likelihood
    prior: Prior
    choices: Choices
    trials: Tensor | None
    data: Data
    x_units: Units
    y_units: Units = AS_IT_IS
    batches: list[Batch] = dataclasses.field(default_factory=list)

    @property
    def network(self) -> Network:
        return self.found.network

    @property
    def weight_count(self) -> int:
        return sum(w.numel() for w in weights_of(self.network, self.likelihood).values())

    @property
    def is_whole(self) -> bool:
        return needs_all_rows(self.network, self.likelihood)

    @property
    def prior_warning(self) -> str:
        """Empty unless the prior is the default, and too wide for the network."""
        if self.choices.chose_prior:
            return ""
        shapes = adapters.matrix_shapes(list(self.network.modules()), self.network.sampled())
        remedy = 'Give prior="learned", or prior="normal" if you mean this prior.'
        return adapters.default_prior_warning(shapes, remedy)

    def scaled(self, batch: Batch) -> Batch:
        """One of `batches` as the network and the likelihood take it, but for its features."""
        y, terms = self.likelihood.scaled(
            self.likelihood.read(batch.y), batch.terms, self.y_units.scaling
        )
        return Batch(batch.x.scaled(self.x_units.scaling), y, batch.features, terms)

    def prepared(self, batch: Batch, rows_at_once: int | None = None) -> Batch:
        batch = self.scaled(batch)
        features = batch.features or self.network.front.evaluate(batch.x, rows_at_once)
        return batch._replace(features=tuple(features))

    def compact(self, batch: Batch, dtype: torch.dtype) -> Batch:
        """Prepared, and in that precision. Many rows are never held in float64 on the way."""
        like = torch.empty(0, dtype=dtype)
        pieces = in_pieces([batch], None if self.x_units.scaling.is_none else _SCALED_AT_ONCE)
        return Batch.joined([self.scaled(piece).like(like) for piece in pieces])

    def with_features(self, rows_at_once: int | None) -> "Model":
        """So that a frozen front runs once, however many runs follow."""
        if not self.network.front.originals:
            return self
        batches = [
            batch._replace(features=self.prepared(batch, rows_at_once).features)
            for batch in self.batches
        ]
        return dataclasses.replace(self, batches=batches)

    def with_all_rows(self) -> "Model":
        """If it had only a sample of a loader's, its units become those of all the rows."""
        data = dataclasses.replace(self.data.whole(), loader=None)
        if self.data.is_whole:
            return dataclasses.replace(self, data=data)
        x_units = _x_units(self.found, data, self.choices)
        return _with_batches(dataclasses.replace(self, data=data, x_units=x_units))

    def conformed(self, batch: Batch) -> Batch:
        """One from the loader, as `batches` are."""
        x, y = batch.x.conformed(self.found.example), self.network.reading.aligned(batch.y)
        return batch._replace(x=x, y=y)


def terms_for(likelihood: Likelihood, terms: Terms, y: Tensor, outputs: int) -> Terms:
    """With a column for each of y, or for an offset to logits one for each of the `outputs`."""
    found = dict(terms)
    if "censored" in terms and isinstance(likelihood, Labelled):
        raise TargetError("Classes have no order, so they cannot be censored. Leave censored out.")
    for name in terms.keys() - {"weights"}:
        values = terms[name].reshape(len(y), -1)
        if not isinstance(likelihood, Categorical):
            found[name] = by_cell(values, y).reshape(len(y), -1)
        elif values.shape[1] != outputs:
            raise TargetError(
                f"One offset for all of a row's logits changes nothing. Give {outputs} for each "
                "row, or for two classes use likelihood='bernoulli'."
            )
    return found


def build_model(found: Inspected, choices: Choices) -> Model:
    network, data, first = found.network, found.data, found.data.batches[0]
    even = len({batch.y.shape[1:] for batch in data.batches}) == 1
    chosen = "gaussian" if choices.likelihood is None else choices.likelihood
    likelihood = make_likelihood(chosen, first.y[0].numel() if even else 1)
    if not weights_of(network, likelihood):
        raise TargetError("The network has nothing to sample: all its parameters are frozen.")
    if data.labels.classes and isinstance(likelihood, Located | LogLink):
        raise TargetError(
            f"y holds classes, such as '{data.labels.classes[0]}'. Use likelihood='categorical'."
        )
    if all(batch.y.isnan().all() for batch in data.batches):
        raise TargetError("Every value of y is NaN. Give at least one.")

    x_units, trials = _x_units(found, data, choices), None
    with adapters.uncompiled():
        if isinstance(likelihood, Categorical):
            shifted = probe.predicts_next_token(network, found.example, first.y)
            network.reading = OutputMeaning(next_token=shifted)
        if not isinstance(likelihood, UserLikelihood):
            trials = probe.outputs_at_random_weights(network, found.example.scaled(x_units.scaling))
            network.reading = find_meaning(likelihood, network, found.size, first.y, trials)
            trials = network.reading.apply(trials)
    prior = choices.earlier.prior if choices.earlier else _prior(found, likelihood, choices)
    model = _with_batches(Model(found, likelihood, prior, choices, trials, data, x_units))
    if choices.standardize is None:
        _warn_of_units(prior, x_units, model.y_units)
    return model


def _x_units(found: Inspected, data: Data, choices: Choices) -> Units:
    if choices.earlier:
        return choices.earlier.x_units
    if choices.groups is not None:
        # A checkpoint knows its model by these words too, so they must not change.
        return Units(Scaling.none(), "as robust scores, ramps and levels")
    parts, table = [batch.x.conformed(found.example) for batch in data.batches], None
    if found.example.reals is not None and len({part.form for part in parts}) == 1:
        table = Inputs.joined(parts).single
    with adapters.uncompiled():
        return units_of_x(found, table, choices.standardizes, choices.rules.proves_units)


def _with_batches(model: Model) -> Model:
    """Those of its data, checked, and with the units of their y."""
    likelihood, outputs = model.likelihood, math.prod(model.found.size.shape)
    data = _with_fitting_classes(likelihood, model.data)
    batches = list(map(model.conformed, data.batches))
    batches = batches if model.network.rows_interact else merged(batches)
    batches = [b._replace(terms=terms_for(likelihood, b.terms, b.y, outputs)) for b in batches]
    batches = [b._replace(y=likelihood.without_vacuous(b.y, b.terms)) for b in batches]
    model = dataclasses.replace(model, data=data, batches=batches)
    if isinstance(likelihood, UserLikelihood):
        _check_own(likelihood, model)
        return model
    y_units = _adapt(model)
    for name, value in model.choices.earlier.buffers.items() if model.choices.earlier else ():
        likelihood.register_buffer(name, value.clone())
    return dataclasses.replace(model, y_units=y_units)


def _adapt(model: Model) -> Units:
    """Check y, suit the likelihood to it, and find its units."""
    likelihood, data, batches, trials = model.likelihood, model.data, model.batches, model.trials
    assert trials is not None
    found, asked = model.found, model.choices.standardizes
    kept = model.choices.earlier and model.choices.earlier.y_units
    names = data.names if len(batches) == 1 else None
    read = [batch._replace(y=likelihood.read(batch.y, names)) for batch in batches]
    likelihood.has_gaps = not data.is_whole or any(bool(b.y.isnan().any()) for b in read)
    if isinstance(likelihood, Labelled):
        return AS_IT_IS

    def cells(term: str, usual: float) -> Tensor:
        parts = [by_cell(b.terms.get(term, torch.full((b.rows,), usual)), b.y) for b in read]
        return torch.cat([part.reshape(-1, likelihood.width) for part in parts])

    y, offset = torch.cat([b.y.reshape(-1, likelihood.width) for b in read]), cells("offset", 0.0)
    rows = counted(cells("weights", 1.0)[:, 0] if "weights" in read[0].terms else None)
    if isinstance(likelihood, LogLink):
        likelihood.adapt_to(y[rows], data.total)
        level = likelihood.usual_level(y[rows], offset[rows].double().exp())
        return kept or units_of_logarithm(found, level, trials, asked)
    _warn_of_wild_value(y - offset, names)
    units = kept or units_of_y(
        found, (y - offset)[rows], trials, asked, model.choices.rules.proves_units
    )
    count = data.total * len(y) / sum(batch.rows for batch in batches)
    likelihood.adapt_to(units.scaling.apply((y - offset)[rows]), count)
    return units


def _with_fitting_classes(likelihood: Likelihood, data: Data) -> Data:
    outputs = likelihood.classes if isinstance(likelihood, Labelled) else math.inf
    if len(data.labels.classes) > outputs and data.is_whole:
        data = data.without_unused_classes()
    if len(classes := data.labels.classes) > outputs:
        raise TargetError(
            f"y has {len(classes)} classes, {classes[:10]}, but the outputs tell {outputs} apart. "
            f"Use likelihood='categorical' and a last layer {len(classes)} wide, or correct labels "
            "that should be the same."
        )
    return data


def _check_own(own: UserLikelihood, model: Model) -> None:
    network, largest = model.network, max(model.batches, key=lambda batch: batch.rows)

    def outputs(rows: slice) -> Tensor:
        x, _, kept = network.arguments(largest.x, (), rows)
        output = network.run(x.scaled(model.x_units.scaling), kept=kept).cpu().double()
        return output.reshape(-1, *output.shape[1:])

    with torch.no_grad(), adapters.uncompiled():
        own.check_form(outputs, own.read(largest.y), _TRIAL_ROWS)
        own.check_terms(outputs, own.read(largest.y), largest.terms, _TRIAL_ROWS)
    if own.holds_rows and largest.rows < model.data.count and not network.rows_interact:
        raise TargetError(
            "The likelihood needs all the training rows together. Pass them as tensors, or put "
            "what it holds for each row into y."
        )


def _prior(found: Inspected, likelihood: Likelihood, choices: Choices) -> Prior:
    def weights_in(kinds: Any) -> set[str]:
        layers = found.network.net.named_modules()
        return {f"{name}.weight".lstrip(".") for name, part in layers if isinstance(part, kinds)}

    first_layers = weights_in(nn.Linear) & set(found.flow.first_layers)
    return Prior(
        choices.prior,
        choices.prior_scale,
        weights_of(found.network, likelihood),
        centred=choices.prior_mean == "trained",
        first_layers=first_layers if choices.groups is None else {"0.weight"},
        groups=choices.groups,
        lookups=weights_in(nn.Embedding | nn.EmbeddingBag),
    )


def _warn_of_wild_value(y: Tensor, names: Any) -> None:
    for column in y.T[:_MOST_CHECKED_OUTPUTS]:
        if (row := wild_row(column)) is not None:
            warnings.warn(
                f"y in row {row if names is None or len(names) != len(y) else names[row]} is an "
                "outlier, so far from the rest that it spoils their predictions. Correct it or "
                "leave it out, or if it is true, use likelihood='lognormal'.",
                stacklevel=5,
            )
            return


def _warn_of_units(prior: Prior, x_units: Units, y_units: Units) -> None:
    own = any(isinstance(choice, Distribution) for choice in prior.choices.values())
    if own and not (x_units.scaling.is_none and y_units.scaling.is_none):
        warnings.warn(
            f"Your prior is on the weights for these rows' own scaling (x {x_units.words}; y "
            f"{y_units.words}). If it is in the data's units, or comes from a fit to other rows, "
            "give standardize=False in each fit. If this is meant, give standardize=True.",
            stacklevel=5,
        )
