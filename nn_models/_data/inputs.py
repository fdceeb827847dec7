"""A network's input: a tensor, or tuples and dicts of them, with the rows along each first axis."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from _grhmc_shared.encoding.arrays import as_tensor
from torch_grhmc import TargetError, adapters

_ARRAYS = (Tensor, np.ndarray, pd.DataFrame, pd.Series)


def are_several(x: Any, rows: int | None) -> bool:
    """Whether `x` holds several arguments. A list of as many items as y has `rows` holds rows."""
    if isinstance(x, Mapping):
        return True
    arrays = isinstance(x, list | tuple) and all(isinstance(v, _ARRAYS) and v.ndim for v in x)
    return arrays and len(x) not in (0, rows)


def read_several(x: Any, detach: bool = True) -> "Inputs":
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

    parts = Inputs(read(x, "x"))
    if len(set(lengths.values())) != 1:
        raise TargetError(
            f"Each part of x needs the same number of rows, but they have {lengths}. Keep what "
            "has no rows, such as a graph's edges, in the network as a buffer."
        )
    return parts


def _mapped(function: Callable[[Tensor], Any], x: Any) -> Any:
    if isinstance(x, dict):
        return {name: _mapped(function, value) for name, value in x.items()}
    if isinstance(x, tuple):
        return tuple(_mapped(function, value) for value in x)
    return function(x) if isinstance(x, Tensor) and x.ndim else x


class Inputs:
    """`value` is what the network is called with, and what is stored. `tensors` are its parts that
    have rows."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.tensors: list[Tensor] = []
        _mapped(self.tensors.append, value)
        self.single = value if isinstance(value, Tensor) else None

    @classmethod
    def joined(cls, parts: Sequence["Inputs"]) -> "Inputs":
        """Of one form, end to end."""
        columns = iter(zip(*(part.tensors for part in parts), strict=True))
        return parts[0] if len(parts) == 1 else parts[0].map(lambda _: torch.cat(next(columns)))

    def __str__(self) -> str:
        return ", ".join(f"shape {tuple(v.shape)} and type {v.dtype}" for v in self.tensors)

    @property
    def rows(self) -> int:
        return len(self.tensors[0])

    @property
    def numel(self) -> int:
        return sum(part.numel() for part in self.tensors)

    @property
    def reals(self) -> Tensor | None:
        """If it is one tensor of real numbers."""
        return self.single if self.single is not None and self.single.is_floating_point() else None

    @property
    def table(self) -> Tensor | None:
        """If those are rows and columns."""
        return self.reals if self.tensors[0].ndim == 2 else None

    @property
    def requires_grad(self) -> bool:
        return any(part.requires_grad for part in self.tensors)

    @property
    def form(self) -> str:
        """The same for inputs that could be joined."""
        return repr(_mapped(lambda part: (part.shape[1:], part.dtype), self.value))

    def map(self, function: Callable[[Tensor], Any]) -> "Inputs":
        return Inputs(_mapped(function, self.value))

    def take(self, rows: Any) -> "Inputs":
        return self.map(lambda part: part[rows])

    def like(self, weight: Tensor) -> "Inputs":
        """On the device of `weight`, and its real numbers in that precision."""
        return self.map(lambda v: v.to(weight) if v.is_floating_point() else v.to(weight.device))

    def widened(self) -> "Inputs":
        """With its real numbers in float64."""
        return self.map(lambda part: part.double() if part.is_floating_point() else part)

    def scaled(self, scaling: Any) -> "Inputs":
        return Inputs(scaling.apply(self.value))

    def equals(self, other: "Inputs") -> bool:
        pairs = zip(self.tensors, other.tensors, strict=True)
        return all(torch.equal(own, part.to(own)) for own, part in pairs)

    def conformed(self, example: "Inputs") -> "Inputs":
        """A single tensor gets real numbers and an axis of columns, if `example` has them."""
        if (x := self.single) is None or example.single is None:
            return self
        if example.reals is not None and self.reals is None:
            x = x.float() if x.itemsize <= 2 else x.double()
        return Inputs(x[:, None] if x.ndim == 1 and example.single.shape[1:] == (1,) else x)

    def call(self, net: nn.Module, **more: Any) -> Any:
        x = self.value
        if self.single is not None or self._goes_whole_to(net):
            return net(x, **more)
        return net(**x, **more) if isinstance(x, dict) else net(*x, **more)

    def _goes_whole_to(self, net: nn.Module) -> bool:
        """Whether `forward` has one argument for all the parts, as in forward(self, batch)."""
        net, x = adapters.unwrapped(net), self.value
        if isinstance(net, torch.jit.ScriptModule):
            return False
        taken = list(inspect.signature(net.forward).parameters.values())
        if len(taken) != 1 or taken[0].kind in (taken[0].VAR_POSITIONAL, taken[0].VAR_KEYWORD):
            return False
        return list(x) != [taken[0].name] if isinstance(x, dict) else len(x) > 1
