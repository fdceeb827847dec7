"""The package's exception and warning."""

import contextlib
import os
import sys
import warnings
from pathlib import Path

import torch

_PACKAGE = str(Path(__file__).parent) + os.sep


class TargetError(ValueError):
    """The target or its data cannot be sampled. The message gives the cause and the remedy."""


class SamplingWarning(UserWarning):
    """A run ended, but its draws may not describe the posterior well."""


def warn(message: str) -> None:
    """At the line of the user's that led here."""
    frame, level = sys._getframe(), 1
    wrappers = _PACKAGE, contextlib.__file__, os.path.dirname(torch.__file__) + os.sep
    while frame.f_back and frame.f_code.co_filename.startswith(wrappers):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)


def is_own_file(filename: str) -> bool:
    return filename.startswith(_PACKAGE)


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]


def raise_if_out_of_memory(error: BaseException) -> None:
    """Want of memory is no fault of the target, and must not be reported as one."""
    on_cpu = isinstance(error, RuntimeError) and "allocate memory" in str(error)
    if on_cpu or isinstance(error, MemoryError | torch.OutOfMemoryError):
        raise MemoryError(
            f"Out of memory ({first_line(error)[:160]}). Use fewer chains, or pass the rows "
            "through the model in smaller batches."
        ) from error
