"""The progress bar, and the signals that ask a run to stop."""

import contextlib
import math
import signal
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

from .ranks import Ranks
from .stopping import Goal


class Progress(NamedTuple):
    phase: str
    done: int
    total: int
    unit: str


class ProgressBar:
    """Shown in terminals and notebooks, unless `wanted` says otherwise."""

    def __init__(self, wanted: bool | None, ranks: Ranks) -> None:
        from tqdm.auto import tqdm  # noqa: PLC0415

        wanted = wanted if ranks.rank == 0 else False
        self._bar = tqdm(desc="preparing", disable=None if wanted is None else not wanted)

    def show(self, progress: Progress, goal: Goal | None = None) -> None:
        bar = self._bar
        bar.set_description(progress.phase, refresh=False)
        bar.total, bar.unit = progress.total, progress.unit
        if goal and not math.isnan(goal.ess):
            bar.set_postfix_str(f"ESS {goal.ess:.0f} of {goal.target_ess:g}", refresh=False)
        bar.update(progress.done - bar.n)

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
