"""The exact sampler, as the loop drives it."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._dynamics.leapfrog import LEG
from .._errors import TargetError
from .._posterior.funnels import find_funnel
from .._posterior.posterior import Posterior
from .._posterior.stats import Stats
from .._regions.target import sampled_parameters
from .._tuning.warmup import most_rows
from .driver import Driver
from .monitoring import Progress
from .results import collect_stats
from .store import Store

_LEAST_DRAWS = 8  # the fewest that can be judged, for which a time budget is overrun if need be
_OVERRUN = 0.1  # of the budget: those draws are cut short to fit in this much more
_FIRST_BLOCK = 200  # draws. Blocks then double, so the checks between them come early and seldom
_COPIES = 3  # of the draws, while they are judged or saved


class ExactSampler:
    is_one_chain = False

    def __init__(self, module: nn.Module, driver: Driver) -> None:
        self._driver, self._module = driver, module
        self.ranks, self.budget, self.wanted = driver.ranks, driver.budget, _draws_that_fit(driver)
        self._beside: dict[str, Any] = {}  # what a checkpoint held of the store

    @functools.cached_property
    def _store(self) -> Store:
        return Store(self._beside, self._driver.options.store)

    @property
    def warmed_up(self) -> bool:
        return self._driver.warmed_up

    @property
    def drawn(self) -> int:
        driver = self._driver
        return self._store.count + driver.filled * (driver.warmed_up and driver.in_block)

    def advance(self, count: int) -> str:
        if not self.warmed_up:
            self._driver.warm_up_a_little()
            return ""
        try:
            self._sample_a_little(count)
        except TargetError:
            if not self._is_lost_in_a_funnel():
                raise
            return "funnel"
        return ""

    def _sample_a_little(self, count: int) -> None:
        stored, process = self._store.count, self._driver.process
        rows = min(count - stored, max(stored, _FIRST_BLOCK), most_rows(process))
        if self._driver.sample_a_little(rows):
            self._store.add(process.chains.draws, process.chains.draw_densities)

    def _is_lost_in_a_funnel(self) -> bool:
        """To a chain deep in the neck, a scale's wall at zero looks singular, though it is not."""
        chains, layout = self._driver.process.chains, self._driver.target.layout
        if not (self.drawn and chains.fault.any()):
            return False
        return bool(find_funnel(layout.values(self._first(self.drawn)[0])))

    def hurry(self, received: list[Any]) -> None:
        driver = self._driver
        steps = driver.budget.steps_per_second * _OVERRUN * (driver.options.max_seconds or 0)
        least = min(_LEAST_DRAWS, self.wanted)
        if driver.budget.steps and driver.process.leaps:  # a draw takes a leg at the very least
            least = min(least, max(round(steps / LEG), 1))
        if self.drawn >= least:
            return
        with driver.hurrying(max(round(steps / least), 1)):
            while self.drawn < least and not received:
                self._sample_a_little(least)

    def progress(self, draws: int) -> Progress:
        return self._driver.progress(self.drawn, draws)

    def state(self) -> dict[str, Any]:
        return self._driver.checkpoint(self._store.state())

    def restore(self, content: dict[str, Any], source: str) -> None:
        self._beside = self._driver.resume(content, source)

    def _first(self, count: int) -> tuple[Tensor, Tensor]:
        chains = self._driver.process.chains
        return self._store.first(count, chains.draws, chains.draw_densities)

    def posterior(self, count: int, stopped: str) -> Posterior:
        driver = self._driver
        draws, densities = self._first(count)
        stats = collect_stats(driver, densities, stopped)
        if driver.ranks.size > 1:
            parts = driver.ranks.gather((draws, stats))
            count = min(part.shape[1] for part, _ in parts)
            draws = torch.cat([part[:, :count] for part, _ in parts])
            stats = Stats.join([part for _, part in parts], count)
        values = driver.target.layout.values(draws)
        return Posterior(values, stats, self._module, sampled_parameters(self._module))


def memory() -> float:
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource  # noqa: PLC0415

        allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
        limits += [allowed] * (allowed > 0)
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def _draws_that_fit(driver: Driver) -> int:
    options, position = driver.options, driver.target.position
    each = options.chains * (len(position) + 1) * position.element_size()
    fitting = math.inf if options.store else memory() / (_COPIES * each)
    ends_itself = options.max_seconds or options.target_ess
    if options.draws > fitting and (not ends_itself or fitting < _LEAST_DRAWS):
        raise TargetError(
            f"{options.draws:,} draws of {options.chains} chains would take "
            f"{options.draws * each / 1e9:,.1f} GB, more than fits in memory. Ask for at most "
            f"{int(fitting):,} draws, or give store= a folder for them."
        )
    return int(min(options.draws, fitting))
