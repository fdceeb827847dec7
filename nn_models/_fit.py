"""Sampling a network's posterior."""

import copy
import math
import os
import secrets
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.features import Columns, check_rows
from _grhmc_shared.saved import given, stored_chains

from ._data import Scaling, classes_of, read_y, unpack
from ._likelihoods import Own, make_likelihood, standard_name
from ._result import Fit, describe_layers
from ._target import NetworkTarget, Size, measure

_TARGET_ESS = 400  # enough for a mean to within a twentieth of its standard deviation
_CORE_SECONDS = 100.0  # the nominal work of a run that has no time budget and does not converge
_BACKSTOP_SECONDS = 900.0
_STORED_NUMBERS = 60_000_000  # over all draws
_OPTIMIZER_STEPS = 1000
# A network's predictions change within a few hundred steps, and its chains find their level within
# a hundred such draws, or else the warm-up goes on for longer.
_DRAW_STEPS, _WARMUP_DRAWS = 256, 100
# A chain's steps. R-hat falls with the length of the chains, so a run to convergence has fewer.
# In a given time, more chains predict better.
_STEPS_TO_CONVERGE, _STEPS_TO_PREDICT = 500_000, 15_000
_NOISELESS = 0.01  # of y's standard deviation


def fit(
    net: nn.Module,
    x: Any,
    y: Any = None,
    likelihood: str | Callable[..., Any] = "gaussian",
    prior_scale: float = 1.0,
    *,
    prior: Any = "normal",
    start: str = "optimize",
    standardize: bool | None = None,
    **options: Any,
) -> Fit:
    """Sample the weights of `net`, given rows `x` (or a `Dataset` or `DataLoader`) and targets `y`.

    `net` is left unchanged; a copy of it is used, in evaluation mode. With `start="optimize"`,
    each chain starts from its own run of Adam; with `"trained"`, from the weights that `net` holds.
    `standardize=None` standardises a table's columns and a continuous y, unless the network was
    trained on their own units. `options` go to `torch_grhmc.sample`. See docs/networks.md.
    """
    began = time.perf_counter()
    if start not in ("optimize", "trained"):
        raise ValueError(f"start must be 'optimize' or 'trained', not {start!r}.")
    x, y = unpack(x, y)
    if y is None:
        raise grhmc.TargetError("Give y, or a Dataset or DataLoader of pairs (x, y).")
    columns, classes = Columns.of(x), classes_of(y)
    rows, observed = _network_input(net, columns.encode(x)), read_y(y, classes)
    check_rows(rows, observed)
    model = make_likelihood(likelihood, observed[0].numel())
    if classes and model.continuous:
        raise grhmc.TargetError(
            f"y holds classes, such as '{classes[0]}'. Use likelihood='categorical'."
        )
    targets = observed if isinstance(model, Own) else observed.double().reshape(len(rows), -1)
    net, model = copy.deepcopy((net, model))
    net.eval()
    size = measure(net, rows)
    model.check(size.outputs, targets)

    fresh = start == "optimize"
    whole = all(parameter.requires_grad for parameter in net.parameters())
    is_table = rows.ndim <= 2 and rows.is_floating_point() and not _sees_sequences(net)
    scale_x = fresh and whole and is_table if standardize is None else standardize
    x_scaling = Scaling.of(rows, scale_x and rows.is_floating_point())
    y_scaling = Scaling.of(
        targets, model.continuous and (fresh if standardize is None else standardize)
    )
    target = NetworkTarget(net, model.eval(), prior, prior_scale, size)
    if not target.weights():
        raise grhmc.TargetError("The network has nothing to sample: all its parameters are frozen.")
    target.to(next(net.parameters()).device)
    data = x_scaling.apply(rows), y_scaling.apply(targets)

    attrs = {
        "adapter": "nn_models",
        "likelihood": standard_name(likelihood) if isinstance(likelihood, str) else None,
        "layers": describe_layers(net),
        "levels": columns.levels,
        "classes": classes,
        "target": str(getattr(y, "name", None) or "y"),
        "x_scaling": vars(x_scaling),
        "y_scaling": vars(y_scaling),
        "x": rows.clone(),
        "y": observed.clone(),
    }

    def monitor(posterior: grhmc.Posterior) -> dict[str, Tensor]:
        posterior.attrs.update(attrs)
        return Fit(posterior, net, model).monitored()

    options = _plan(target, size, len(rows), given(options))
    if fresh and "init" not in options:
        options |= {
            "init": _fresh_weights(target, options),
            "optimize": options.get("optimize", _OPTIMIZER_STEPS),
        }
    elif "init" not in options:
        options["init"] = _trained_start(target, *data)
    spent = time.perf_counter() - began
    options["max_seconds"] -= min(spent, options["max_seconds"] / 2)
    posterior = grhmc.sample(target, *data, **{"monitor": monitor} | options)
    posterior.attrs.update(attrs)
    result = Fit(posterior, net, model)
    _warn_of_no_noise(result)
    return result


