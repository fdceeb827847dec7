"""Looks for a jump in a density that was not traced, and so has no known surfaces.

Across a jump, the change of the log density is not the work of its gradient, and the dynamics gain
or lose that energy unseen. Along a line, that error falls as the line is halved, unless it holds
a jump.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.process import Process
from .._errors import TargetError
from .._graph.nodes import run

_LINES = 4  # in each window; a jump that matters crosses most of them
_PIECES = 8  # of a line, so that its curvature hides little
_HALVINGS = 24  # after which a kink's error is a ten-millionth of what it was
_SMALLEST = 0.01  # moves a probability by 1%. An adaptive solver makes many far smaller ones


class _Point(NamedTuple):
    position: Tensor
    value: Tensor
    gradient: Tensor


def _error(a: _Point, b: _Point) -> float:
    work = (a.gradient + b.gradient) @ (b.position - a.position) / 2
    return float((b.value - a.value - work).abs().nan_to_num(0.0, 0.0))


def check_no_jump(process: Process) -> None:
    """Between draws of the block just finished."""
    s, graph = process.chains, process.model.gradient

    def at(position: Tensor) -> _Point:
        return _Point(position, *run(graph, [position, s.bits[0]]))

    draws = s.draws.flatten(0, 1)
    for line in range(_LINES):
        first = line * len(draws) // (2 * _LINES)
        ends = draws[first], draws[first + len(draws) // 2]
        points = [at(torch.lerp(*ends, piece / _PIECES)) for piece in range(_PIECES + 1)]
        a, b = max(itertools.pairwise(points), key=lambda pair: _error(*pair))
        for _ in range(_HALVINGS):
            if _error(a, b) < _SMALLEST:
                break
            middle = at((a.position + b.position) / 2)
            a, b = max((a, middle), (middle, b), key=lambda pair: _error(*pair))
        else:
            raise TargetError(
                f"The log density has a jump of {float((b.value - a.value).abs()):.2g} next to "
                f"{process.describe(a.position)}, which trace=False cannot treat. Write it with "
                "torch.where and let it be traced, or make the density continuous there."
            )
