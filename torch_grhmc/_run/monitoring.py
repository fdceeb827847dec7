"""The progress bar, and the signals that ask a run to stop."""

import contextlib
import math
import signal
import threading
from collections.abc import Iterator
from typing import Any

from .driver import Driver
from .stopping import Goal


class ProgressBar:
    """Shown in terminals and notebooks, unless `progress` says otherwise."""

    def __init__(self, driver: Driver, draws: int, goal: Goal | None = None) -> None:
        from tqdm.auto import tqdm  # noqa: PLC0415

        self._driver, self._draws, self._goal = driver, draws, goal
        wanted = driver.options.progress if driver.ranks.rank == 0 else False
        self._bar = tqdm(
            total=driver.options.warmup + (min(goal.next_look, draws) if goal else draws),
            desc="compiling",
            unit="draw",
            disable=None if wanted is None else not wanted,
        )

    def show(self, drawn: int) -> None:
        driver = self._driver
        self._bar.set_description("sampling" if driver.warmed_up else "warm-up", refresh=False)
        done = round(driver.warmup.fraction_done * driver.options.warmup) + drawn
        if (goal := self._goal) and not math.isnan(goal.ess):
            # The end is a guess, from the ESS so far.
            needed = max(goal.expected_draws, drawn)
            self._bar.total = driver.options.warmup + min(needed, self._draws)
            self._bar.set_postfix_str(f"ESS {goal.ess:.0f} of {goal.target_ess:g}", refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        self._bar.close()


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[signal.Signals]]:
    """Collect Ctrl-C and SIGTERM in a list, so that a run stops between calls. Two stop it now."""
    received: list[signal.Signals] = []

    def note(number: int, frame: Any) -> None:
        if signal.SIGINT in received and number == signal.SIGINT:
            raise KeyboardInterrupt
        received.append(signal.Signals(number))

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) is not None:
                    stack.callback(signal.signal, number, signal.signal(number, note))
        yield received


def stop_for(received: signal.Signals) -> BaseException:
    """What a signal does when there are no draws to return."""
    return KeyboardInterrupt() if received == signal.SIGINT else SystemExit(128 + received)
