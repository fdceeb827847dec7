"""Counts what a loss is the mean of, in a batch and in the whole training set."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any

import torch
from torch import Tensor, distributed
from torch.utils.data import DataLoader

from .._graph.internals import tree_flatten

IGNORED = -100  # a label that torch's cross_entropy leaves out
_MOST_COUNTED = 1000  # batches. Their mean count is then known to a percent or so
CENSUS_ERROR = 0.05  # relative: two counts of the same data differ by less
Counter = Callable[[Any], float]


def rows_in(batch: Any) -> int:
    leaves = tree_flatten(dict(batch) if isinstance(batch, Mapping) else batch)[0]
    return next(len(leaf) for leaf in leaves if isinstance(leaf, Tensor) and leaf.ndim)


def labels_in(labels: Tensor, shifted: bool) -> int:
    """If `shifted`, each place predicts the next, so the first label is never used."""
    return int(((labels[..., 1:] if shifted else labels) != IGNORED).sum())


def own_copy(loader: Any) -> Any:
    """A loader with persistent workers has one iterator, which a trainer may be using already."""
    if not isinstance(loader, DataLoader):
        return loader
    other = copy.copy(loader)
    vars(other).update(_iterator=None, persistent_workers=False)
    return other


def all_ranks() -> Any:
    in_a_job = distributed.is_available() and distributed.is_initialized()
    return distributed.group.WORLD if in_a_job and distributed.get_world_size() > 1 else None


def some_batches(loader: Iterable[Any], most: int) -> Iterator[Any]:
    """The global generator, with which a loader shuffles, is left as it was."""
    with torch.random.fork_rng(devices=[]):
        yield from itertools.islice(loader, most)


@dataclasses.dataclass(frozen=True)
class Census:
    """An item is what the loss is the mean of: a row, or a token."""

    items: int  # in the training set
    in_a_step: float  # on average, over all ranks


def take_census(loader: Any, count: Counter, accumulated: int, rows: int | None) -> Census:
    """Rows that the loader drops, or repeats to fill the ranks, change only the items in a step."""
    dataset = getattr(loader, "dataset", None)
    if rows is None and not isinstance(dataset, Sized):
        raise ValueError("The training set has no length. Say how many rows it has, with rows=.")
    totals = [0.0, 0.0, 0.0]
    for batch in some_batches(loader, _MOST_COUNTED):
        totals = [totals[0] + count(batch), totals[1] + rows_in(batch), totals[2] + 1]
    everyone: list[Any] = [totals]
    if all_ranks():
        everyone = [None] * distributed.get_world_size()
        distributed.all_gather_object(everyone, totals)
    items, seen = (sum(each[at] for each in everyone) for at in range(2))
    if not items:
        raise ValueError("The training batches hold no labels. Check the dataset and its collator.")
    batches = everyone[0][2]
    steps = batches / accumulated if batches == _MOST_COUNTED else math.ceil(batches / accumulated)
    return Census(round(items / seen * (rows or len(dataset))), items / steps)  # type: ignore[arg-type]
