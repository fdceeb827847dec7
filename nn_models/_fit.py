"""Sampling a network's posterior."""

import copy
import dataclasses
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.features import Columns
from _grhmc_shared.missing import drop_rows_without_target
from _grhmc_shared.saved import given

from ._data import inputs as _inputs
from ._data.inputs import Inputs
from ._data.loaders import unpack
from ._data.scaling import Scaling, classes_of, read_y
from ._inspection import probe as _probe
from ._inspection.network import Network, Reading, choose_parameters, copied
from ._inspection.size import Size, measure
from ._model import outputs as _outputs
from ._model.likelihoods import Categorical, Likelihood, Own, make_likelihood, standard_name
from ._model.priors import Prior
from ._model.target import NetworkTarget, weights_of
from ._result.fit import Fit, separate_front
from ._result.loading import describe_layers
from ._sampling import plan as _plan
from ._sampling import starts as _starts

_OPTIMIZER_STEPS = 1000  # of Adam: a chain then starts with a fair fit, for 1% of its steps
_NOISELESS = 0.01  # of y's standard deviation


def fit(
    net: nn.Module,
    x: Any,
    y: Any = None,
    likelihood: str | Callable[..., Any] = "gaussian",
    prior_scale: float = 1.0,
    *,
    prior: Any = "normal",
    prior_mean: str = "zero",
    start: str = "optimize",
    standardize: bool | None = None,
    parameters: str | Sequence[str] | None = None,
    output: Callable[[Any], Tensor] | None = None,
    batch_size: int | None = None,
    **options: Any,
) -> Fit:
    """Sample the weights of `net`, given rows `x` (or a `Dataset` or `DataLoader`) and targets `y`.

    `net` is left unchanged; a copy of it is used, in evaluation mode. With `start="optimize"`,
    each chain starts from its own run of Adam; with `"trained"`, from the weights that `net` holds.
    `standardize=None` standardises a table's columns and a continuous y, unless the network was
    trained on their own units. `parameters` chooses the weights to sample, as `"last_layer"` or by
    name patterns. `options` go to `torch_grhmc.sample`. See docs/networks.md.
    """
    began = time.perf_counter()
    _check_options(start, prior_mean, batch_size)
    x, y = unpack(x, y)
    if y is None:
        raise grhmc.TargetError("Give y, or a Dataset or DataLoader of pairs (x, y).")
    x, y = drop_rows_without_target(x, y)
    classes = classes_of(y)
    observed = read_y(y, classes)
    model = _likelihood(likelihood, observed, classes)
    with torch.inference_mode(False):
        network = Network(copied(net).eval(), output)
        columns, rows, size = _read_rows(network, x, len(observed))
        if parameters is not None:
            choose_parameters(network.net, parameters, size.last_layer)
            size = measure(network, rows)
        if not weights_of(network, model):
            raise grhmc.TargetError(
                "The network has nothing to sample: all its parameters are frozen."
            )
        if isinstance(model, Categorical) and _probe.predicts_next_token(network, rows, observed):
            network.reading = Reading(next_token=True)
            observed = network.reading.aligned(observed)
        attrs = {
            "adapter": "nn_models",
            "likelihood": standard_name(likelihood) if isinstance(likelihood, str) else None,
            "layers": describe_layers(network.net),
            "classes": classes,
            "target": str(getattr(y, "name", None) or "y"),
            "x": _inputs.mapped(torch.clone, rows),
            "y": observed.clone(),
            "keeps_frozen": parameters is None and isinstance(rows, Tensor),
            "chooses_output": output is not None,
            **columns.attrs(),
        }
        in_own_units = start == "trained" or prior_mean == "trained"
        x_scaling, x_words = _scale_x(network, rows, standardize, in_own_units)
        inputs = x_scaling.apply(rows)
        frozen = separate_front(network, size, inputs)
        asked = False if standardize is None and in_own_units else standardize
        targets, y_attrs = _read_outputs(network, model, size, inputs, observed, asked)
        attrs |= {"x_scaling": vars(x_scaling), "x_words": x_words, **y_attrs}
        features = network.front.evaluate(inputs, batch_size)

    weights = weights_of(network, model)
    priors = Prior(prior, prior_scale, weights, centred=prior_mean == "trained")
    count = sum(weight.numel() for weight in weights.values())
    options = _plan.plan(count, size, len(targets), given(options))
    if start == "optimize" and "init" not in options:
        options["init"] = _starts.fresh_weights(network, priors, options)
        options.setdefault("optimize", _OPTIMIZER_STEPS)
    elif "init" not in options:
        options["init"] = _starts.trained_start(network, model, inputs, targets, features)

    def fitted(posterior: grhmc.Posterior) -> Fit:
        posterior.attrs.update(attrs)
        return Fit(posterior, network, model, frozen, features)

    options.setdefault("monitor", lambda posterior: fitted(posterior).monitored())
    if isinstance(options["max_seconds"], int | float):
        options["max_seconds"] -= min(time.perf_counter() - began, options["max_seconds"] / 2)
    on_cpu = str(options.get("device") or next(network.parameters()).device) == "cpu"
    rows_at_once = batch_size or _plan.batch_size(count, size, len(targets), on_cpu)
    if network.rows_interact:
        rows_at_once = len(targets)
    while True:
        target = NetworkTarget(network, model, priors, rows_at_once)
        try:
            result = fitted(grhmc.sample(target, inputs, targets, features, **options))
            break
        except (MemoryError, torch.OutOfMemoryError):
            rows_at_once //= 2
            if network.rows_interact or len(targets) > _plan.MOST_BATCHES * rows_at_once:
                raise
            warnings.warn(f"Out of memory: going on with batch_size={rows_at_once}.", stacklevel=2)
    _warn_of_no_noise(result)
    return result


