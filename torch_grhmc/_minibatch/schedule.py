"""What each step of a run is for: descent, then tuning, then draws at even gaps."""

import dataclasses
import functools
import math
from typing import NamedTuple

# In rotated coordinates. The chain refines a fit but finds features slowly, so the descent gets
# some passes over the rows, within a range of shares of the run. The tuning lets the curvature
# settle.
_DESCENT_EPOCHS = 8
_DESCENT_SHARES = (0.15, 0.55)
_DESCENT_BEFORE_COOLING = 0.4  # at the most, which leaves steps in which to try temperatures
DESCENT_STEPS = 250  # of which the first hundred go to finding its rate
_TUNING_STEPS = 100  # several windows, since a basis is used only in the third
_TUNING_SHARES = (0.05, 0.15)
_DIAGONAL_ENDS = (0.25, 0.35)  # of the descent and the tuning, with the diagonal metric
_LONGEST_DELAY = 0.4  # of the steps that were meant for the draws
_FEWEST_DRAWING_STEPS = 200  # a run with no more keeps them all, since no delay would be enough
_SHORT_TUNING = 16  # steps, in which the step size is revised only a few times
_MOST_SETTLING_STEPS = 16  # enough batches for BatchNorm's statistics to within a few percent
_SETTLING_SHARE = 0.25  # the most of the gap between two draws that the weights stand still


class _Plan(NamedTuple):
    """In steps. The tuning may take the `spare` ones too."""

    descent: int
    tuning: int
    spare: int


@functools.lru_cache(16)
def _plan(steps: int, fewest_drawing: int, epoch: float | None, waits: bool, wanted: int) -> _Plan:
    def share(length: float, least: float, most: float) -> float:
        return min(max(length / steps, least), most)

    descent, both = _DIAGONAL_ENDS
    if not wanted:
        tuning = math.ceil(share(_TUNING_STEPS, _TUNING_SHARES[0], both) * steps)
        return _Plan(0, min(tuning, steps - fewest_drawing), 0)
    if epoch is not None:
        descent = share(max(_DESCENT_EPOCHS * epoch, wanted), *_DESCENT_SHARES)
        descent = min(descent, _DESCENT_BEFORE_COOLING) if waits else descent
        both = descent + share(_TUNING_STEPS, *_TUNING_SHARES)
    warmup = min(math.ceil(both * steps), steps - fewest_drawing)
    of_descent, left = max(1, math.floor(warmup * descent / both)), steps - warmup
    spare = min(int(_LONGEST_DELAY * left), left - max(fewest_drawing, _FEWEST_DRAWING_STEPS))
    return _Plan(of_descent, warmup - of_descent, max(spare, 0))


@dataclasses.dataclass
class Schedule:
    """`total` may change on the way: the steps that are left are then shared out again."""

    total: int
    draws: int
    step: int = 0  # those that are complete
    phase: str = "descent"  # then "tuning", then "sampling"
    drawn: int = 0
    last_draw: int = 0  # the step of the last draw, or of the end of the tuning
    epoch: float | None = None  # its steps. None for the diagonal metric's fixed shares
    start: int = 0  # the step at which the descent began, as it does anew when parameters join
    waits: bool = False  # whether the draws are put off, while the temperature is being chosen
    delay: int = 0  # steps that the tuning has gained, for the prior's scales to arrive
    least_gap: int = 1  # steps for each draw: two, if the weights stand still for one
    descent_steps: int = DESCENT_STEPS  # that it should have at the least. Zero skips it

    @property
    def _plan(self) -> _Plan:
        fewest = self.least_gap * self.draws
        return _plan(self.total - self.start, fewest, self.epoch, self.waits, self.descent_steps)

    @property
    def descent_end(self) -> int:
        return self.start + self._plan.descent

    @property
    def planned_tuning(self) -> int:
        """Its steps, without the delay."""
        return self._plan.tuning

    @property
    def planned_end(self) -> int:
        """Of the tuning, without the delay."""
        return self.descent_end + self.planned_tuning

    @property
    def tuning_end(self) -> int:
        return self.planned_end + min(self.delay, self._plan.spare)

    def tune_for(self, steps: int) -> None:
        """For so many more at the least, as far as the run can spare them."""
        self.delay = max(self.step + steps - self.planned_end, self.delay)

    @property
    def tuning_progress(self) -> float:
        """One if the tuning is too short to have a course."""
        length = self.planned_tuning
        return max(self.step - self.descent_end, 0) / length if length > _SHORT_TUNING else 1.0

    @property
    def _gap(self) -> int:
        return max(1, (self.total - self.last_draw) // max(self.draws - self.drawn, 1))

    @property
    def _is_drawing(self) -> bool:
        return self.phase == "sampling" and not self.waits

    @property
    def is_draw_due(self) -> bool:
        return self._is_drawing and self.step >= self.last_draw + self._gap

    @property
    def is_settling(self) -> bool:
        """Whether a draw is so near that the weights should wait for BatchNorm's statistics."""
        steps = min(_MOST_SETTLING_STEPS, math.ceil(_SETTLING_SHARE * self._gap))
        is_near = self.step + steps >= self.last_draw + self._gap
        return self._is_drawing and is_near and self.step > self.last_draw

    @property
    def steps_to_event(self) -> int:
        """Until the phase ends, a draw is due, or the run is over."""
        if self.phase == "sampling":
            due = self.total if self.waits else self.last_draw + self._gap
        else:
            due = self.descent_end if self.phase == "descent" else self.tuning_end
        return max(due - self.step, 1)

    def end_phase_if_due(self) -> None:
        if self.phase == "descent" and self.step >= self.descent_end:
            self.phase = "tuning"
        elif self.phase == "tuning" and self.step >= self.tuning_end:
            self.phase, self.last_draw = "sampling", self.step

    def begin_again(self) -> None:
        self.start, self.phase, self.delay = self.step, "descent", 0

    def lengthen(self, total: int) -> None:
        """Under way. A run that had ended gets as many draws again, so that the steps count."""
        if self.drawn == self.draws and total > self.step:
            self.draws += min(self.draws, total - self.step)
        self.total = max(total, self.step + (self.drawn < self.draws))
