"""Decides when a run with `target_ess` is good enough."""

import dataclasses
import math

from .._posterior.diagnostics import HIGH_RHAT, Convergence

_FIRST_CHECK = 50  # draws of each chain; from fewer, an estimate of ESS is mostly noise
_SHARE = 0.9  # of the draws that seem needed, at which the next check comes, so little is overshot
_LEAST_GROWTH = 1.08  # of the draws between two checks, so that few are paid for
_MOST_GROWTH = 2.0  # since an early estimate of ESS can be far too low


@dataclasses.dataclass
class Goal:
    """Checks come at counts of draws, never by the clock, so a seed decides the last draw."""

    target_ess: float
    next_check: int = _FIRST_CHECK
    ess: float = math.nan  # the least, at the last check
    expected_draws: int = 0

    def is_met(self, found: Convergence, draws: int) -> bool:
        self.ess, self.expected_draws = found.ess, draws
        if found.ess >= self.target_ess and found.r_hat < HIGH_RHAT:
            return True
        wanted = _SHARE * self.target_ess / max(found.ess, 1.0)
        if draws >= self.next_check:  # a check at the limit of draws leaves the plan as it is
            self.next_check = math.ceil(draws * min(max(wanted, _LEAST_GROWTH), _MOST_GROWTH))
        self.expected_draws = max(self.next_check, round(draws * wanted / _SHARE))
        return False
