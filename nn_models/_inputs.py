"""A network's input: a tensor, or a tuple or dict of them, with the rows along each first axis."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from _grhmc_shared.features import as_tensor
from torch_grhmc import TargetError

Inputs = Tensor | tuple[Any, ...] | dict[str, Any]
_ARRAYS = (Tensor, np.ndarray, pd.DataFrame, pd.Series)


def are_several(x: Any, rows: int | None) -> bool:
    """Whether `x` holds several arguments. A list of as many items as y has `rows` holds rows."""
    if isinstance(x, Mapping):
        return True
    arrays = isinstance(x, list | tuple) and all(isinstance(v, _ARRAYS) and v.ndim for v in x)
    return arrays and len(x) not in (0, rows)


def read_several(x: Any) -> Inputs:
    """Values that are not arrays, such as flags, are passed to the network as they are."""

    def read(name: Any, value: Any) -> Any:
        is_array = isinstance(value, list) or (isinstance(value, _ARRAYS) and value.ndim > 0)
        return as_tensor(value, f"x[{name!r}]") if is_array else value

    named: dict[Any, Any] = {
        n: read(n, v) for n, v in (x.items() if isinstance(x, Mapping) else enumerate(x))
    }
    lengths = {name: len(value) for name, value in named.items() if _has_rows(value)}
    if len(set(lengths.values())) != 1:
        raise TargetError(f"Each part of x needs the same number of rows, but they have {lengths}.")
    return named if isinstance(x, Mapping) else tuple(named.values())


def _has_rows(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0


def mapped(function: Callable[[Tensor], Tensor], x: Inputs) -> Any:
    def apply(value: Any) -> Any:
        return function(value) if _has_rows(value) else value

    if isinstance(x, dict):
        return {name: apply(value) for name, value in x.items()}
    return tuple(map(apply, x)) if isinstance(x, tuple) else function(x)


def tensors(x: Inputs) -> list[Tensor]:
    values = x.values() if isinstance(x, dict) else x if isinstance(x, tuple) else [x]
    return [value for value in values if _has_rows(value)]


def count(x: Inputs) -> int:
    return len(tensors(x)[0])


def take(x: Inputs, rows: Any) -> Any:
    return mapped(lambda value: value[rows], x)


def like(x: Inputs, weight: Tensor) -> Any:
    """On the device of `weight`, and its real numbers in that precision."""
    return mapped(lambda v: v.to(weight) if v.is_floating_point() else v.to(weight.device), x)


def call(net: Callable[..., Any], x: Inputs) -> Any:
    return net(**x) if isinstance(x, dict) else net(*x) if isinstance(x, tuple) else net(x)


def describe(x: Inputs) -> str:
    return ", ".join(f"shape {tuple(value.shape)} and type {value.dtype}" for value in tensors(x))
