"""Keeps an adapter's own tensors on the CPU, whatever torch's default device is."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """Also a decorator. The block costs time at each operation, so it is entered only if needed."""
    if torch.get_default_device().type == "cpu":
        yield
    else:
        with torch.device("cpu"):
            yield
