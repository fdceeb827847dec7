"""A metric that sees which weights move together: each block's Kronecker eigenbasis.

It is the basis of Shampoo (Gupta and others, 2018) and EKFAC (George and others, 2018), taken in
units of the prior's sd, so that the prior is the same along every direction.

It looks at the changes of the gradient from one look to the next, so that a chain which is still
on its way does not take the slope for curvature. With K batches and a curvature C, half their mean
square is (K - 1) C from the choice of rows, and C^2 times that of the moves. With few batches the
second part matters, and the moves are measured too.

It is fixed within a window of steps. One window's gradients give a basis, the next one's measure
the curvature along it, and it is used in the third. So no curvature is carried from one basis to
another, which would drown the flat directions in the stiff ones. While sampling, windows grow in
proportion to the run, so the metric changes ever more slowly (Roberts and Rosenthal, 2007).
"""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .axes import WholeAxes, following
from .basis import Basis
from .blocks import Block
from .metric import TURNED, News, Seen
from .prior import Prior
from .schedule import Schedule

_FIRST_WINDOW = 8  # steps
_GROWTH = 1.25  # of a window over the one before, at the most
_WINDOWS_IN_TUNING = 8  # the fewest, since the step size is revised only between them
_WARMUP_WINDOWS = (16, 128)  # steps: the range of the longest
_SAMPLING_SHARE = 0.15  # of the steps so far, for a window while sampling
_CARRIED = 0.3  # of a whole Gram matrix, into the next window
# The gradients that a window looks at. Each costs a large model a step, and a small one little.
_LOOKS = {"large": 32, "small": 400}
_SMALL = 5000  # weights
_LONGEST_GAP = 8  # steps between looks, so that rare rows are still seen
_FEW_BATCHES = 4  # from here on, the choice of rows makes nearly all of a gradient's change
_MOST_HASTE = 3.0  # of a narrow layer in the descent
_WIDEST_UNIT = 1e4  # times the typical one, either way, so that float32 can hold the turns


@dataclasses.dataclass
class _Window:
    """What is gathered for the next turn. `grams` are in `unit`."""

    length: int
    unit: Tensor
    grams: list[Tensor]
    squares: Tensor  # of the gradient's changes, summed
    moves: Tensor | None  # the same for the weights' changes, if there are few batches
    steps: int = 0
    looks: int = 0


