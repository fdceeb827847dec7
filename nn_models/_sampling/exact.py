"""Draws from the exact sampler, each of whose steps uses every row."""

import dataclasses
import math
import secrets
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torch_grhmc as grhmc
from torch_grhmc import adapters

from .._data.batches import Batch, merged
from .._inspection.network import copied
from .._model.build import Model
from .._model.target import AccumulatingTarget, NetworkTarget, Replica
from . import plan, starts
from .request import Request
from .stretches import stretches

_MOST_TRACED = 64  # pieces of rows. Each is traced apart, so more would take too long
_NEEDS_A_TRACE = ("kinks", "integrator", "trace", "compile", "reflection")
_SEEING_VALUES = {"store", "init", "constraints"}  # options that meet the sampler's own values
_BURN_IN_SHARE = 0.35  # of a time budget, at the most, for a plain model
_FOR_THE_REAL_RUN = ("checkpoint", "store", "target_ess", "monitor")


@dataclasses.dataclass(frozen=True)
class Watch:
    """What decides when the run has converged: the ESS of `monitor`'s values, or else `ess`."""

    monitor: Callable[[grhmc.Posterior], Any] | None = None
    ess: Callable[[grhmc.Posterior], float] | None = None


def sample_exactly(model: Model, request: Request, watch: Watch) -> grhmc.Posterior:
    options = plan.exact_options(model, request)
    if "init" not in options and (earlier := model.choices.earlier):
        options["init"] = starts.last_draws(earlier.draws, options["chains"])
    elif "init" not in options and model.choices.start == "trained":
        options["init"] = starts.trained_start(model)
    elif "init" not in options:
        seed = options.get("seed", secrets.randbits(62))
        options["init"] = starts.fresh_weights(model, options["chains"], seed)
        options.setdefault("optimize", plan.optimizer_steps(model, request))
        if (plain := starts.plain_model(model)) and options["warmup"]:
            if not request.stored:  # which has the chains as the burn-in left them
                last = _burn_in(plain, request, options)
                options["init"] = starts.released(model, last, request.temperature)
            options["optimize"] = 0
    return _within_memory(model, request, options, watch)


def _burn_in(plain: Model, request: Request, options: dict[str, Any]) -> dict[str, Tensor]:
    """The last draw of each chain of a short run."""
    options = {name: value for name, value in options.items() if name not in _FOR_THE_REAL_RUN}
    options |= {"draws": options["warmup"], "warmup": math.ceil(options["warmup"] / 2)}
    options["max_seconds"] *= _BURN_IN_SHARE
    request = dataclasses.replace(request, options={}, notes={})
    with warnings.catch_warnings(action="ignore", category=grhmc.SamplingWarning):
        posterior = _within_memory(plain, request, options, Watch())
    if "SIG" in posterior.stats.stopped:
        raise KeyboardInterrupt
    return {name: draws[:, -1] for name, draws in posterior.items()}


def _within_memory(
    model: Model, request: Request, options: dict[str, Any], watch: Watch
) -> grhmc.Posterior:
    device = adapters.resolve_device(options.get("device"), model.network)
    rows_at_once = request.rows_at_once or plan.rows_at_once(model, device.type == "cpu")
    while True:
        try:
            return _sample(model, request, options, watch, rows_at_once)
        except (MemoryError, torch.OutOfMemoryError):
            rows_at_once //= 2
            if model.is_whole or not rows_at_once:
                raise
            warnings.warn(f"Out of memory: going on with batch_size={rows_at_once}.", stacklevel=6)


