"""A metric that sees which weights move together: each block's Kronecker eigenbasis.

It is the basis of Shampoo (Gupta and others, 2018) and EKFAC (George and others, 2018), taken in
units of the prior's sd, so that the prior is the same along every direction. The diagonal metric
is the case in which no block rotates.

It measures the changes of the gradient from one measurement to the next, so that a chain which is
still on its way does not take the slope for curvature. With K batches and a curvature C, half their
mean square is (K - 1) C from the choice of rows, and C^2 times that of the moves. With few batches
the second part matters, and the moves are measured too.

It is fixed within a window of steps. One window's gradients give a basis, the next one's measure
the curvature along it, and it is used in the third. So no curvature is carried from one basis to
another, which would drown the flat directions in the stiff ones. While sampling, windows grow in
proportion to the run, so the metric changes ever more slowly (Roberts and Rosenthal, 2007).
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import axes
from .basis import Basis, multiply
from .layout import Flat
from .schedule import Schedule
from .tuning import Problem
from .weights import Weights

_FIRST_WINDOW = 8  # steps
_GROWTH = 1.25  # of a window over the one before, at the most
_WINDOWS_IN_TUNING = 8  # the fewest, since the step size is revised only between them
_WARMUP_WINDOWS = (16, 128)  # steps: the range of the longest
_WINDOWS_IN_DESCENT = 16  # the fewest
# Once the planned tuning is over, a window is this share of the steps so far. A tuning that goes on
# has shorter ones, since the prior's scales are still changing the coordinates' units.
_SHARES = {"tuning": 0.05, "sampling": 0.15}
_CARRIED = 0.3  # of a whole Gram matrix, into the next window
# A window measures up to so many gradients. A measurement costs a large model as much as a step.
_MEASUREMENTS = {"large": 32, "small": 400}
_SMALL = 1000  # weights
_LONGEST_GAP = 8  # steps between measurements, so that rare rows are still seen
_FEW_BATCHES = 4  # from here on, the choice of rows makes nearly all of a gradient's change


@dataclasses.dataclass
class Window:
    length: int = _FIRST_WINDOW
    steps: int = 0
    measurements: int = -1  # the very first sees no change

    def steps_left(self, schedule: Schedule) -> int:
        return min(self.length, _longest(schedule)) - self.steps


def _longest(schedule: Schedule) -> int:
    least, most = _WARMUP_WINDOWS
    descent = schedule.descent_end - schedule.start
    longest = min(max(schedule.planned_tuning // _WINDOWS_IN_TUNING, least), most)
    if schedule.phase == "descent":
        return min(max(longest, descent // _WINDOWS_IN_DESCENT), most, descent)
    if schedule.phase == "tuning" and schedule.step < schedule.planned_end:
        return min(longest, descent or longest)
    return max(longest, round(_SHARES[schedule.phase] * schedule.step))


class Metric:
    """`curvature` is the likelihood's, along each coordinate of `basis`."""

    def __init__(self, weights: Weights, batches: float, share: Callable[[Tensor], Any]) -> None:
        self._weights, self._share, self.window = weights, share, Window()
        self.basis, self._next = Basis(weights), Basis(weights)
        self._unit = weights.cells(1.0)  # of the Gram matrices, and so of the basis after next
        self._grams = [side.empty_gram() for side in self._next.axes]
        self.curvature, self._squares, self._last = (weights.zeros() for _ in range(3))
        self._moves = (weights.zeros(), weights.zeros()) if batches < _FEW_BATCHES else None

    @property
    def gap(self) -> int:
        """The steps from one measurement to the next."""
        wanted = _MEASUREMENTS["small" if self._weights.layout.size <= _SMALL else "large"]
        return min(math.ceil(self.window.length / wanted), _LONGEST_GAP)

    def measure(self, has_last: float | Tensor) -> None:
        """Take in the likelihood's gradient, scaled to all rows. `has_last` is zero at first."""
        weights, basis, change = self._weights, self._next, self._last
        change.whole.sub_(weights.gradient.whole).mul_(has_last)
        multiply(change, self._unit)
        for (side, stack), gram in zip(basis.beside(change), self._grams, strict=True):
            side.add_to_gram(gram, stack)
        self._add_squares(self._squares, change, basis.unit.whole / self._unit.whole)
        change.whole.copy_(weights.gradient.whole)
        if self._moves:
            squares, move = self._moves
            move.whole.sub_(weights.position.whole)
            self._add_squares(squares, move, has_last / basis.unit.whole)
            move.whole.copy_(weights.position.whole)

    def _add_squares(self, sums: Flat, change: Flat, factors: Tensor) -> None:
        multiply(change, self._weights.layout.by_cell(factors))
        self._next.rotate(change)
        sums.whole.addcmul_(change.whole, change.whole, value=0.5)

    def end_window(self, problem: Problem, carried: Sequence[Flat]) -> Flat:
        """Change to the next basis, and bring the gradients in `carried` along. Returns the mean
        squares that were seen in it, which last until `begin_window`."""
        largest, measurements = self._largest, max(self.window.measurements, 1)
        seen = self._squares.whole.div_(measurements).nan_to_num_(largest, largest)
        others, curvature = problem.batches - 1, self.curvature.whole
        if self._moves:
            moves = self._moves[0].whole
            root = moves.mul_(seen).mul_(4 / measurements).add_(others**2).sqrt_()
            torch.div(seen, root.add_(others), out=curvature).mul_(2).nan_to_num_(0.0, largest)
            moves.zero_()
        else:
            torch.div(seen, others + problem.temperature, out=curvature)
        old, new = self.basis, self._next
        for gradient in carried:
            old.rotate(gradient, back=True)
            multiply(gradient, self._weights.layout.by_cell(new.unit.whole / old.unit.whole))
            new.rotate(gradient)
        for own, value in zip(old.tensors().values(), new.tensors().values(), strict=True):
            own.copy_(value)
        new.unit.whole.copy_(self._unit.whole)
        axes.follow(new.axes, self._grams, self._share)
        return self._squares

    def begin_window(self, schedule: Schedule, unit: Tensor) -> None:
        self._squares.whole.zero_()
        self._unit.whole.copy_(unit)
        for side, gram in zip(self._next.axes, self._grams, strict=True):
            gram.mul_(_CARRIED * isinstance(side, axes.WholeAxes)).nan_to_num_(0.0, 0.0, 0.0)
        self.window = Window(
            min(round(_GROWTH * self.window.length), _longest(schedule)), measurements=0
        )

    def set_unit(self, unit: Tensor) -> None:
        """For a metric that has measured nothing yet."""
        for own in (self.basis.unit, self._next.unit, self._unit):
            own.whole.copy_(unit)

    def forget(self) -> None:
        """The curvature no longer holds. The chain stands still for a short window."""
        self.curvature.whole.fill_(self._largest)
        self._squares.whole.zero_()
        if self._moves:
            self._moves[0].whole.zero_()
        self.window = Window()

    @property
    def _largest(self) -> float:
        return float(torch.finfo(self.curvature.whole.dtype).max ** 0.5)

    def scales(self, precision: Flat, out: Flat) -> Tensor:
        """Of the coordinates, from the likelihood's curvature and a prior's `precision`."""
        parts = zip(self.curvature.stacks, self.basis.diagonal(precision), out.stacks, strict=True)
        for of_likelihood, of_prior, total in parts:
            torch.add(of_likelihood, of_prior, out=total)
        return out.whole.rsqrt_()

    def tensors(self) -> dict[str, Tensor]:
        own = {"unit": self._unit, "curvature": self.curvature}
        own |= {"squares": self._squares, "last gradient": self._last}
        own |= dict(zip(("moves", "last position"), self._moves or (), strict=False))
        found = {name: flat.whole for name, flat in own.items()}
        found |= {f"gram {at}": gram for at, gram in enumerate(self._grams)}
        for which, basis in (("present", self.basis), ("next", self._next)):
            found |= {f"{which} {name}": value for name, value in basis.tensors().items()}
        return found
