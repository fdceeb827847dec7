"""Lets compiled code call back into torch, for an operation that has no C++ form."""

import ctypes
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from .._graph.internals import tree_flatten, tree_map_only
from .function import Function
from .values import Array, Value, dense_strides

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_void_p))


def call_back(f: Function, node: Node, args: Any, kwargs: Any) -> Any:
    """Write a call of `node`'s operation. If it raises, its results are NaN: a rejected step."""
    operation: Any = node.target
    single = "shape" in node.meta
    wanted = {0: node} if single else {user.args[1]: user for user in node.users}
    outputs = {
        place: f.allocate(n.meta["shape"], n.meta["dtype"], dense_strides(n.meta["shape"]))
        for place, n in wanted.items()
    }
    args, kwargs = tree_map_only(Value, f.contiguous, (tuple(args), dict(kwargs)))
    inputs = [leaf for leaf in tree_flatten((args, kwargs))[0] if isinstance(leaf, Array)]
    arrays = [*inputs, *outputs.values()]

    def callback(addresses: Sequence[int]) -> None:
        memory = {
            array: _tensor_at(addresses[place], array.shape, f.constants.stored(array.dtype))
            for place, array in enumerate(arrays)
        }
        given, named = tree_map_only(Array, lambda a: memory[a].to(a.dtype), (args, kwargs))
        try:
            results = operation(*given, **named)
        except RuntimeError:
            results = None
        for place, array in outputs.items():
            if results is None:
                memory[array].fill_(math.nan if array.dtype.is_floating_point else 0)
            else:
                memory[array].copy_(results if single else results[place])

    function = _SIGNATURE(callback)
    f.constants.callbacks.append(function)
    address = f.constants.array(torch.tensor(ctypes.cast(function, ctypes.c_void_p).value))
    pointers = ", ".join(f"(void*){array.pointer}" for array in arrays)
    f.add(
        f"{{ void* at[] = {{{pointers}}}; ((void (*)(void**)){address.pointer}[0])(at); }}",
        [address, *arrays],
    )
    return outputs[0] if single else outputs


def _tensor_at(address: int, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    if 0 in shape:
        return torch.empty(shape, dtype=dtype, device="cpu")
    memory = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(address)
    return torch.frombuffer(memory, dtype=dtype).view(shape)
