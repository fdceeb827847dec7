"""What a package of models, such as `nn_models`, needs beyond the sampler's everyday names."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from . import _storage
from ._codegen.build import BuildError
from ._codegen.routines import Routine, RowBlocks
from ._engine.choose import warn_of_slow_engine, why_not_compiled
from ._engine.routines import Build
from ._errors import TargetError
from ._files import replacing
from ._graph.borrow import (
    MODULES_LOCK,
    WithoutDetach,
    borrowed,
    evaluating,
    full_precision,
    uncompiled,
    without_validation,
)
from ._graph.devices import OnDevice, on_the_host, users_default
from ._graph.internals import DispatchMode, copy_each
from ._minibatch.anatomy import matrix_shapes, padding_rows
from ._minibatch.chain import Chain, Findings, content_of, wrapped
from ._minibatch.losses import has_collapsed
from ._minibatch.report import default_prior_warning, is_small
from ._minibatch.scales import INPUT_SPREAD, ScaleLayout, usual_scale
from ._minibatch.schedule import Schedule
from ._minibatch.tuning import Problem
from ._minibatch.weights import unwrapped
from ._options import (
    Guide,
    Options,
    SamplerOptions,
    check_count,
    check_positive,
    lists_options,
    plain,
    resolve_device,
)
from ._posterior.diagnostics import find_biases
from ._posterior.evaluator import Evaluator, tensors_of
from ._posterior.fingerprint import spoilt
from ._posterior.posterior import Posterior, check_model, names_in
from ._posterior.stats import remarks_on
from ._regions.surfaces import behind_walls, find_sites
from ._regions.target import trace
from ._run.batches import BatchSampler, Training
from ._run.exact import memory
from ._run.identity import OtherRunError
from ._run.loop import Run
from ._run.ranks import Ranks, launched_ranks
from ._run.sample import run_chains

__all__ = [
    "INPUT_SPREAD",
    "MODULES_LOCK",
    "Build",
    "BuildError",
    "Chain",
    "DispatchMode",
    "Evaluator",
    "Findings",
    "OnDevice",
    "OtherRunError",
    "Problem",
    "Ranks",
    "Routine",
    "RowBlocks",
    "SamplerOptions",
    "ScaleLayout",
    "Schedule",
    "StoredRun",
    "WithoutDetach",
    "borrowed",
    "check_count",
    "check_model",
    "check_options",
    "check_positive",
    "content_of",
    "copy_each",
    "default_prior_warning",
    "doubts",
    "evaluating",
    "full_precision",
    "has_collapsed",
    "has_jumps",
    "is_small",
    "launched_ranks",
    "lists_options",
    "matrix_shapes",
    "memory",
    "names_in",
    "on_the_host",
    "padding_rows",
    "plain",
    "read_checkpoint",
    "remarks_on",
    "replacing",
    "resolve_device",
    "sample",
    "sample_in_batches",
    "spoilt",
    "tensors_of",
    "uncompiled",
    "unwrapped",
    "users_default",
    "usual_scale",
    "warn_of_slow_engine",
    "why_not_compiled",
    "without_validation",
    "wrapped",
]


def check_options(options: Mapping[str, Any]) -> None:
    """Raise now what `sample` would raise for these options."""
    Options.parse(options)


def sample(
    target: nn.Module,
    args: tuple[Any, ...],
    options: Mapping[str, Any],
    *,
    held: Mapping[str, Tensor] | None = None,
    notes: dict[str, Any] | None = None,
    ess: Callable[[Posterior], float] | None = None,
    continuous: bool = False,
    tuning: dict[str, Any] | None = None,
) -> Posterior:
    """As :func:`torch_grhmc.sample`, but it leaves the judging of the draws to the caller.

    Args:
        target: The module whose ``forward(*args)`` is a log density.
        args: Its arguments.
        options: Those of :func:`torch_grhmc.sample`.
        held: By parameter name, a mask of the elements that ``optimize`` must not move.
        notes: Tensors and plain values for the checkpoint to keep.
        ess: A measure of the draws to compare with ``target_ess``, in place of the usual one.
        continuous: Whether the density is known to have no jumps, so that ``trace=False`` need not
            search for them.
        tuning: What an earlier run of the same model left in ``attrs["tuning"]``, in the place of
            most of the warm-up.
    """
    parsed = dataclasses.replace(
        Options.parse(options), guide=Guide(held or {}, notes, ess, continuous, tuning)
    )
    posterior, driver = run_chains(target, args, parsed)
    is_tuned = posterior.stats.warmup_complete and parsed.warmup
    posterior.attrs["tuning"] = driver.warmup.tuning() if is_tuned else None
    return posterior


def sample_in_batches(
    training: Training,
    ranks: Ranks,
    options: Mapping[str, Any],
    *,
    most_steps: float,
    seconds: float | None,
    notes: dict[str, Any],
) -> Posterior:
    """Drive the mini-batch chains of `training`, in the loop that drives :func:`sample`.

    Args:
        training: The model and its batches.
        ranks: The processes that hold its chains.
        options: Those of :func:`torch_grhmc.sample`.
        most_steps: Of each chain. It may be infinite.
        seconds: The time that is left for them.
        notes: Tensors and plain values for the checkpoint to keep.
    """
    parsed = dataclasses.replace(Options.parse(options), guide=Guide(notes=notes))
    sampler = BatchSampler(
        training, ranks, most_steps, seconds, parsed.max_seconds, options.get("seed")
    )
    return Run(sampler, parsed).finish()


def has_jumps(target: nn.Module, *args: Any) -> bool:
    """Whether tracing finds a jump in the density that is not a wall."""
    try:
        with on_the_host():
            graph = trace(target, args).graph
    except TargetError:
        return False
    walls = behind_walls(graph)
    return any(site.hard and site.node not in walls for site in find_sites(graph, absorb=True))


def doubts(posterior: Posterior) -> list[str]:
    """A sentence for each sign, apart from slow mixing, that the exact sampler's draws are off."""
    return find_biases(posterior.stats, cold=False)


class StoredRun(NamedTuple):
    """`notes` is None in a file of an older format. `state` is None in one of `sample`, which
    has the `names` of its parameters instead."""

    chains: int
    notes: dict[str, Any] | None
    state: Any
    names: tuple[str, ...] = ()


def read_checkpoint(path: str | os.PathLike[str] | None) -> StoredRun | None:
    """What a checkpoint says of its run, or None if there is no such file yet."""
    if path is None or not os.path.exists(path):
        return None
    content = _storage.read(path, "checkpoint")
    if "sampler" not in content:
        return StoredRun(content["chains"], content["notes"], content["state"])
    sampler = content["sampler"]
    names = tuple(sampler.get("model", {}).get("shapes", ()))
    return StoredRun(int(sampler["run"]["value of chains"]), content.get("notes"), None, names)
