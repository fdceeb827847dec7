"""`fit(start=earlier)`: the earlier fit's model, on all the rows given."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.encoding.features import Features
from _grhmc_shared.encoding.ranges import Ranges
from _grhmc_shared.encoding.rows import counted
from torch_grhmc import TargetError

from ._auto import targets
from ._auto.network import LookupNetwork
from ._auto.recipe import Recipe
from ._data.batches import merged
from ._data.inputs import Inputs
from ._data.reading import Data, read_data
from ._inspection.agreement import agree
from ._inspection.inspected import inspect_network
from ._inspection.network import perceptron
from ._model.build import Choices, Earlier, Model, build_model
from ._model.likelihoods import standard_name
from ._model.priors import Prior, choices_for
from ._model.units import Units
from ._result.fitted import Fitted
from ._result.record import Record, describe

_SAME_OUTPUTS = 1e-3  # relative, which another device's rounding stays within
# With more rows than this times the earlier ones, the posterior is so much narrower that the
# exact sampler is tuned anew.
_MOST_GROWTH = 1.5
_AFRESH = "or leave start out"


def model_after(
    earlier: Fitted,
    net: Any,
    rows: tuple[Any, Any, Mapping[str, Any]],
    asked: Choices,
    parameters: Any,
    output: Callable[[Any], Tensor] | None,
) -> tuple[Model, Record]:
    """`rows` are x, y and the terms. What the user has not `asked` for is the earlier fit's."""
    record, is_auto = earlier.record, isinstance(net, str) and net == "auto"
    prior = _prior_of(earlier, asked)
    if is_auto != (record.features is not None) and not (is_auto and record.layers):
        kind = "fit('auto')" if record.features is not None else "a network of your own"
        raise _refusal(f"comes from {kind}", "Give that again")
    data = _read(record, *rows)
    draws, recipe = earlier.posterior, None
    if record.features is not None:
        recipe, draws = _extended(earlier, data, asked)
        net, data = recipe.net, recipe.data
        assert recipe.features is not None
        prior.groups = recipe.features.groups
    elif is_auto:
        net = earlier.network.net

    names = list(earlier.network.sampled())
    if parameters is None and isinstance(net, nn.Module):
        sampled = [name for name, part in net.named_parameters() if part.requires_grad]
        parameters = names if set(names) < set(sampled) and earlier.frozen else None
    output = output or (earlier.network.choose_output if record.chooses_output else None)
    found = inspect_network(net, data, parameters, output)
    shapes = {name: weight.shape for name, weight in found.network.sampled().items()}
    if shapes != {name: draws[f"net.{name}"].shape[2:] for name in names}:
        raise _refusal("has other weights than this network", "Give the network that it had")

    is_tuned = draws is earlier.posterior and data.count <= _MOST_GROWTH * record.rows
    kept = Earlier(
        draws=draws,
        tuning=record.tuning if is_tuned else None,
        calibration=record.calibration,
        x_units=Units(record.x_scaled, record.x_words),
        y_units=Units(record.y_units, record.y_words),
        prior=prior,
        buffers=record.likelihood_buffers,
    )
    likelihood = _likelihood_of(earlier, asked.likelihood)
    mean = "trained" if prior.centres else "zero"
    choices = Choices(likelihood, "kept", 1.0, mean, "trained", True, asked.rules, prior.groups)
    model = build_model(found, dataclasses.replace(choices, earlier=kept))
    if draws is earlier.posterior:
        _check_outputs(earlier, model)
    new = describe(model, recipe, not record.keeps_frozen, output is not None)
    return model, dataclasses.replace(new, too_wide=record.too_wide)


def _refusal(finding: str, remedy: str) -> TargetError:
    return TargetError(f"The fit in start {finding}. {remedy}, {_AFRESH}.")


def _prior_of(earlier: Fitted, asked: Choices) -> Prior:
    record = earlier.record
    if record.is_thinned:
        raise _refusal("was saved with draws=, too small to go on from", "Save it whole")
    if not (prior := earlier.prior):
        raise _refusal(
            "does not hold its prior, which is an object of your own, of your own loop or of an "
            "older release",
            "Go on from a fit that nn_models.fit has just made",
        )
    differs = asked.prior_mean == "trained" and not prior.centres
    differs |= asked.prior_scale not in (1.0, record.prior_scale or asked.prior_scale)
    if asked.prior is not None:
        named = choices_for(asked.prior, prior.choices)
        differs |= list(map(repr, named.values())) != list(map(repr, prior.choices.values()))
    if differs:
        raise _refusal("has another prior, which is kept", "Leave out the prior's arguments")
    return copy.deepcopy(prior)