def _check_options(start: str, prior_mean: str, batch_size: int | None) -> None:
    if start not in ("optimize", "trained"):
        raise ValueError(f"start must be 'optimize' or 'trained', not {start!r}.")
    if prior_mean not in ("zero", "trained"):
        raise ValueError(f"prior_mean must be 'zero' or 'trained', not {prior_mean!r}.")
    if batch_size is not None and not (isinstance(batch_size, int) and batch_size > 0):
        raise ValueError(f"batch_size must be a whole number of at least 1, not {batch_size!r}.")


def _likelihood(likelihood: Any, y: Tensor, classes: list[str]) -> Likelihood:
    model: Likelihood = copy.deepcopy(make_likelihood(likelihood, y[0].numel())).eval()
    if classes and model.continuous:
        raise grhmc.TargetError(
            f"y holds classes, such as '{classes[0]}'. Use likelihood='categorical'."
        )
    return model


def _read_rows(network: Network, x: Any, count: int) -> tuple[Columns, Inputs, Size]:
    """x as the network takes it. Missing values get indicators if it has the inputs for them."""
    several = _inputs.are_several(x, count)
    columns = Columns({}) if several else Columns.of(x, fill=True)

    def attempt(columns: Columns) -> tuple[Columns, Inputs, Size]:
        rows = _inputs.read_several(x) if several else _one_input(network.net, columns.encode(x))
        if _inputs.count(rows) != count:
            raise grhmc.TargetError(
                f"x has {_inputs.count(rows)} rows but y has {count}. Give one y for each row of x."
            )
        return columns, rows, measure(network, rows)

    try:
        found = attempt(columns)
    except grhmc.TargetError:
        if not columns.flagged:
            raise
        found = attempt(dataclasses.replace(columns, flagged=[]))
    found[0].note_missing(x)
    return found


def _one_input(net: nn.Module, x: Tensor) -> Tensor:
    tokens = any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) for layer in net.modules())
    if tokens:
        return x
    first = next((layer for layer in net.modules() if list(layer.parameters(False))), None)
    column = x.ndim == 1 and getattr(first, "in_features", None) == 1
    return (
        x.double()[:, None] if column and isinstance(net, nn.Sequential | nn.Linear) else x.double()
    )


def _scale_x(
    network: Network, x: Inputs, asked: bool | None, in_own_units: bool
) -> tuple[Scaling, str]:
    net = network.net
    # In a network with these, the columns of a flat x are pixels or times, and share one scale.
    sequences = any(isinstance(m, nn.modules.conv._ConvNd | nn.RNNBase) for m in net.modules())
    whole = all(parameter.requires_grad for parameter in net.parameters())
    if not isinstance(x, Tensor) or not x.is_floating_point():
        return Scaling.none(), "as it is"
    if not (x.ndim <= 2 and whole and not (sequences or in_own_units) if asked is None else asked):
        return Scaling.none(), "as it is"
    scaling, codes = Scaling.of(x, True), _probe.columns_used_as_codes(network, x)
    if not codes.any():
        return scaling, "standardised"
    kept = Scaling(torch.where(codes, 0.0, scaling.center), torch.where(codes, 1.0, scaling.scale))
    listed = codes.flatten().nonzero().flatten().tolist()
    return kept, f"standardised, but for columns {listed[:10]}, which the network uses as codes"


def _read_outputs(
    network: Network, model: Likelihood, size: Size, x: Inputs, y: Tensor, asked: bool | None
) -> tuple[Tensor, dict[str, Any]]:
    """Sets the network's reading. Returns y as the likelihood takes it, and what to store."""
    scaling, words = Scaling.none(), "as it is"
    if not isinstance(model, Own):
        trials = _probe.outputs_at_random_weights(network, x)
        found = _outputs.find_reading(model, size, y, trials)
        network.reading = dataclasses.replace(found, next_token=network.reading.next_token)
        y = y.double().reshape(len(y), -1)
        if model.continuous:
            scaling, words = _outputs.scale_y(y, size, network.reading.apply(trials), asked)
    stored = {"y_scaling": vars(scaling), "y_words": words, "reading": vars(network.reading)}
    return scaling.apply(y), stored


def _warn_of_no_noise(fit: Fit) -> None:
    posterior = fit.posterior
    if "likelihood.log_sigma" not in posterior or posterior.stats.stopped == "target_ess":
        return
    y = posterior.attrs["y"].double()
    spread = y.reshape(len(y), -1).std(0, correction=0)
    share = float((fit.sigma.flatten(0, 1).median(0).values / spread).nan_to_num(1.0).min())
    if share < _NOISELESS:
        warnings.warn(
            f"The data have almost no noise: its scale is {share:.1g} of y's standard deviation. "
            "The posterior is then a narrow funnel that needs tiny steps, which limits this run. "
            "Predictions can be good all the same. If y is known less well than that, say so with "
            "a fixed noise scale: likelihood=lambda out: Normal(out, scale).",
            grhmc.SamplingWarning,
            stacklevel=3,
        )