class Kronecker:
    pace = TURNED

    def __init__(
        self, prior: Prior, blocks: Sequence[Block], batches: float, share: Callable[[Tensor], Any]
    ) -> None:
        """`share` gives every rank the first one's values: an eigenbasis is not unique."""
        self._prior, self._batches, self._share = prior, batches, share
        self._last: dict[str, Tensor] = {}  # the gradient and the position, at the last look
        # A weight that has neither a prior nor a gradient has no posterior, so it stays.
        self._felt = prior.precision > 0
        self._first = Basis.first(blocks, prior.free)
        self._begin()

    def _begin(self) -> None:
        self._free, unit = self._prior.free, self._prior.free
        self._basis = self._next = self._first.with_axes(self._first.axes, unit)
        grams = [axes.empty_gram() for axes in self._next.axes]
        moves = torch.zeros_like(unit) if self._batches < _FEW_BATCHES else None
        self._window = _Window(_FIRST_WINDOW, unit, grams, torch.zeros_like(unit), moves)

    def _precision(self) -> Tensor:
        """Where the loss holds the prior, a unit prior stands in for it here."""
        return self._prior.precision + (self._prior.precision == 0)

    def _unit(self, schedule: Schedule, gains: Tensor | None) -> Tensor:
        if gains is not None and schedule.phase == "descent":
            has_rate = schedule.step - schedule.start >= self.pace.ramp(schedule)
            return gains * (self._descent_unit() if has_rate else self._prior.free)
        logs = self._precision().log() / -2
        unit = (logs - logs.mean()).exp().clamp(1 / _WIDEST_UNIT, _WIDEST_UNIT)
        return unit * self._prior.free

    def _descent_unit(self) -> Tensor:
        """The descent finds the rate that its widest layer bears. A narrower one has larger
        weights, and wants more."""
        unit, matrices = self._prior.free.clone(), [b for b in self._first.blocks if b.turns]
        widest = max((block.columns for block in matrices), default=1)
        for block in matrices:
            for view in block.views(unit):
                view.mul_(min((widest / block.columns) ** 0.5, _MOST_HASTE))
        return unit

    def observe(self, seen: Seen, squares: Tensor, schedule: Schedule) -> News:
        if self._prior.free is not self._free:
            return self._start_again(squares)
        window = self._window
        if seen.moves == 1:
            window.unit = self._unit(schedule, seen.gains)
            self._basis = self._next = self._first.with_axes(self._first.axes, window.unit)
        wanted = _LOOKS["small" if len(squares) <= _SMALL else "large"]
        if window.steps % min(max(window.length // wanted, 1), _LONGEST_GAP) == 0:
            self._look(seen)
        window.steps += 1
        if window.steps < min(window.length, _longest(schedule)):
            return News()
        return self._turn(squares, schedule, seen)

    def _start_again(self, squares: Tensor) -> News:
        """A layer has been frozen or freed, so the directions no longer hold. The chain stands
        still until it has new ones."""
        self._begin()
        squares.fill_(torch.finfo(squares.dtype).max ** 0.5)
        return News(rescale=True)

    def _look(self, seen: Seen) -> None:
        window, basis, last = self._window, self._next, self._last
        self._last = {"gradient": seen.gradient.clone()}
        if self._prior.is_partly_in_loss:
            self._felt = self._felt | (seen.gradient != 0)
        if window.moves is not None:
            self._last["position"] = seen.position.clone()
        if not last:
            return
        change = seen.gradient - last["gradient"]
        coordinates = basis.turned(change * basis.unit)
        window.squares.addcmul_(coordinates, coordinates, value=0.5)
        window.looks += 1
        if window.moves is not None:
            move = ((seen.position - last["position"]) / basis.unit).nan_to_num_(0.0, 0.0, 0.0)
            window.moves.add_(basis.turned(move).square_(), alpha=0.5)
        matrices = basis.along_each(change.mul_(window.unit))
        for axes, gram, matrix in zip(basis.axes, window.grams, matrices, strict=True):
            axes.add_to_gram(gram, matrix)

    def _measure(self, squares: Tensor, temperature: float) -> Tensor:
        """Sets `squares` to what a chain in balance would see. Returns what was seen."""
        window, others = self._window, self._batches - 1
        largest = torch.finfo(squares.dtype).max ** 0.5
        seen = (window.squares / max(window.looks, 1)).nan_to_num_(largest, largest)
        squares.copy_(seen)
        window.squares.zero_()
        if window.moves is not None:
            root = (others**2 + 4 * seen * window.moves / max(window.looks, 1)).sqrt_()
            curvature = (2 * seen / (others + root)).nan_to_num_(0.0, 0.0)
            squares.copy_(curvature.mul_(others + temperature))
            window.moves.zero_()
        return seen

    def _turn(self, squares: Tensor, schedule: Schedule, now: Seen) -> News:
        window, old, new = self._window, self._basis, self._next
        seen = self._measure(squares, now.temperature)
        found = []
        for axes, gram in zip(new.axes, window.grams, strict=True):
            found.append(following(axes, gram))
            self._share(found[-1].numbers)
            gram.mul_(_CARRIED * isinstance(axes, WholeAxes)).nan_to_num_(0.0, 0.0, 0.0)
        self._basis, self._next = new, new.with_axes(found, window.unit)
        length = min(round(_GROWTH * window.length), _longest(schedule))
        self._window = _Window(
            length, self._unit(schedule, now.gains), window.grams, window.squares, window.moves
        )

        def turn(gradient: Tensor) -> Tensor:
            ratio = (new.unit / old.unit).nan_to_num_(0.0, 0.0)
            return new.turned(old.turned_back(gradient).mul_(ratio))

        return News(rescale=True, turn=turn, squares=seen)

    def scale(self, curvature: Tensor) -> Tensor:
        basis = self._basis
        # A frozen weight's unit is zero. Its coordinate moves nothing, and any scale will do.
        precision = self._precision() * basis.unit.square() + (basis.unit == 0)
        return basis.turned(precision, "diagonal").add_(curvature).rsqrt_()

    def by_weight(self, values: Tensor) -> Tensor:
        shared = torch.empty_like(values)
        for block, part in zip(self._basis.blocks, self._basis.split(values), strict=True):
            block.write(shared, (part.mean().expand_as(part) if block.turns else part))
        return shared

    def typical(self, values: Tensor) -> Tensor:
        pairs = zip(self._basis.blocks, self._basis.split(values), strict=True)
        parts = [part.median().expand_as(part) if block.turns else part for block, part in pairs]
        return torch.cat([part.flatten() for part in parts])

    def into(self, gradient: Tensor) -> Tensor:
        return self._basis.turned(gradient.mul_(self._basis.unit))

    @contextlib.contextmanager
    def moving(self, position: Tensor) -> Iterator[Tensor]:
        coordinates = torch.zeros_like(position)
        yield coordinates
        move = self._basis.turned_back(coordinates)
        if self._prior.is_partly_in_loss:
            move.mul_(self._felt)
        position.addcmul_(self._basis.unit, move)

    def state(self) -> dict[str, Any]:
        window = self._window
        return {
            "basis": self._basis.state(),
            "next": self._next.state(),
            "window": copy.deepcopy(vars(window)),
            "last": dict(self._last),
            "felt": self._felt,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._basis, self._next = (self._first.restored(state[n]) for n in ("basis", "next"))
        stored, own = state["window"], self._window
        own.length, own.steps, own.looks = stored["length"], stored["steps"], stored["looks"]
        own.unit = stored["unit"].to(own.unit, copy=True)
        for mine, value in zip(own.grams, stored["grams"], strict=True):
            mine.copy_(value)
        own.squares.copy_(stored["squares"])
        if own.moves is not None:
            own.moves.copy_(stored["moves"])
        self._last = {name: value.to(own.unit) for name, value in state["last"].items()}
        self._felt = state["felt"].to(self._felt.device, torch.bool)


def _longest(schedule: Schedule) -> int:
    tuning = schedule.planned_tuning
    least, most = _WARMUP_WINDOWS
    longest = min(max(tuning // _WINDOWS_IN_TUNING, least), most)
    if schedule.phase == "sampling":
        return max(longest, round(_SAMPLING_SHARE * schedule.step))
    return min(longest, schedule.descent_end - schedule.start)
