"""Saves a run at intervals, and resumes it."""

import glob
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import _storage
from .._errors import warn
from .ranks import Ranks

_LEAST_INTERVAL = 1.0  # seconds
_TIME_SHARE = 0.05  # the most that writing may take
Content = dict[str, Any]


class Checkpoint:
    """Without a `path`, this does nothing. Each rank has its own file, unless it `is_shared`: then
    all read one, which the first writes."""

    def __init__(self, path: _storage.File | None, ranks: Ranks, is_shared: bool = False) -> None:
        self._due, self._failing, self._writes = 0.0, False, not (is_shared and ranks.rank)
        self.path = None if path is None else Path(path)
        if self.path and ranks.rank and not is_shared:
            self.path = self.path.with_name(f"{self.path.name}.rank{ranks.rank}")
        self._exists = bool(self.path and self.path.exists())
        if self.path and is_shared:  # so that no rank finds a file which this very run has begun
            self._exists = ranks.gather(self._exists)[0]

    def resume(self, restore: Callable[[Content, str], Any]) -> Content:
        """Give the file's content, if there is one, to `restore`, and return it."""
        if self.path is None:
            return {}
        if not self._exists:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            return {}
        content = _storage.read(self.path, "checkpoint")
        restore(content, str(self.path))
        leftovers = self.path.parent.glob(f".{glob.escape(self.path.name)}.????????.partial")
        for leftover in leftovers if self._writes else ():
            os.remove(leftover)  # of a process that was killed while it wrote
        return content

    def save(self, state: Callable[[], Content], only_if_due: bool = False) -> None:
        started = time.perf_counter()
        if self.path is None or not self._writes or (only_if_due and started < self._due):
            return
        content = state()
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
