"""Learns about a network by running it on a few rows: its range, and its use of x and y."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from _grhmc_shared.prediction.mixture import IGNORED

from .._data.inputs import Inputs
from .network import Network

ROWS = 2  # the fewest that tell an axis of rows from a single row
# Of random weights: from where outputs are near their middle, to where they reach their bounds.
_WEIGHT_SIZES = (0.1, 1.0, 1.0, 3.0, 10.0, 30.0, 1e3, 1e3, 1e3, 1e3)


@contextlib.contextmanager
def restored(weights: Iterable[Tensor]) -> Iterator[None]:
    before = [(weight, weight.detach().clone()) for weight in weights]
    with torch.no_grad():
        try:
            yield
        finally:
            for weight, value in before:
                weight.copy_(value)


def _noise(weights: list[Any], generator: torch.Generator) -> list[Tensor]:
    return [torch.randn(weight.shape, generator=generator, device="cpu") for weight in weights]


def rows_interact(network: Network, x: Inputs) -> bool:
    """Whether the outputs for some rows change when the rows are given in two parts."""
    spread = x.take(torch.linspace(0, x.rows - 1, 2 * ROWS).long())
    halves = [spread.take(rows) for rows in (slice(ROWS), slice(ROWS, None))]
    zeros = [weight for weight in network.sampled().values() if not weight.any()]
    with restored(zeros):  # a layer that starts at zero would hide all that comes before it
        noises = _noise(zeros, torch.Generator().manual_seed(0))
        for weight, noise in zip(zeros, noises, strict=True):
            weight.copy_(_WEIGHT_SIZES[0] * noise)
        try:
            together, apart = network.run(spread), torch.cat(list(map(network.run, halves)))
            gap = (together - apart).nan_to_num(0.0, 0.0, 0.0).abs().max()
        except (RuntimeError, IndexError, ValueError):
            return True
    rounding = torch.finfo(next(network.parameters()).dtype).eps ** 0.5
    return bool(gap > rounding * together.nan_to_num(0.0, 0.0, 0.0).abs().max())


def outputs_at_random_weights(network: Network, x: Inputs) -> Tensor:
    """(trials, *shape): what the network can give, however it makes it. Some may be NaN."""
    few, _, kept = network.arguments(x, (), slice(ROWS))
    features, generator = network.front.evaluate(few), torch.Generator().manual_seed(0)
    weights, outputs = list(network.sampled().values()), []
    with restored(weights):
        for size in _WEIGHT_SIZES:
            noises = _noise(weights, generator)
            for sign in (1, -1):
                for weight, noise in zip(weights, noises, strict=True):
                    weight.copy_(sign * size * noise)
                with contextlib.suppress(RuntimeError, ValueError):  # as a factorisation may fail
                    output = network.run(few, features, kept)
                    outputs.append(torch.atleast_1d(output).cpu().double())
    return torch.cat(outputs)


def predicts_next_token(network: Network, x: Inputs, y: Tensor) -> bool:
    """Whether y repeats the tokens of x, and the network's own loss shifts such labels by a place,
    as a causal language model's does."""
    counted, parts = y != IGNORED, x.tensors
    if y.ndim != 2 or not any(p.shape == y.shape and (p == y)[counted].all() for p in parts):
        return False
    weight, rows = next(network.parameters()), counted.sum(1).argsort(descending=True)[:ROWS]
    few, labels = x.take(rows), y[rows].long().to(weight.device)
    with torch.no_grad():
        try:
            output = few.like(weight).call(network.net, labels=labels)
            logits = network.run(few).float().mT
            plain = functional.cross_entropy(logits, labels)
            shifted = functional.cross_entropy(logits[..., :-1], labels[:, 1:])
        except (TypeError, RuntimeError, ValueError, IndexError):
            return False  # it takes no labels, or has no class for each place
    losses = [leaf for leaf in tree_leaves(output) if isinstance(leaf, Tensor) and not leaf.ndim]
    return any(abs(loss - shifted) < abs(loss - plain) for loss in losses[:1])


class _Decisions(TorchFunctionMode):
    """Collects the whole numbers and truth values that are made from real data alone."""

    def __init__(self) -> None:
        super().__init__()
        self.made: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        reals = [a for a in args if isinstance(a, Tensor) and a.is_floating_point()]
        whole = isinstance(result, Tensor) and not result.is_floating_point()
        if whole and reals and not any(real.requires_grad for real in reals):
            self.made.append(result.clone())
        return result


def columns_used_as_codes(network: Network, table: Tensor) -> Tensor:
    """Which columns the network casts, looks up or compares, so that scaling would break them."""
    low, high = table.aminmax(dim=0)

    def decisions(row: Tensor) -> list[Tensor]:
        with _Decisions() as mode, torch.enable_grad():
            count = len(table) if network.rows_interact else ROWS
            network.run(Inputs(row.expand(count, *row.shape)))
        return mode.made

    base, used = decisions(low), torch.zeros(low.numel(), dtype=torch.bool)
    for column in range(len(used) if base else 0):
        changed = decisions(
            torch.where(torch.arange(len(used)).view(low.shape) == column, high, low)
        )
        used[column] = len(changed) != len(base) or not all(map(torch.equal, base, changed))
    return used.view(low.shape)
