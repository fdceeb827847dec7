"""Chooses a mini-batch run's temperature within the run, by cooling it while rows are held out."""

import dataclasses
import math

import torch
from torch import Tensor

from .._data.batches import Batch
from .chain import Chain
from .temperature import clearly_best, is_clearly_above

_LADDER = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01)  # a network's best is seldom under 0.2
_RUNG_SHARE = 0.06  # of the run's steps, at each temperature,
_FEWEST_RUNGS = 4  # or less, so that a short run has room for this many
_SETTLING = 2  # gaps between looks that pass before a rung's first, for the chain to cool
_LOOKS = 8  # at the held-out rows, on each rung
# The gain from all the draws still to come, over that from the last doubling of a rung's looks.
# Each doubling gains half as much as the one before if they are independent, and as much if the
# chain creeps. About three are to come.
_GAIN_TO_COME = 2.0
_FLATTERY = 0.01  # of a cold rung's score, for each row: a cold chain goes on to overfit
_LEAST_LEFT = 0.2  # of the steps, for the draws


@dataclasses.dataclass
class Cooling:
    """It begins when the tuning ends, and goes down the ladder until the score clearly falls."""

    is_over: bool = False
    next_look: int | None = None  # a step
    looks: list[Tensor] = dataclasses.field(default_factory=list)  # on this rung, (chains, rows)
    scores: list[Tensor] = dataclasses.field(default_factory=list)  # of each rung, by row

    def follow(self, chains: list[Chain], held: list[Batch]) -> None:
        """After each step, until it `is_over`."""
        sampler = chains[0].sampler
        step, total = sampler.steps_taken, sampler.total_steps
        if sampler.phase != "sampling":
            return
        room = total - step - max(_LEAST_LEFT * total, sampler.draws)
        rungs_to_come = max(_FEWEST_RUNGS - len(self.scores) - len(self.looks) / _LOOKS, 1)
        gap = max(int(min(_RUNG_SHARE * total, room / rungs_to_come) / (_SETTLING + _LOOKS)), 1)
        if self.next_look is None:
            self.next_look = step + _SETTLING * gap
        if room <= 0:
            return self._end(chains)
        if step < self.next_look:
            return
        self.looks.append(torch.stack([chain.log_likelihoods(held) for chain in chains]))
        self.next_look = step + gap
        if len(self.looks) < _LOOKS:
            return
        weights = [batch.terms.get("weights", torch.ones(batch.rows)).cpu() for batch in held]
        self.scores.append(_score_of_many(torch.stack(self.looks)) * torch.cat(weights))
        self.looks, self.next_look = [], step + _SETTLING * gap
        best = max(self.scores, key=lambda scores: float(scores.mean()))
        has_fallen = is_clearly_above(best, self.scores[-1])
        is_level = len(self.scores) > 2 and best.mean() < self.scores[0].mean() + _FLATTERY
        if has_fallen or is_level or len(self.scores) == len(_LADDER):
            return self._end(chains)
        for chain in chains:
            chain.sampler.cool(_LADDER[len(self.scores)])

    def _end(self, chains: list[Chain]) -> None:
        best = clearly_best(dict(zip(_LADDER, self.scores, strict=False)), _FLATTERY)
        for chain in chains:
            chain.sampler.cool(best)
            chain.sampler.put_off_draws(False)
        self.is_over, self.looks, self.scores = True, [], []


def _score_of_many(looks: Tensor) -> Tensor:
    """Few draws score worse than many, and the more so the warmer they are."""

    def score(size: int) -> Tensor:
        groups = torch.stack([some.flatten(0, 1) for some in looks.split(size)])
        return (groups.logsumexp(1) - math.log(groups.shape[1])).mean(0)

    hoped = score(_LOOKS) + _GAIN_TO_COME * (score(_LOOKS) - score(_LOOKS // 2))
    return hoped.minimum(looks.flatten(0, 1).amax(0))  # no average is above its best part
