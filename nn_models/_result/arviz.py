"""A fit's groups for ArviZ, with names for their axes."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from _grhmc_shared.encoding.features import Features
from _grhmc_shared.prediction.mixture import log_density_of, sample_from

from .fitted import Fitted

_PRIOR_DRAWS = 200  # enough for a histogram of each weight, and for `plot_ppc`


def to_arviz(fit: Fitted) -> Any:
    record = fit.record
    if len(record.y) < record.rows:
        warnings.warn(
            f"ArviZ gets {len(record.y):,} of the {record.rows:,} training rows, since the rest "
            "were streamed or have other shapes.",
            stacklevel=4,
        )
    groups = {"posterior": {**fit.monitored(), **fit.posterior}, "observed_data": {"y": record.y}}
    groups["constant_data"] = {name: term.squeeze(-1) for name, term in record.terms.items()}
    groups["log_likelihood"], groups["posterior_predictive"] = _by_row(fit)
    if fit.posterior.stats.temperature != 1 or record.calibration:
        del groups["log_likelihood"]
        cause = (
            "once calibrated"
            if record.calibration
            else f"at temperature {fit.posterior.stats.temperature:g}"
        )
        warnings.warn(
            f"The log likelihoods are left out: {cause}, ArviZ's leave-one-out would be wrong. "
            "Score held-out rows, or use an uncalibrated fit at temperature=1.",
            stacklevel=4,
        )
    if fit.prior:
        before = fit.before_the_data(_PRIOR_DRAWS)
        groups["prior"] = {**before.monitored(), **before.posterior}
        groups["prior_predictive"] = _by_row(before)[1]
    coords, dims = _axes(fit)
    given = {name: group for name, group in groups.items() if group}
    return fit.posterior.to_arviz(1, coords=coords, dims=dims, **given)


def _by_row(fit: Fitted) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The training rows' log likelihoods, each times its weight, and a new y for each draw."""
    leading, pointwise, replicated = fit.posterior.stats.log_density.shape, [], []
    for number, (each, y, terms) in enumerate(fit.at_training_rows(step=1, thin=1)):
        pointwise.append(log_density_of(each, y, terms.get("censored")) * terms.get("weights", 1.0))
        if not getattr(fit.likelihood, "takes_y", False):
            replicated.append(
                sample_from(each, number).reshape(-1, len(y), *fit.record.y.shape[1:])
            )
    first, second = (
        {"y": torch.cat(parts, 1).unflatten(0, leading)} if parts else {}
        for parts in (pointwise, replicated)
    )
    return first, second


def _axes(fit: Fitted) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The names along each axis, and the axes of each value that has such."""
    record, coords, dims = fit.record, {}, {"y": ["row"]}
    dims |= {name: ["row"] for name in record.terms}
    if record.y.ndim == 2:
        coords["output"] = record.outputs or list(map(str, range(record.y.shape[1])))
        dims["y"] = ["row", "output"]
    for name, values in {**fit.monitored(), **fit.posterior}.items():
        is_noise = name.startswith("likelihood.") or name in ("sigma", "df", "shape")
        if is_noise and values.shape[2:3] == (len(coords.get("output", ())),):
            dims[name] = ["output"]
    # Only in a perceptron is it plain which layers meet the columns and give the outputs.
    net = fit.network.net
    is_plain = record.layers or record.lookup_network or type(net) is nn.Linear
    layers = [f"net.{n}".rstrip(".") for n, m in net.named_modules() if type(m) is nn.Linear]
    layers = [name for name in layers if is_plain and "joins" not in name]
    units = record.x_units
    coords["column"] = (
        units.names(record.columns) if isinstance(units, Features) else record.columns.names
    )
    coords["class"] = record.classes
    last = "class" if record.classes else "output"
    for name in layers:
        weight = fit.posterior.get(f"{name}.weight", torch.empty(0, 0, 0, 0))
        rows = last if name == layers[-1] and weight.shape[2] == len(coords.get(last, ())) else ""
        is_first = name == layers[0] and weight.shape[3] == len(coords["column"])
        dims[f"{name}.bias"] = [rows or f"{name}.unit"]
        dims[f"{name}.weight"] = [rows or f"{name}.unit", "column" if is_first else f"{name}.input"]
    return {axis: names for axis, names in coords.items() if names}, dims
