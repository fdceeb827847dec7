"""The one loop that drives either sampler: its time, signals, progress, checkpoints and ranks."""

import contextlib
import signal
from typing import Any, Protocol

from .._errors import warn
from .._options import Options
from .._posterior.diagnostics import Convergence, convergence
from .._posterior.posterior import Posterior
from .._tuning.budget import Budget
from .checkpoint import Checkpoint
from .monitoring import Progress, ProgressBar, deferred_signals, stop_for
from .ranks import Ranks
from .stopping import Goal


class Sampler(Protocol):
    """What the loop drives. It works in short calls, so that it can be stopped between any two."""

    ranks: Ranks
    budget: Budget
    is_one_chain: bool  # held by all the ranks, which then stop together and share one checkpoint

    @property
    def wanted(self) -> int:
        """The draws at which the run ends."""

    @property
    def drawn(self) -> int: ...

    @property
    def warmed_up(self) -> bool: ...

    def advance(self, count: int) -> str:
        """Work a little towards `count` draws. Returns why it cannot go on, if it cannot."""

    def hurry(self, received: list[signal.Signals]) -> None:
        """Time is up: take the fewest draws that can be judged."""

    def progress(self, draws: int) -> Progress:
        """Towards that many."""

    def state(self) -> dict[str, Any]: ...

    def restore(self, content: dict[str, Any], source: str) -> None:
        """Refuses the state of another model, other data or the other sampler."""

    def posterior(self, count: int, stopped: str) -> Posterior:
        """The first `count` draws, of all the ranks."""


class Run:
    def __init__(self, sampler: Sampler, options: Options) -> None:
        self._sampler, self._options = sampler, options
        self._checkpoint = Checkpoint(options.checkpoint, sampler.ranks, sampler.is_one_chain)
        self._goal = Goal(options.target_ess) if options.target_ess else None
        content = self._checkpoint.resume(sampler.restore)
        if self._goal:
            self._goal.next_check = content.get("next_look") or self._goal.next_check

    def finish(self) -> Posterior:
        bar = ProgressBar(self._options.progress, self._sampler.ranks)
        with contextlib.closing(bar), deferred_signals() as received:
            posterior = self._loop(bar, received)
        if "SIG" in posterior.stats.stopped:
            resume = " The same call resumes from the checkpoint." * bool(self._options.checkpoint)
            count = posterior.stats.log_density.shape[1]
            warn(f"Interrupted: returning the first {count} draws of each chain.{resume}")
        return posterior

    def _loop(self, bar: ProgressBar, received: list[signal.Signals]) -> Posterior:
        """Every rank comes to each check of the draws, and one that has stopped stops all."""
        sampler, goal = self._sampler, self._goal
        wanted = sampler.wanted
        while True:
            count = min(max(goal.next_check, sampler.drawn), wanted) if goal else wanted
            stopped = self._draw(count, bar, received)
            if stopped or count == wanted:
                self._save()  # before any wait for another rank
            if not sampler.drawn or (stopped == "SIGTERM" and sampler.ranks.size > 1):
                raise stop_for(signal.Signals[stopped])
            posterior = sampler.posterior(min(sampler.drawn, count), stopped)
            if not goal or posterior.stats.stopped:
                return posterior
            met = sampler.ranks.gather(goal.is_met(self._convergence(posterior), count))[0]
            self._show(bar)
            if met or count == wanted:
                self._save()
                return sampler.posterior(count, "target_ess" if met else "draws")

    def _draw(self, count: int, bar: ProgressBar, received: list[signal.Signals]) -> str:
        """Go on until there are `count` draws. Returns why it stopped short, if it did."""
        sampler = self._sampler
        while sampler.drawn < count:
            self._save(only_if_due=True)
            was_warm = sampler.warmed_up
            if stopped := sampler.advance(count):
                return stopped
            if sampler.warmed_up and not was_warm:
                self._save()
            self._show(bar)
            news = [(received[0].name if received else "", sampler.budget.seconds_left <= 0)]
            news = sampler.ranks.gather(news[0]) if sampler.is_one_chain else news
            name, is_late = max(name for name, _ in news), news[0][1]
            if name:
                return name
            if is_late and sampler.warmed_up and sampler.drawn < sampler.wanted:
                sampler.hurry(received)
                return "max_seconds" if sampler.drawn else received[0].name
        return ""

    def _convergence(self, posterior: Posterior) -> Convergence:
        options = self._options
        if options.guide.ess:
            return Convergence(1.0, "", options.guide.ess(posterior), "")
        monitored = options.monitor(posterior) if options.monitor else posterior
        return convergence(monitored, posterior.stats.log_density)

    def _show(self, bar: ProgressBar) -> None:
        sampler, goal = self._sampler, self._goal
        # With a goal the end is a guess, from the ESS so far.
        expected = (
            max(goal.expected_draws, goal.next_check, sampler.drawn) if goal else sampler.wanted
        )
        bar.show(sampler.progress(min(expected, sampler.wanted)), goal)

    def _save(self, only_if_due: bool = False) -> None:
        goal, notes = self._goal, self._options.guide.notes
        own = {"next_look": goal.next_check if goal else None, "notes": notes}
        self._checkpoint.save(lambda: self._sampler.state() | own, only_if_due)
