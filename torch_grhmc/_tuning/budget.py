"""Divides `max_seconds` among compiling, the climb, the warm-up and the draws."""

import math
import time

from .._dynamics.leapfrog import LEG

_WARMUP_SHARE = 0.4  # of the time, as planned: a network's chains need most of that to settle
_CLIMB_SHARE = 0.1  # for Adam, out of the warm-up's
_LEAST_SAMPLING_SHARE = 0.25  # with only this left, the warm-up is cut short
_SLIGHT_OVERRUN = 0.03  # of the time, which the last draw may take beyond it
_TIMED_STEPS = 16  # but not before it has timed this many steps, or a few slow ones
_DRAWS_IN_BUDGET = 300  # draws are made cheaper until this many fit, the warm-up's included
_CHEAP_DRAW = 32  # steps. A cheaper draw says little that is new, so then fewer must do
_FEWEST_DRAWS = 100  # even so, for the windows to have any


class Budget:
    """Without a limit, it has time for everything."""

    def __init__(self, seconds: float | None) -> None:
        self._limit, self._started = seconds or math.inf, time.perf_counter()
        self.working = 0.0  # seconds of warm-up and sampling
        self.stepping = 0.0  # of those, in the warm-up's steps
        self.steps = 0.0  # that each chain took in them

    @property
    def seconds_left(self) -> float:
        """Compiling counts, but never for more than half. The last draw needs a leg of its own."""
        if self._limit == math.inf:
            return math.inf
        outside = time.perf_counter() - self._started - self.working
        last_leg = LEG / self.steps_per_second if self.steps else 0.0
        reserve = max(last_leg - _SLIGHT_OVERRUN * self._limit, 0.0)
        return self._limit - min(outside, self._limit / 2) - self.working - reserve

    @property
    def steps_per_second(self) -> float:
        return self.steps / max(self.stepping, 1e-9)

    @property
    def climb_seconds(self) -> float:
        return _CLIMB_SHARE * self._limit

    @property
    def is_hurried(self) -> bool:
        """Whether half of the warm-up's time has gone."""
        return self.working > self._limit * _WARMUP_SHARE / 2

    @property
    def must_end_warmup(self) -> bool:
        short = self.seconds_left < self._limit * _LEAST_SAMPLING_SHARE
        return short and (self.steps >= _TIMED_STEPS or self.stepping > self.climb_seconds)

    @property
    def is_binding(self) -> bool:
        """Whether the next two can be worked out."""
        return self._limit < math.inf and self.steps > 0

    @property
    def warmup_steps(self) -> float:
        """What each chain has for the windows that remain."""
        usable = self.seconds_left + self.working
        return self.steps_per_second * max(usable * _WARMUP_SHARE - self.working, 0.0)

    @property
    def draw_steps(self) -> int:
        """A power of two, so that the clock's noise seldom changes the draws of a seed."""
        steps = self.steps_per_second * (self.seconds_left + self.working)
        affordable = max(steps / _DRAWS_IN_BUDGET, min(_CHEAP_DRAW, steps / _FEWEST_DRAWS), 2)
        return int(2 ** math.floor(math.log2(affordable)))
