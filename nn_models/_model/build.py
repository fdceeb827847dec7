"""Joins the inspected network to a likelihood and a prior, in units that suit it."""

import dataclasses
import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_grhmc import TargetError, adapters

from .._data.batches import Batch, form_of, merged
from .._data.reading import Data
from .._data.scaling import Scaling, wild_row
from .._inspection import probe
from .._inspection.inspected import Inspected, conformed
from .._inspection.network import Network, OutputMeaning
from .likelihoods import Bernoulli, Categorical, Likelihood
from .meaning import find_meaning
from .priors import Prior
from .target import needs_all_rows, weights_of
from .units import AS_IT_IS, Units, units_of_x, units_of_y
from .user_likelihood import UserLikelihood, make_likelihood

_TRIAL_ROWS = 8  # for the user's own likelihood
_MOST_CHECKED_OUTPUTS = 20  # for a wild value
_SCALED_AT_ONCE = 4096  # rows


@dataclasses.dataclass(frozen=True)
class Choices:
    """The arguments of `fit` that decide the statistical model."""

    likelihood: Any
    prior: Any
    prior_scale: float
    prior_mean: str
    start: str
    standardize: bool | None
    # False to resume a checkpoint of format 2, whose units were chosen without the proof.
    proven_units: bool = True
    # For the network that "auto" has built: x is ready, and its inputs are in these groups.
    groups: Tensor | None = None

    def __post_init__(self) -> None:
        if self.start not in ("optimize", "trained"):
            raise ValueError(f"start must be 'optimize' or 'trained', not {self.start!r}.")
        if self.prior_mean not in ("zero", "trained"):
            raise ValueError(f"prior_mean must be 'zero' or 'trained', not {self.prior_mean!r}.")


@dataclasses.dataclass(frozen=True)
class Model:
    """`batches` are those of `data`, joined where that is harmless, in the data's units."""

    found: Inspected
    likelihood: Likelihood
    prior: Prior
    x_units: Units
    y_units: Units
    data: Data
    batches: list[Batch]
    choices: Choices

    @property
    def network(self) -> Network:
        return self.found.network

    @property
    def weight_count(self) -> int:
        return sum(w.numel() for w in weights_of(self.network, self.likelihood).values())

    @property
    def is_whole(self) -> bool:
        return needs_all_rows(self.network, self.likelihood)

    def scaled(self, batch: Batch) -> Batch:
        """One of `batches` as the network and the likelihood take it, but for its features."""
        y = self.y_units.scaling.apply(self.likelihood.read(batch.y))
        return Batch(self.x_units.scaling.apply(batch.x), y, batch.features)

    def prepared(self, batch: Batch, rows_at_once: int | None = None) -> Batch:
        x, y, features = self.scaled(batch)
        return Batch(x, y, features or tuple(self.network.front.evaluate(x, rows_at_once)))

    def compact(self, batch: Batch, dtype: torch.dtype) -> Batch:
        """Prepared, and in that precision. Many rows are never held in float64 on the way."""
        x, scaling = batch.x, self.x_units.scaling
        if isinstance(x, Tensor) and not scaling.is_none:
            x = torch.cat([scaling.apply(part).to(dtype) for part in x.split(_SCALED_AT_ONCE)])
        _, y, features = self.scaled(batch._replace(x=()))
        return Batch(x, y, features).like(torch.empty(0, dtype=dtype))

    def with_features(self, rows_at_once: int | None) -> "Model":
        """So that a frozen front runs once, however many runs follow."""
        if not self.network.front.originals:
            return self
        batches = [
            batch._replace(features=self.prepared(batch, rows_at_once).features)
            for batch in self.batches
        ]
        return dataclasses.replace(self, batches=batches)

    def predictive_attrs(self) -> dict[str, Any]:
        """What `Predictive` needs in a posterior's `attrs`."""
        return {
            "y": self.batches[0].y,
            "y_scaling": vars(self.y_units.scaling),
            "output_shape": list(self.found.size.shape),
        }

    def conformed(self, batch: Batch) -> Batch:
        """One from the loader, as `batches` are."""
        return _conformed(self.found, batch)


def _conformed(found: Inspected, batch: Batch) -> Batch:
    return Batch(conformed(batch.x, found.example), found.network.reading.aligned(batch.y))


