"""Chooses a mini-batch run's temperature within the run, by cooling it while rows are held out.

For classes, the draws at the first temperature may also be calibrated, and compete with the rest.
"""

import dataclasses
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torch_grhmc.adapters import Schedule

from .._data.batches import Batch
from .._model.build import LOW_TRUST
from .._model.likelihoods import Labelled
from .._result.calibration import HeldOut, Unadjusted, choose_factors, scores_by_row
from .holding import FEW_ROWS
from .temperature import clearly_best, is_clearly_above, is_clearly_best
from .walker import Walker

_LADDER = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01)  # a network's best is seldom under 0.2
_RUNG_SHARE = 0.06  # of the run's steps, at each temperature,
_FEWEST_RUNGS = 4  # or less, so that a short run has room for this many
_SETTLING = 2  # gaps between scorings that pass before a rung's first, for the chain to cool
_SCORINGS = 8  # of the held-out rows, on each rung
# The gain from all the draws still to come, over that from the last doubling of a rung's scorings.
# Each doubling gains half as much as the one before if they are independent, and as much if the
# chain creeps. About three are to come.
_GAIN_TO_COME = 2.0
_ROUGH_GAIN = 0.25  # for each row. With more from that doubling, a score is too rough to stop at
_COLD_PENALTY = 0.01  # in each row's score, since a cold chain goes on to overfit
_CLEAR_FALL = 2.0  # standard errors. With few held-out rows, chance often gives a rung one
_LEAST_LEFT = 0.2  # of the steps, for the draws
_MOST_LOGITS = 3_000_000  # of the held-out rows at one scoring. More are not kept for a calibration


@dataclasses.dataclass
class Cooling:
    """It begins when the tuning ends, and goes down the ladder until the score clearly falls."""

    is_over: bool = False
    has_descended: bool = False
    next_scoring: int | None = None  # a step
    scorings: list[Tensor] = dataclasses.field(default_factory=list)  # on this rung, (chains, rows)
    scores: list[Tensor] = dataclasses.field(default_factory=list)  # of each rung, by row
    # For each batch of held-out rows, the chains' logits as their descents ended, and then at each
    # scoring on the first rung.
    logits: list[list[Tensor]] = dataclasses.field(default_factory=list)
    calibration: dict[str, float] | None = None
    calibrated_scores: Tensor | None = None

    def steps_to_next(self, schedule: Schedule) -> int:
        """Until it must `follow` again."""
        if schedule.phase != "sampling" or self.next_scoring is None:
            return min(schedule.steps_to_event, max(math.ceil(_room(schedule)), 1))
        return max(min(self.next_scoring - schedule.step, math.ceil(_room(schedule))), 1)

    def follow(self, walkers: list[Walker], held: list[Batch], rows: int) -> None:
        """Until it `is_over`. `rows` counts all, the `held` ones too."""
        schedule = walkers[0].chain.schedule
        step, total, room = schedule.step, schedule.total, _room(schedule)
        if schedule.phase != "descent" and not self.has_descended:
            self.has_descended = True
            if _can_calibrate(walkers[0], held):
                self.logits = [_logits(walkers, held)]
        if schedule.phase != "sampling":
            return
        rungs_to_come = max(_FEWEST_RUNGS - len(self.scores) - len(self.scorings) / _SCORINGS, 1)
        gap = max(int(min(_RUNG_SHARE * total, room / rungs_to_come) / (_SETTLING + _SCORINGS)), 1)
        if self.next_scoring is None:
            self.next_scoring = step + _SETTLING * gap
        if room <= 0:
            return self._end(walkers, rows)
        if step < self.next_scoring:
            return
        self.scorings.append(torch.stack([_log_likelihoods(walker, held) for walker in walkers]))
        if self.logits:
            self.logits.append(_logits(walkers, held))
        self.next_scoring = step + gap
        if len(self.scorings) < _SCORINGS:
            return
        weights = [batch.terms.get("weights", torch.ones(batch.rows)).cpu() for batch in held]
        scores, gain = _score_of_many(torch.stack(self.scorings))
        self.scores.append(scores * torch.cat(weights))
        self.scorings, self.next_scoring = [], step + _SETTLING * gap
        if self.logits:
            evaluated, self.logits = _evaluated(walkers[0], held, self.logits), []
            self.calibration = choose_factors(evaluated)
            self.calibrated_scores = scores_by_row(evaluated, self.calibration)
        best = max(self.scores, key=lambda scores: float(scores.mean()))
        has_fallen = is_clearly_above(best, self.scores[-1], _CLEAR_FALL)
        is_level = len(self.scores) > 2 and best.mean() < self.scores[0].mean() + _COLD_PENALTY
        is_settled = (has_fallen or is_level) and gain < _ROUGH_GAIN
        is_settled |= len(self.scores) > 1 and self._calibration_wins()
        if is_settled or len(self.scores) == len(_LADDER):
            return self._end(walkers, rows)
        for walker in walkers:
            walker.chain.cool(_LADDER[len(self.scores)])

    def _calibration_wins(self) -> bool:
        scores = self.calibrated_scores
        return scores is not None and is_clearly_best(scores - _COLD_PENALTY, self.scores)

    def _end(self, walkers: list[Walker], rows: int) -> None:
        best = clearly_best(dict(zip(_LADDER, self.scores, strict=False)), _COLD_PENALTY)
        if self._calibration_wins():
            best = _LADDER[0]
        else:
            self.calibration = None
        for walker in walkers:
            walker.chain.cool(best)
            schedule = walker.chain.schedule
            schedule.waits, schedule.last_draw = False, schedule.step
        descend_again_if_due(walkers, self.calibration, rows)
        self.is_over, self.scorings, self.scores, self.logits = True, [], [], []


