"""Saves a run at intervals, and resumes it."""

import glob
import os
import time
from pathlib import Path
from typing import Any

from .. import _storage
from .._errors import warn
from .driver import Driver

_LEAST_INTERVAL = 1.0  # seconds
_TIME_SHARE = 0.05  # the most that writing may take

# A different value of one of these would be ignored by a resumed run, so it is refused.
_FIXED = "seed spacing refresh_rate metric tolerance energy_budget kinks".split()


class Checkpoint:
    """Without the `checkpoint` option, this does nothing. Each rank has its own file."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._due, self._failing = 0.0, False
        self.path = None if driver.options.checkpoint is None else Path(driver.options.checkpoint)
        if self.path and driver.ranks.rank:
            self.path = self.path.with_name(f"{self.path.name}.rank{driver.ranks.rank}")

    def resume(self) -> dict[str, Any]:
        """Restore the driver from the file, if there is one; returns what was saved beside it."""
        if self.path is None:
            return {}
        if not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            return {}
        content = _storage.read(self.path, "checkpoint")
        if "sampler" not in content:
            raise ValueError(
                f"{self.path} belongs to a mini-batch run. Repeat the call that made it, or use "
                "another checkpoint."
            )
        for name, value in self._options().items():
            if content["options"][name] != value and (name, value) != ("seed", None):
                raise ValueError(
                    f"{self.path} belongs to a run with {name}={content['options'][name]!r}, not "
                    f"{value!r}. Repeat the call that made it, or use another checkpoint."
                )
        self._driver.restore(content["sampler"], str(self.path))
        for leftover in self.path.parent.glob(f".{glob.escape(self.path.name)}.????????.partial"):
            os.remove(leftover)  # of a process that was killed while it wrote
        beside: dict[str, Any] = content["beside"]
        return beside

    def save(self, beside: dict[str, Any], only_if_due: bool = False) -> None:
        started = time.perf_counter()
        if self.path is None or (only_if_due and started < self._due):
            return
        options = self._options() | {"seed": self._driver.seed}
        state, notes = self._driver.state(), self._driver.options.guide.notes
        content = {"options": options, "sampler": state, "beside": beside, "notes": notes}
        try:
            _storage.write(self.path, "checkpoint", content)
            self._failing = False
        except OSError as error:
            if not self.path.exists():
                raise  # the first write, before any work could be lost
            if not self._failing:
                warn(
                    f"{self.path} could not be updated ({error.strerror}). The last checkpoint is "
                    "intact and the run goes on; free some space, and it will be saved again."
                )
            self._failing = True
        now = time.perf_counter()
        self._due = now + max(_LEAST_INTERVAL, (now - started) / _TIME_SHARE)

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self._driver.options, name) for name in _FIXED}
