"""One Hamiltonian trajectory, step by step, for study and for tests."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._dynamics import random
from .._dynamics.integrators import INTEGRATORS
from .._engine.process import Process
from .._graph.devices import on_the_host
from .._options import Options, check_choice, check_positive
from .._regions.target import trace
from .._tuning.checks import collisions
from .._tuning.starts import find_starts

_STANDING_STEPS = 500  # in a row that cover no time; coincident surfaces take only a few


class Event(NamedTuple):
    time: float
    kind: str  # "kink", "refraction" or "reflection"
    row: int  # of the path, just after the event


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """What :func:`trajectory` returns. The path has a row for each step and each event.

    Attributes:
        position: At the end, by parameter name.
        momentum: The same.
        times: Of the path's rows.
        positions: Along the path, by name.
        momenta: The same.
        energies: Along the path. They are constant but for the integrator's error.
        events: Each has a ``time``, a ``kind`` and its ``row`` in the path.
    """

    position: dict[str, Tensor]
    momentum: dict[str, Tensor]
    times: Tensor
    positions: dict[str, Tensor]
    momenta: dict[str, Tensor]
    energies: Tensor
    events: list[Event]


@on_the_host()
def trajectory(
    target: nn.Module,
    *args: Any,
    momentum: Mapping[str, Any],
    duration: float,
    step_size: float | None = None,
    kinks: str = "exact",
    integrator: str = "rk32",
    reflection: str = "deterministic",
    tolerance: float = 1e-8,
    seed: int = 0,
    compile: bool = False,
) -> Trajectory:
    """Follow the dynamics from the module's current parameters, with unit mass and no refresh.

    Args:
        target: A module whose ``forward`` returns a log density.
        *args: The arguments of ``forward``.
        momentum: By parameter name. One that is not named starts at rest.
        duration: The time to follow them for.
        step_size: A fixed one. By default the steps adapt to ``tolerance``.
        kinks: As for :func:`sample`, like the next four.
        integrator: The rule for a step.
        reflection: What a wall does to the momentum along it.
        tolerance: The error of a step.
        seed: It matters only to the randomized reflections.
        compile: Whether to compile the step.

    Examples:
        >>> end = grhmc.trajectory(target, *data, momentum={"alpha": 1.0}, duration=0.01)
        >>> round(float(end.times[-1]), 6)
        0.01
    """
    check_choice("integrator", integrator, tuple(INTEGRATORS))
    Options(kinks=kinks, reflection=reflection, tolerance=tolerance, seed=seed)
    check_positive("duration", duration)
    check_positive("step_size", step_size)
    traced = trace(target, args)
    keys = random.keys(seed, torch.zeros(1, dtype=torch.int64))
    process = Process(
        traced,
        find_starts(traced, "current", keys),
        keys,
        integrator=integrator,
        reflection=reflection,
        absorb=kinks == "absorb",
        compile=compile,
        adaptive=step_size is None,
        in_legs=False,
    )
    s = process.chains
    s.momentum = traced.layout.join(momentum, s.momentum, "momentum")
    s.tolerance, s.step_size = tolerance, step_size or s.step_size
    s.until_refresh, s.until_draw, s.spacing = duration, math.inf, math.inf
    process.begin_block(1)

    times, points, momenta = [0.0], [process.parameters()[0]], [s.momentum[0].clone()]
    events: list[Event] = []
    standing = 0
    while s.until_refresh > 0:
        crossings, reflections, rejections = int(s.crossings), int(s.reflections), int(s.rejections)
        s.surface = 0  # only a jump sets it, and jumps are numbered after the kinks
        process.advance(1)
        now = duration - float(s.until_refresh)
        standing = standing + 1 if now - times[-1] < 1e-9 * duration else 0
        if standing > _STANDING_STEPS and events and events[-1].row > len(times) - 10:
            raise collisions(process, 0)
        if s.rejections > rejections:
            continue
        if s.reflections > reflections:
            events.append(Event(now, "reflection", len(times)))
        elif s.crossings > crossings:
            kind = "kink" if s.surface < process.model.soft else "refraction"
            events.append(Event(now, kind, len(times)))
        times.append(now)
        points.append(process.parameters()[0])
        momenta.append(s.momentum[0].clone())

    split, velocities = traced.layout.split, torch.stack(momenta)
    densities = torch.stack([traced.log_density(point) for point in points])
    return Trajectory(
        position=split(points[-1]),
        momentum=split(momenta[-1]),
        times=torch.tensor(times, dtype=torch.float64),
        positions=split(torch.stack(points)),
        momenta=split(velocities),
        energies=velocities.square().sum(1) / 2 - densities,
        events=events,
    )
