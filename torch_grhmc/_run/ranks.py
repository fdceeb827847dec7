"""Splits the chains over the ranks of `torch.distributed`. Ranks talk only to share draws."""

import atexit
import contextlib
import datetime
import functools
import os
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import distributed

from .._errors import first_line

# Chains of a network can end hours apart. A rank that dies closes its sockets, which ends the wait.
_PATIENCE = datetime.timedelta(days=24)  # about the most that 32 bits of milliseconds hold
_SILENT_SECONDS = 30.0  # of a wait, before it is explained


@contextlib.contextmanager
def _telling_of_a_wait() -> Iterator[None]:
    message = (
        "Waiting for the other ranks of this distributed job, which share the run. If only this "
        "rank makes the call, they will never come: stop it, and pass alone=True."
    )
    timer = threading.Timer(_SILENT_SECONDS, warnings.warn, [message])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@functools.lru_cache(1)
def _patient_group(world: Any) -> Any:
    """All the ranks of `world`, over Gloo, whatever time limit the user's own group has."""
    return distributed.new_group(backend="gloo", timeout=_PATIENCE)


def _joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def launched_ranks(alone: bool | None = False) -> int:
    """The number of processes that share a run."""
    if alone:
        return 1
    if _joined():
        return distributed.get_world_size()
    return int(os.environ.get("WORLD_SIZE", "1")) if "MASTER_ADDR" in os.environ else 1


class Ranks:
    """The processes of a `torchrun` job, or this one alone. `device` is this one's own."""

    def __init__(self, device: torch.device, alone: bool = False) -> None:
        self.size = launched_ranks(alone)
        self.device = device
        if device.type == "cuda" and self.size > 1:
            if device.index is None:
                self.device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
            torch.cuda.set_device(self.device)
        if self.size > 1 and not _joined():
            with _telling_of_a_wait():
                distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(_leave)
        self.rank = distributed.get_rank() if self.size > 1 else 0

    def share(self, chains: int) -> slice:
        """The numbers of this rank's chains."""
        if chains < self.size:
            raise ValueError(f"{self.size} ranks need at least as many chains, not {chains}.")
        return slice(self.rank * chains // self.size, (self.rank + 1) * chains // self.size)

    def gather(self, item: Any) -> list[Any]:
        """Every rank's `item`, on every rank."""
        if self.size == 1:
            return [item]
        items = [None] * self.size
        try:
            with _telling_of_a_wait():
                distributed.all_gather_object(items, item, _patient_group(distributed.group.WORLD))
        except RuntimeError as error:
            raise ConnectionError(
                f"Another rank has died or cannot be reached ({first_line(error)[-120:]}). Start "
                "the job again: with a checkpoint it resumes where it stopped."
            ) from error
        return items


def _leave() -> None:
    _patient_group.cache_clear()
    if _joined():
        distributed.destroy_process_group()
