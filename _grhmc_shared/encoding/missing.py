"""The notes that say what was done with missing values."""

import warnings
from typing import Any

_LISTED = 5  # rows that a note names


class GapWarning(UserWarning):
    """Says what was done with missing values, new levels or values beyond the data."""


def without_notes() -> warnings.catch_warnings:  # type: ignore[type-arg]
    """For a second reading of the same rows."""
    return warnings.catch_warnings(action="ignore", category=GapWarning)


def note(what: str, rows: Any) -> None:
    """`what` has a place `{}` for the count of `rows`, which are named after it."""
    if len(rows):
        listed = ", ".join(map(str, rows[:_LISTED])) + ", ..." * (len(rows) > _LISTED)
        counted = f"{len(rows)} row{'s' * (len(rows) > 1)}"
        warnings.warn(f"{counted.join(what.rsplit('{}', 1))} ({listed}).", GapWarning, stacklevel=4)