def _sample(
    model: Model, request: Request, options: dict[str, Any], watch: Watch, rows_at_once: int
) -> grhmc.Posterior:
    batches = model.batches
    if not model.is_whole:
        batches = merged(sorted(batches, key=lambda batch: batch.form))
        batches = [part for batch in batches for part in _by_censoring(batch)]
    parts = (model.network, model.likelihood, model.prior, request.temperature, rows_at_once)
    pieces = sum(1 if model.is_whole else math.ceil(b.rows / rows_at_once) for b in batches)
    target: NetworkTarget
    is_long = pieces > _MOST_TRACED and not options.keys() & _NEEDS_A_TRACE
    accumulates = is_long and not (plan.has_walls(model) or plan.has_jumps(model))
    if accumulates:
        target, options = _accumulating(model, parts, batches, options), options | {"trace": False}
        args: tuple[Any, ...] = ()
    else:
        target = NetworkTarget(*parts, _stretch(model, request, options))
        if "init" not in request.options and "prior.log_scale" in (init := options["init"]):
            options = options | {"init": init | target.stretched(init, inverse=True)[0]}
        args = ([model.prepared(batch).for_tracing() for batch in batches],)

    if model.choices.rules.holds_padding:
        first = model.network.sampled()
        masks = model.network.padding_rows().items()
        target.padding = {
            f"net.{name}": (mask, first[name].detach().clone()) for name, mask in masks
        }

    def of_weights(function: Callable[[grhmc.Posterior], Any] | None) -> Any:
        return function and (lambda drawn: function(_as_weights(drawn, target)))

    options = options | {
        "max_seconds": request.seconds_left(options["max_seconds"]),
        "monitor": of_weights(options.get("monitor", watch.monitor)),
    }
    ess = None if "monitor" in request.options else of_weights(watch.ess)
    held = starts.held_at_first(model)
    guide = {"held": held, "notes": request.notes, "ess": ess, "continuous": accumulates}
    earlier = _earlier_tuning(model, request)
    drawn = adapters.sample(target, args, options, tuning=earlier.get("sampler"), **guide)  # type: ignore[arg-type]
    posterior = _as_weights(drawn, target)
    if drawn.attrs["tuning"]:
        stretch = {} if accumulates else _stretch(model, request, options)
        posterior.attrs["tuning"] = {"sampler": drawn.attrs["tuning"], "stretch": stretch}
    return posterior


def _earlier_tuning(model: Model, request: Request) -> dict[str, Any]:
    """It is of the sampler's own values, so it holds only with the stretch that it had."""
    tuning = model.choices.earlier and model.choices.earlier.tuning
    return {} if not tuning or request.options.keys() & _SEEING_VALUES else tuning


def _by_censoring(batch: Batch) -> list[Batch]:
    """So that each row pays only for its own kind: a tail costs far more than a density."""
    codes = batch.terms.get("censored")
    if codes is None or codes[0].numel() > 1:
        return [batch]
    return [batch.take(codes.flatten() == code) for code in codes.unique()]


def _stretch(model: Model, request: Request, options: dict[str, Any]) -> dict[str, float]:
    """Empty where the sampler's own values are seen, or where weights cannot be swapped."""
    scripted = any(isinstance(part, torch.jit.ScriptModule) for part in model.network.modules())
    seen = request.options.keys() & _SEEING_VALUES
    if earlier := _earlier_tuning(model, request):
        request.notes.setdefault("stretch", earlier["stretch"])
    if "stretch" not in request.notes:
        is_plain = scripted or seen or not (model.choices.rules.proves_units and model.prior.places)
        request.notes["stretch"] = {} if is_plain else stretches(model, options["init"])
    powers = request.notes["stretch"]
    if isinstance(powers, float):  # up to format 4, one power served all
        return dict.fromkeys(model.prior.places, powers) if powers else {}
    return powers  # type: ignore[no-any-return]


def _accumulating(
    model: Model, parts: tuple[Any, ...], batches: list[Batch], options: dict[str, Any]
) -> AccumulatingTarget:
    device = adapters.resolve_device(options.get("device"), model.network)
    network = copied(model.network, model.network.front.originals).to(device)
    if options.get("dtype") or next(network.parameters()).itemsize < 4:
        network.to(options.get("dtype", torch.float32))
    weight = next(network.parameters())
    target = AccumulatingTarget(*parts)
    held = [model.compact(batch, weight.dtype) for batch in batches]
    target.held = held, Replica(network, copied(model.likelihood).to(weight))
    return target


def _as_weights(drawn: grhmc.Posterior, target: NetworkTarget) -> grhmc.Posterior:
    weights, log_volume = target.stretched(drawn)
    weights |= target.padded({**drawn, **weights})
    stats = dataclasses.replace(
        drawn.stats,
        log_density=drawn.stats.log_density - log_volume,
        temperature=float(target.temperature),
    )
    parameters = {name: p for name, p in target.named_parameters() if name in drawn}
    posterior = grhmc.Posterior({**drawn, **weights}, stats, target, parameters)
    posterior.attrs["rows_at_once"] = target.rows_at_once
    return posterior
