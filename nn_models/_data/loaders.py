"""Reads a `Dataset` or a `DataLoader`: each row that it can give, once."""

from collections.abc import Mapping, Sized
from typing import Any

import torch
from torch import Tensor
from torch.utils import data

from torch_grhmc import TargetError

_BATCH = 1024  # rows read at once; the loader's own size only says how it was trained
_LABELS = ("labels", "label")


class _UnevenError(TargetError):
    pass


def unpack(x: Any, y: Any = None) -> tuple[Any, Any]:
    """x and y. A dict's `labels` are y, and are not passed to the network."""
    if isinstance(x, data.Dataset | data.DataLoader):
        x, held = _read(x if isinstance(x, data.DataLoader) else data.DataLoader(x, batch_size=1))
        y = held if y is None else y
    if isinstance(x, Mapping) and (name := next((n for n in _LABELS if n in x), None)):
        return {n: value for n, value in x.items() if n != name}, x[name] if y is None else y
    return x, y


def _indices(sampler: Any) -> list[Any]:
    """The rows that `sampler` can give, whatever it shuffles, repeats or drops."""
    if type(sampler) is data.BatchSampler:
        return _indices(sampler.sampler)
    if type(sampler) is data.DistributedSampler:  # every rank samples the one posterior
        return list(range(len(sampler.dataset)))  # type: ignore[arg-type]
    if type(sampler) is data.RandomSampler:
        return list(range(len(sampler.data_source)))
    if type(sampler) is data.WeightedRandomSampler:
        return sampler.weights.nonzero().flatten().tolist()
    first, second = (_flat(sampler) for _ in range(2))
    if second and set(first) != set(second):
        raise TargetError(
            "The loader's sampler gives other rows on each pass, so it is not clear which are the "
            "training rows. Pass torch.utils.data.Subset(dataset, rows) instead."
        )
    shuffles = type(sampler) is data.SubsetRandomSampler or first != (second or first)
    return sorted(set(first)) if shuffles else first


def _flat(indices: Any) -> list[Any]:
    flat = []
    for item in indices:
        item = item.tolist() if hasattr(item, "tolist") else item
        flat += item if isinstance(item, list) else [item]
    return flat


def _read(loader: data.DataLoader[Any]) -> tuple[Any, Any]:
    dataset, batched = loader.dataset, loader.batch_sampler is not None
    with torch.random.fork_rng(devices=[]):
        if not isinstance(dataset, data.IterableDataset):
            if batched or not isinstance(loader.sampler, data.BatchSampler):
                dataset = data.Subset(dataset, _indices(loader.batch_sampler or loader.sampler))
            else:  # the dataset takes a list of rows, and makes the batch itself
                dataset = data.Subset(dataset, [_indices(loader.sampler)])  # type: ignore[list-item]
        try:
            whole = _collated(dataset, _BATCH if batched else None, loader.collate_fn)
        except _UnevenError:
            if not batched:
                raise
            # It pads each batch to its longest row, so it must have them all in one.
            rows = len(dataset) if isinstance(dataset, Sized) else len(list(dataset))
            whole = _collated(dataset, rows, loader.collate_fn)
    if not isinstance(whole, tuple):
        return whole, None
    *inputs, y = whole if len(whole) > 1 else (*whole, None)
    return inputs[0] if len(inputs) == 1 else tuple(inputs), y


def _collated(dataset: data.Dataset[Any], size: int | None, collate: Any) -> Any:
    batches = list(data.DataLoader(dataset, batch_size=size, collate_fn=collate))
    if not batches:
        raise TargetError("The dataset has no rows.")
    return _joined(batches)


def _joined(batches: list[Any], name: str = "") -> Any:
    first = batches[0]
    if isinstance(first, Mapping):
        return {key: _joined([batch[key] for batch in batches], key) for key in first}
    if isinstance(first, list | tuple) and not isinstance(first[0], str):
        return tuple(_joined(list(column)) for column in zip(*batches, strict=True))
    if not isinstance(first, Tensor):
        return [item for batch in batches for item in batch]
    if len({batch.shape[1:] for batch in batches}) > 1:
        raise _UnevenError(
            f"The batches of {name or 'the loader'} have different lengths. Pad every row to one "
            "length, as a tokenizer does with padding='max_length'."
        )
    return torch.cat(batches)
