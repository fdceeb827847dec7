"""What each step of a run is for: descent, then tuning, then draws at even gaps."""

import dataclasses
import math

_DESCENT_END = 0.25  # of all steps. Adam finds a good fit far sooner than a chain does
_TUNING_END = 0.35  # which leaves the chain time to spread, and its curvature to settle
_SHORT_TUNING = 16  # steps, in which the step size is revised only a few times
_MOST_SETTLING_STEPS = 16  # enough batches for BatchNorm's statistics to within a few percent
_SETTLING_SHARE = 0.25  # the most of the gap between two draws that the weights stand still


@dataclasses.dataclass
class Schedule:
    """`total` may change on the way: the steps that are left are then shared out again."""

    total: int
    draws: int
    step: int = 0  # those that are complete
    phase: str = "descent"  # then "tuning", then "sampling"
    drawn: int = 0
    last_draw: int = 0  # the step of the last draw, or of the end of the tuning

    @property
    def tuning_end(self) -> int:
        return min(math.ceil(_TUNING_END * self.total), self.total - self.draws)

    @property
    def descent_end(self) -> int:
        return max(1, math.floor(self.tuning_end * _DESCENT_END / _TUNING_END))

    @property
    def tuning_progress(self) -> float:
        """One if the tuning is too short to have a course."""
        length = self.tuning_end - self.descent_end
        return max(self.step - self.descent_end, 0) / length if length > _SHORT_TUNING else 1.0

    @property
    def _gap(self) -> int:
        return max(1, (self.total - self.last_draw) // max(self.draws - self.drawn, 1))

    @property
    def is_draw_due(self) -> bool:
        return self.phase == "sampling" and self.step >= self.last_draw + self._gap

    @property
    def is_settling(self) -> bool:
        """Whether a draw is so near that the weights should wait for BatchNorm's statistics."""
        steps = min(_MOST_SETTLING_STEPS, math.ceil(_SETTLING_SHARE * self._gap))
        return self.phase == "sampling" and self.step + steps >= self.last_draw + self._gap

    def end_phase_if_due(self) -> None:
        if self.phase == "descent" and self.step >= self.descent_end:
            self.phase = "tuning"
        elif self.phase == "tuning" and self.step >= self.tuning_end:
            self.phase, self.last_draw = "sampling", self.step
