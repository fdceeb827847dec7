"""Finds where, within a step, the path first leaves its region.

Each margin is interpolated by the cubic through its values f and slopes d (per whole step) at
the step's ends. A crossing is the first point where the cubic is at or below zero *and falling*.
So a margin that has just been flipped, and is zero up to rounding, needs no special care.
"""

import math

import torch
from torch import Tensor

from .controller import is_finite

_ITERATIONS = 5  # each about triples the digits of a crossing


def lower_bound(f0: Tensor, d0: Tensor, f1: Tensor, d1: Tensor) -> Tensor:
    """The least Bezier control point after the first: the cubic can only fall to zero below it."""
    return torch.minimum(torch.minimum(f0 + d0 * (1 / 3), f1 - d1 * (1 / 3)), f1)


def first_crossing(f0: Tensor, d0: Tensor, f1: Tensor, d1: Tensor) -> Tensor:
    """The fraction of the step at which the margin is crossed; infinity if it is not."""
    square, cube = 3 * (f1 - f0) - 2 * d0 - d1, 2 * (f0 - f1) + d0 + d1

    def value(t: Tensor) -> Tensor:
        return f0 + t * (d0 + t * (square + t * cube))

    # The stationary points cut the step into three monotone pieces. Where there are none, any
    # cut will do. The quadratic formula is in the form that has no cancellation.
    root = (square * square - 3 * cube * d0).clamp(min=0.0).sqrt()
    pivot = -(square + torch.where(square < 0, -root, root))
    cuts = [torch.where(t > 0, t.clamp(max=1.0), 0.0) for t in (pivot / (3 * cube), d0 / pivot)]
    early, late = torch.minimum(*cuts), torch.maximum(*cuts)
    f_early, f_late = value(early), value(late)
    in_first = (f_early < f0) & (f_early < 0)
    in_second = (f_late < f_early) & (f_late < 0)
    in_third = (f1 < f_late) & (f1 < 0) & (late < 1)
    low = torch.where(in_first, 0.0, torch.where(in_second, early, late))
    high = torch.where(in_first, early, torch.where(in_second, late, 1.0))
    start, f_start = low, value(low)

    # Cauchy's method, which solves the local parabola and so copes with a grazing path.
    t = low + (high - low) * (f_start / (f_start - value(high))).clamp(0.0, 1.0)
    for _ in range(_ITERATIONS):
        f, slope = value(t), d0 + t * (2 * square + 3 * t * cube)
        low, high = torch.where(f > 0, t, low), torch.where(f > 0, high, t)
        spread = (slope * slope - 4 * f * (square + 3 * t * cube)).clamp(min=0.0).sqrt()
        t = t + 2 * f / (spread - slope)
        t = torch.where((t >= low) & (t <= high), t, (low + high) / 2)
    return torch.where(
        in_first | in_second | in_third, torch.where(f_start > 0, t, start), math.inf
    )


def interpolation_ratio(
    f0: Tensor,
    d0: Tensor,
    f1: Tensor,
    d1: Tensor,
    middle: Tensor,
    slope: Tensor,
    allowed_fraction: Tensor,
) -> Tensor:
    """How far the cubics miss the true margins at mid-step, over how far they may.

    Near zero a cubic must place the crossing to within `allowed_fraction` of the step. Farther
    off it need only be right about the distance. Without this, a flat density would let the step
    grow until it jumped over a curved surface.
    """
    miss = ((f0 + f1) / 2 + (d0 - d1) / 8 - middle).abs()
    miss = miss + (1.5 * (f1 - f0) - (d0 + d1) / 4 - slope).abs() / 8
    clearance = torch.minimum(f0, lower_bound(f0, d0, f1, d1)).clamp(min=0.0)
    allowed = 0.1 * clearance + allowed_fraction * (d0.abs() + d1.abs() + (f1 - f0).abs())
    ratio = torch.where(miss > allowed * 1e-6, miss / allowed, 0.0)
    # A margin may be NaN in a branch that is switched off, but may not turn so unobserved.
    lost = torch.where(is_finite(f0), ~is_finite(f1), f1 < 0)
    return torch.where(lost, math.inf, ratio).amax(1, keepdim=True)