def _sees_sequences(net: nn.Module) -> bool:
    """Then the columns of a flat x are pixels or times, which must keep one common scale."""
    return any(isinstance(layer, nn.modules.conv._ConvNd | nn.RNNBase) for layer in net.modules())


def _network_input(net: nn.Module, x: Tensor) -> Tensor:
    tokens = any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) for layer in net.modules())
    if tokens:
        return x
    first = next((layer for layer in net.modules() if list(layer.parameters(False))), None)
    column = x.ndim == 1 and getattr(first, "in_features", None) == 1
    return (
        x.double()[:, None] if column and isinstance(net, nn.Sequential | nn.Linear) else x.double()
    )


def _plan(target: NetworkTarget, size: Size, rows: int, options: dict[str, Any]) -> dict[str, Any]:
    """Size the run by counting work, not by the clock, so that a seed gives the same draws."""
    weights = sum(weight.numel() for weight in target.weights().values())
    step_seconds = 3e-7 + rows * (size.products * 6e-11 + size.activations * 3e-10) + weights * 3e-9
    budget = options.get("max_seconds")
    steps = _CORE_SECONDS / step_seconds
    chains = options.get("chains", stored_chains(options.get("checkpoint")))
    if chains is None:
        enough = steps / _STEPS_TO_CONVERGE
        if isinstance(budget, int | float):
            steps = budget / step_seconds
            enough = steps / _STEPS_TO_PREDICT
        chains = max(
            8 if enough >= 8 else 4 if steps >= 4 * _STEPS_TO_PREDICT else 2,
            int(os.environ.get("WORLD_SIZE", "1")),
        )
    plan: dict[str, Any] = {
        "chains": chains,
        "max_seconds": _BACKSTOP_SECONDS,
        "max_steps": _DRAW_STEPS,
        "warmup": _WARMUP_DRAWS,
        "target_ess": None if "draws" in options else _TARGET_ESS,
    }
    if isinstance(chains, int) and chains > 0:
        plan["draws"] = max(20, min(10_000, _STORED_NUMBERS // (chains * weights)))
        if budget is None:
            steps /= chains
            plan["max_steps"] = max(16, min(_DRAW_STEPS, round(steps / (4 * _WARMUP_DRAWS))))
            plan["draws"] = min(plan["draws"], max(50, round(steps / plan["max_steps"])))
    return plan | options


def _warn_of_no_noise(fit: Fit) -> None:
    posterior = fit.posterior
    if "likelihood.log_sigma" not in posterior or posterior.stats.stopped == "target_ess":
        return
    spread = posterior.attrs["y"].double().reshape(len(posterior.attrs["y"]), -1).std(0)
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


def _fresh_weights(target: NetworkTarget, options: dict[str, Any]) -> dict[str, Tensor]:
    """For each chain, the weights of a newly built network."""
    net, starts = copy.deepcopy(target.net).cpu(), []
    bounded = {n for n, choice in target.prior.choices.items() if not isinstance(choice, str)}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(hash(options.get("seed", secrets.randbits(62))) % 2**62)
        for _ in range(options["chains"] if isinstance(options["chains"], int) else 0):
            for layer in net.modules():
                getattr(layer, "reset_parameters", lambda: None)()
            sampled = {name: p for name, p in net.named_parameters() if p.requires_grad}
            starts.append({n: p.detach() + 0.01 * torch.randn_like(p) for n, p in sampled.items()})
            for name in bounded & set(sampled):
                starts[-1][name] = _within_support(target.prior.choices[name], starts[-1][name])
    return {f"net.{name}": torch.stack([s[name] for s in starts]) for name in (starts or [{}])[0]}


def _within_support(prior: Any, weight: Tensor) -> Tensor:
    if prior.support.check(weight).all():
        return weight
    inside: Tensor = torch.distributions.biject_to(prior.support)(weight - 1)
    return inside.to(weight).expand_as(weight)


def _trained_start(target: NetworkTarget, x: Tensor, y: Tensor) -> dict[str, Tensor]:
    """The module's own weights, with the noise scale that suits them."""
    if not hasattr(target.likelihood, "log_sigma"):
        return {}
    weight = next(target.net.parameters())
    rows = x[:2000].to(weight) if x.is_floating_point() else x[:2000].to(weight.device)
    with torch.no_grad():
        errors = target.net(rows).reshape(len(rows), -1).cpu() - y[:2000]
    return {"likelihood.log_sigma": errors.square().mean(0).log().clamp(min=2 * math.log(1e-6)) / 2}
