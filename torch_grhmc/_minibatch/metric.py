"""The coordinates in which the descent and the chain take their steps."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from .prior import Prior
from .schedule import Schedule

_SQUARES_MEMORY = 200  # the most steps over which the squared gradient is averaged
_RESCALE_PERIOD = 4  # steps
_RAMP_SHARE = 0.2  # of the descent


class Pace(NamedTuple):
    """How boldly the descent and the chain may step."""

    longest_ramp: int  # steps, which are gentle enough however long the descent
    square_decay: float  # as in Adam
    boost: float  # on the distance, of which Prodigy's is only a lower bound
    # A network's mode under its whole prior fits far worse than its draws do, since the prior
    # silences units that a chain keeps in use. So the descent feels only this share of it.
    prior_share: float
    heat_of_few: float  # see `chain`
    is_governed: bool  # see `Chain`. Scales that are measured only once in a window need it

    def ramp(self, schedule: Schedule) -> float:
        """The steps in which the descent's rate may rise a thousandfold."""
        return min(max(_RAMP_SHARE * (schedule.descent_end - schedule.start), 1), self.longest_ramp)


AS_ADAM = Pace(
    longest_ramp=200,
    square_decay=0.999,
    boost=1.0,
    prior_share=0.1,
    heat_of_few=0.15,
    is_governed=False,
)
# Turned coordinates do not pull against each other, so they bear a higher rate, and sooner. Their
# squares are measured anew at each turn, and need no long memory. Heat enters them more evenly.
TURNED = Pace(
    longest_ramp=60,
    square_decay=0.99,
    boost=2.0,
    prior_share=0.12,
    heat_of_few=0.25,
    is_governed=True,
)


Turn = Callable[[Tensor], Tensor]  # a gradient in the coordinates of before, in those of now


class Seen(NamedTuple):
    gradient: Tensor  # of the likelihood, scaled to all rows
    position: Tensor
    temperature: float
    moves: int  # so far, this one included
    gains: Tensor | None  # in the descent; see `descent.input_gains`


class News(NamedTuple):
    """Whether the squares call for new scales, and whether the coordinates have changed."""

    rescale: bool = False
    turn: Turn | None = None
    squares: Tensor | None = None  # of the gradient in the new coordinates, as they were seen


class Metric(Protocol):
    pace: Pace

    def observe(self, seen: Seen, squares: Tensor, schedule: Schedule) -> News:
        """Keep `squares` at the mean square of the likelihood's gradient, by coordinate."""

    def scale(self, curvature: Tensor) -> Tensor:
        """Of each coordinate, from the likelihood's curvature along it and the prior's."""

    def by_weight(self, values: Tensor) -> Tensor:
        """Values for the coordinates, shared out among the weights that those move."""

    def typical(self, values: Tensor) -> Tensor:
        """For each coordinate, the median of the values of those that it was turned with."""

    def into(self, gradient: Tensor) -> Tensor:
        """In the coordinates. `gradient` is used up."""

    def moving(self, position: Tensor) -> contextlib.AbstractContextManager[Tensor]:
        """What is added to the coordinates that this gives moves `position`."""

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: Mapping[str, Any]) -> None: ...


class Diagonal:
    """The weights themselves. Their scales follow the gradients until the tuning ends."""

    pace = AS_ADAM

    def __init__(self, prior: Prior) -> None:
        self._prior = prior

    def observe(self, seen: Seen, squares: Tensor, schedule: Schedule) -> News:
        if schedule.phase == "sampling":
            return News()
        weight = 1 / min(seen.moves, _SQUARES_MEMORY, max(schedule.planned_tuning / 10, 2))
        squares.mul_(1 - weight).addcmul_(seen.gradient, seen.gradient, value=weight)
        return News(rescale=seen.moves % _RESCALE_PERIOD == 0)

    def scale(self, curvature: Tensor) -> Tensor:
        """Where the loss holds the prior, a unit prior stands in for it here."""
        unknown = self._prior.precision == 0
        scale = (curvature + self._prior.precision + unknown).rsqrt_() * self._prior.free
        return scale.masked_fill_(unknown & (curvature == 0), 0.0)  # with no posterior, it stays

    def by_weight(self, values: Tensor) -> Tensor:
        return values

    def typical(self, values: Tensor) -> Tensor:
        return values

    def into(self, gradient: Tensor) -> Tensor:
        return gradient

    @contextlib.contextmanager
    def moving(self, position: Tensor) -> Iterator[Tensor]:
        yield position

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:
        """It has nothing but the squares, which are the chain's."""