def _likelihood_of(earlier: Fitted, asked: Any) -> Any:
    name = earlier.record.likelihood
    if targets.is_open(asked):
        return name or earlier.likelihood.function
    if (None if callable(asked) else standard_name(str(asked))) != name:
        own = f"the likelihood '{name}'" if name else "a likelihood of your own"
        raise _refusal(f"has {own}", "Leave likelihood out")
    return asked


def _read(record: Record, x: Any, y: Any, terms: Mapping[str, Any]) -> Data:
    terms = record.term_columns | dict(terms)
    if ("offset" in terms) != ("offset" in record.terms):
        had = "an" if "offset" in record.terms else "no"
        raise _refusal(f"has {had} offset", "Give the same arguments")
    y = record.item if y is None else y
    data = read_data(x, y, lambda _: record.labels, terms, known=record.columns)
    data.columns.note_gaps(x)
    own, first = record.training, data.batches[0]
    if own.x.table is not None and first.x.tensors[0][0].numel() != own.x.table.shape[1]:
        raise _refusal(f"has {own.x.table.shape[1]} columns of x", "Give the same columns")
    if own.y.ndim <= 2 and own.x.table is not None and first.y[0].numel() != own.y[0].numel():
        raise _refusal(f"has {own.y[0].numel()} columns of y", "Give the same columns")
    return data


def _extended(earlier: Fitted, data: Data, asked: Choices) -> tuple[Recipe, grhmc.Posterior]:
    """The network of "auto", with the ranges of all the rows and with weights for new levels.
    Those begin at the earlier draws for an unseen level, which are draws of their prior."""
    record, posterior, (rows,) = earlier.record, earlier.posterior, merged(data.whole().batches)
    old, codes = record.x_units, rows.x.tensors[0].reshape(rows.rows, -1)
    assert isinstance(old, Features)
    ranges, within = None, codes
    if old.ranges is not None:
        has_range = old.ranges.low.isfinite().tolist()
        ranges = Ranges.of(codes[counted(rows.terms.get("weights"))], has_range)
        within = ranges.clamped(codes.double())
    features, sources = old.with_levels(data.columns, ranges)
    layers = [part for name, part in earlier.network.net.named_children() if name.isdigit()]
    widths = [features.width, *(part.out_features for part in layers if type(part) is nn.Linear)]
    net: nn.Module = perceptron(widths)  # type: ignore[arg-type]
    if record.lookup_network:
        net = LookupNetwork(widths, features.lookups, record.lookup_network[2])  # type: ignore[arg-type]
    data = dataclasses.replace(data, batches=[rows._replace(x=Inputs(features.apply(within)))])
    recipe = Recipe(net, dataclasses.replace(data, loader=None), asked, features, Inputs(codes))
    if (features.width, features.lookups) == (old.width, old.lookups):
        return recipe, posterior

    def widened(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        found = dict(values)
        for name in values.keys() & {"net.0.weight"}:
            found[name] = values[name][..., sources]
        for at, (before, after) in enumerate(zip(old.lookups, features.lookups, strict=True)):
            places = torch.tensor([*range(before), *[features.UNSEEN_ROW] * (after - before)])
            for name in values.keys() & {f"net.effects.{at}.weight", f"net.codes.{at}.weight"}:
                found[name] = values[name][..., places, :]
        return found

    descent = widened(posterior.descent)
    return recipe, grhmc.Posterior(widened(posterior), posterior.stats, descent=descent)


def _check_outputs(earlier: Fitted, model: Model) -> None:
    if (expected := earlier.record.check) is None:
        return
    trial = Fitted(earlier.posterior, model.network, model.likelihood, model.found.frozen)
    if not agree(trial.check_outputs(), expected, max(_SAME_OUTPUTS, trial.record.check_tolerance)):
        raise _refusal(
            "gives other outputs than this network does with the same weights",
            "Give the network as it was, with the same activations and frozen weights",
        )