def descend_again_if_due(
    walkers: list[Walker], calibration: Mapping[str, float] | None, rows: int
) -> bool:
    """Where the predictions rest on the descent, and the held-out ones of the `rows` count for
    much, it is made again with all of them. Returns whether it is."""
    is_due = (calibration or {}).get("trust", 1.0) < LOW_TRUST and rows < FEW_ROWS
    if is_due:
        for walker in walkers:
            walker.chain.return_to_descent()
            walker.start()
    return is_due


def _room(schedule: Schedule) -> float:
    """The steps that are left for trying temperatures."""
    return schedule.total - schedule.step - max(_LEAST_LEFT * schedule.total, schedule.draws)


def _can_calibrate(walker: Walker, held: list[Batch]) -> bool:
    likelihood, labels = walker.replica.likelihood, sum(batch.y.numel() for batch in held)
    return isinstance(likelihood, Labelled) and labels * likelihood.classes <= _MOST_LOGITS


def _log_likelihoods(walker: Walker, held: list[Batch]) -> Tensor:
    return torch.cat([walker.on_each(batch, walker.replica.by_row) for batch in held])


def _logits(walkers: list[Walker], held: list[Batch]) -> list[Tensor]:
    return [torch.stack([c.on_each(batch, c.replica.logits) for c in walkers]) for batch in held]


def _evaluated(walker: Walker, held: list[Batch], logits: list[list[Tensor]]) -> HeldOut:
    rows = []
    for batch, (centres, *scorings) in zip(held, zip(*logits, strict=True), strict=True):
        each = walker.replica.likelihood.distribution(torch.stack(scorings, 1).flatten(0, 1), {})
        terms = {name: values.cpu().double() for name, values in batch.terms.items()}
        rows.append((Unadjusted(each, centres, terms.get("offset")), batch.y.cpu().double(), terms))
    return rows


def _score_of_many(scorings: Tensor) -> tuple[Tensor, float]:
    """Few draws score worse than many, and the more so the warmer they are. It also gives the
    mean gain from the last doubling of the scorings."""

    def score(size: int) -> Tensor:
        groups = torch.stack([some.flatten(0, 1) for some in scorings.split(size)])
        return (groups.logsumexp(1) - math.log(groups.shape[1])).mean(0)

    gain = score(_SCORINGS) - score(_SCORINGS // 2)
    hoped = score(_SCORINGS) + _GAIN_TO_COME * gain
    best = scorings.flatten(0, 1).amax(0)  # no average is above its best part
    return hoped.minimum(best), float(gain.mean())