def build_model(found: Inspected, data: Data, choices: Choices) -> Model:
    network, first = found.network, data.batches[0]
    even = len({batch.y.shape[1:] for batch in data.batches}) == 1
    likelihood = make_likelihood(choices.likelihood, first.y[0].numel() if even else 1)
    if not weights_of(network, likelihood):
        raise TargetError("The network has nothing to sample: all its parameters are frozen.")
    if data.labels.classes and likelihood.continuous:
        raise TargetError(
            f"y holds classes, such as '{data.labels.classes[0]}'. Use likelihood='categorical'."
        )
    if all(batch.y.isnan().all() for batch in data.batches):
        raise TargetError("Every value of y is NaN. Give at least one.")
    keeps_units = choices.standardize is None and "trained" in (choices.start, choices.prior_mean)
    asked = False if keeps_units else choices.standardize

    with adapters.uncompiled():
        if isinstance(likelihood, Categorical):
            shifted = probe.predicts_next_token(network, found.example, first.y)
            network.reading = OutputMeaning(next_token=shifted)
        if choices.groups is None:
            x_units = units_of_x(found, _table(found, data), asked, choices.proven_units)
        else:
            x_units, asked = Units(Scaling.none(), "as robust scores, ramps and levels"), True
        example = x_units.scaling.apply(found.example)
        if not isinstance(likelihood, UserLikelihood):
            trials = probe.outputs_at_random_weights(network, example)
            network.reading = find_meaning(likelihood, network, found.size, first.y, trials)
            data = _with_fitting_classes(likelihood, data)
        batches = [_conformed(found, batch) for batch in data.batches]
        batches = batches if network.rows_interact else merged(batches)
        if isinstance(likelihood, UserLikelihood):
            _check_own(likelihood, network, x_units, batches, data)

    read = [likelihood.read(batch.y) for batch in batches]
    likelihood.has_gaps = not data.is_whole or any(bool(y.isnan().any()) for y in read)
    y_units = AS_IT_IS
    if likelihood.continuous:
        y = torch.cat([y.reshape(-1, likelihood.width) for y in read])
        y_units = units_of_y(found, y, network.reading.apply(trials), asked, choices.proven_units)
        _warn_of_wild_value(y)
        cells = data.count * len(y) / sum(batch.rows for batch in batches)
        likelihood.adapt_to(y_units.scaling.apply(y), cells)
    prior = _prior(found, likelihood, choices)
    if choices.standardize is None:
        _warn_of_units(prior, x_units, y_units)
    return Model(found, likelihood, prior, x_units, y_units, data, batches, choices)


def _table(found: Inspected, data: Data) -> Tensor | None:
    example = found.example
    if not (isinstance(example, Tensor) and example.is_floating_point()):
        return None
    parts = [conformed(batch.x, example) for batch in data.batches]
    if len(set(map(form_of, parts))) > 1:
        return None
    return parts[0] if len(parts) == 1 else torch.cat(parts)  # type: ignore[no-any-return]


def _with_fitting_classes(likelihood: Likelihood, data: Data) -> Data:
    outputs = 2 if isinstance(likelihood, Bernoulli) else getattr(likelihood, "classes", math.inf)
    if len(data.labels.classes) > outputs and data.is_whole:
        data = data.without_unused_classes()
    if len(classes := data.labels.classes) > outputs:
        raise TargetError(
            f"y has {len(classes)} classes, {classes[:10]}, but the outputs tell {outputs} apart. "
            f"Use likelihood='categorical' and a last layer {len(classes)} wide, or correct labels "
            "that should be the same."
        )
    return data


def _check_own(
    own: UserLikelihood, network: Network, units: Units, batches: list[Batch], data: Data
) -> None:
    largest = max(batches, key=lambda batch: batch.rows)

    def outputs(rows: slice) -> Tensor:
        x, _, kept = network.arguments(largest.x, (), rows)
        x = units.scaling.apply(x)
        output = network.run(x, network.front.evaluate(x), kept).cpu().double()
        return output.reshape(-1, *output.shape[1:])

    with torch.no_grad():
        own.check_form(outputs, own.read(largest.y), _TRIAL_ROWS)
    if own.holds_rows and largest.rows < data.count and not network.rows_interact:
        raise TargetError(
            "The likelihood needs all the training rows together. Pass them as tensors, or put "
            "what it holds for each row into y."
        )


def _prior(found: Inspected, likelihood: Likelihood, choices: Choices) -> Prior:
    def weights_in(kinds: Any) -> set[str]:
        layers = found.network.net.named_modules()
        return {f"{name}.weight".lstrip(".") for name, part in layers if isinstance(part, kinds)}

    return Prior(
        choices.prior,
        choices.prior_scale,
        weights_of(found.network, likelihood),
        centred=choices.prior_mean == "trained",
        first_layers=weights_in(nn.Linear) & set(found.flow.first_layers)
        if choices.groups is None
        else {"0.weight"},
        groups=choices.groups,
        lookups=weights_in(nn.Embedding | nn.EmbeddingBag),
    )


def _warn_of_wild_value(y: Tensor) -> None:
    for column in y.T[:_MOST_CHECKED_OUTPUTS]:
        if (row := wild_row(column)) is not None:
            warnings.warn(
                f"y is {float(column[row]):g} in row {row} (counting from 0), an outlier so far "
                "from the rest that it spoils their predictions. Correct it or leave it out, or if "
                "it is true, fit the logarithm of y.",
                stacklevel=4,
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
