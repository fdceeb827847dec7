"""A network's input: a tensor, or tuples and dicts of them, with the rows along each first axis."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from _grhmc_shared.encoding.arrays import as_tensor
from torch_grhmc import TargetError, adapters

Inputs = Tensor | tuple[Any, ...] | dict[str, Any]
_ARRAYS = (Tensor, np.ndarray, pd.DataFrame, pd.Series)


def are_several(x: Any, rows: int | None) -> bool:
    """Whether `x` holds several arguments. A list of as many items as y has `rows` holds rows."""
    if isinstance(x, Mapping):
        return True
    arrays = isinstance(x, list | tuple) and all(isinstance(v, _ARRAYS) and v.ndim for v in x)
    return arrays and len(x) not in (0, rows)


def read_several(x: Any, detach: bool = True) -> Inputs:
    """Values that are not arrays, such as flags, are passed to the network as they are."""
    lengths: dict[str, int] = {}

    def read(value: Any, name: str) -> Any:
        if isinstance(value, Mapping):
            return {key: read(part, f"{name}[{key!r}]") for key, part in value.items()}
        if isinstance(value, tuple) or value is x:
            return tuple(read(part, f"{name}[{at}]") for at, part in enumerate(value))
        if isinstance(value, list) or (isinstance(value, _ARRAYS) and value.ndim > 0):
            lengths[name] = len(value := as_tensor(value, name, widen=False, detach=detach))
        return value

    parts: Inputs = read(x, "x")
    if len(set(lengths.values())) != 1:
        raise TargetError(
            f"Each part of x needs the same number of rows, but they have {lengths}. Keep what "
            "has no rows, such as a graph's edges, in the network as a buffer."
        )
    return parts


def mapped(function: Callable[[Tensor], Any], x: Any) -> Any:
    if isinstance(x, dict):
        return {name: mapped(function, value) for name, value in x.items()}
    if isinstance(x, tuple):
        return tuple(mapped(function, value) for value in x)
    return function(x) if isinstance(x, Tensor) and x.ndim else x


def tensors(x: Inputs) -> list[Tensor]:
    found: list[Tensor] = []
    mapped(found.append, x)
    return found


def count(x: Inputs) -> int:
    return len(tensors(x)[0])


def take(x: Inputs, rows: Any) -> Any:
    return mapped(lambda value: value[rows], x)


def like(x: Inputs, weight: Tensor) -> Any:
    """On the device of `weight`, and its real numbers in that precision."""
    return mapped(lambda v: v.to(weight) if v.is_floating_point() else v.to(weight.device), x)


def widened(x: Any) -> Any:
    """With its real numbers in float64."""
    return mapped(lambda value: value.double() if value.is_floating_point() else value, x)


def call(net: nn.Module, x: Inputs, **more: Any) -> Any:
    if isinstance(x, Tensor) or _takes_whole(net, x):
        return net(x, **more)
    return net(**x, **more) if isinstance(x, dict) else net(*x, **more)


def _takes_whole(net: nn.Module, x: Inputs) -> bool:
    """Whether `forward` has one argument for all the parts, as in forward(self, batch)."""
    net = adapters.unwrapped(net)
    if isinstance(net, torch.jit.ScriptModule):
        return False
    taken = list(inspect.signature(net.forward).parameters.values())
    if len(taken) != 1 or taken[0].kind in (taken[0].VAR_POSITIONAL, taken[0].VAR_KEYWORD):
        return False
    return list(x) != [taken[0].name] if isinstance(x, dict) else len(x) > 1


def describe(x: Inputs) -> str:
    return ", ".join(f"shape {tuple(value.shape)} and type {value.dtype}" for value in tensors(x))
