"""The mean loss of a run's phases, by which a chain that has lost the descent's fit is noticed."""

import math
import threading
from collections.abc import Iterable

from torch import Tensor
from torch.utils.hooks import unserializable_hook

from .._graph.internals import differentiated_in
from .schedule import Schedule

_FIRST_STEPS = 8  # in which the descent's rate is still too small to change the loss
_LAST_SHARE = 0.15  # of the descent, in which its rate has nearly fallen to zero
_LEAST_GAP = 0.5  # in the mean loss: the draws give each label 60% of the descent's chance
_KEPT_GAIN = 0.6  # sound draws keep more than this share of what the descent gained


def has_collapsed(of_draws: float, of_descent: float, of_guessing: float) -> bool:
    """From their mean losses on the training rows. A NaN gives False."""
    gains_little = of_guessing - of_draws < _KEPT_GAIN * (of_guessing - of_descent)
    return of_draws - of_descent > _LEAST_GAP and gains_little


class BackwardHook:
    """Adds up the losses whose `backward` reaches the parameters, since an optimiser's `step` is
    not given them."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._thread, self._losses = threading.get_ident(), list[Tensor]()
        reached = [p for p in parameters if p.requires_grad and p.grad is not None]

        @unserializable_hook
        def note(_: Tensor) -> None:
            if (loss := differentiated_in(self._thread)) is not None:
                self._losses.append(loss.detach().reshape(()))

        self._handles = [parameter.register_hook(note) for parameter in reached[-1:]]

    def take(self) -> Tensor | None:
        """Their sum since it was last taken."""
        losses, self._losses = self._losses, []
        return sum(losses[1:], losses[0]) if losses else None

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()


class Losses:
    """`totals` has a sum and a count for each of `PARTS`. `last` is the last batch's mean loss."""

    PARTS = ("start", "descent", "draws")

    def __init__(self, like: Tensor) -> None:
        self.totals = {part: like.new_zeros(2) for part in self.PARTS}
        self.last = like.new_full((), math.nan)

    @staticmethod
    def parts(schedule: Schedule, count: int) -> list[str | None]:
        """For each of the next `count` steps, the part that it belongs to, if any."""
        if schedule.phase == "sampling" and not schedule.waits:
            return ["draws"] * count
        late = schedule.descent_end - _LAST_SHARE * (schedule.descent_end - schedule.start)
        found: list[str | None] = []
        for step in range(schedule.step, schedule.step + count):
            if schedule.phase == "descent" and step >= late:
                found.append("descent")
            else:
                found.append("start" if step < _FIRST_STEPS else None)
        return found

    def add(self, part: str) -> None:
        total, count = self.totals[part]
        finite = self.last.nan_to_num(0.0, 0.0, 0.0)
        total.add_(finite)
        count.add_(finite.eq_(self.last))

    def mean(self, part: str) -> float:
        """NaN if no loss was seen."""
        total, count = self.totals[part].cpu()
        return float(total / count)
