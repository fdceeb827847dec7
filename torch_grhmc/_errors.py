"""The package's exception and warning."""

import os
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent) + os.sep


class TargetError(ValueError):
    """The target or its data cannot be sampled. The message gives the cause and the remedy."""


class SamplingWarning(UserWarning):
    """A run ended, but its draws may not describe the posterior well."""


def warn(message: str) -> None:
    warnings.warn(message, SamplingWarning, stacklevel=3)


def is_own_file(filename: str) -> bool:
    return filename.startswith(_PACKAGE)


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
