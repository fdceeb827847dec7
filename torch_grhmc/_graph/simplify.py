"""Replays a functional graph without repeated work."""

import functools
import operator
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from .internals import OpOverload, op_name, storage_id
from .memory import layout_key
from .nodes import Rule, call, name_of
from .recorder import LARGE, Recorder, tensors_in

# Pointwise in effect, though torch does not tag them so.
_UNTAGGED = {"_to_copy", "rsub", "hardswish", "floor_divide", "_prelu_kernel"}
_NEED_EQUAL_SHAPES = {"gelu_backward"}  # its float32 kernel does not broadcast


@functools.lru_cache(1024)
def is_pointwise(target: Any) -> bool:
    return isinstance(target, OpOverload) and (
        torch.Tag.pointwise in target.tags or op_name(target) in _UNTAGGED
    )


def compact(tensor: Tensor) -> Tensor:
    """`tensor` with length one along every axis that merely repeats it."""
    for axis, stride in enumerate(tensor.stride()):
        if stride == 0 and tensor.shape[axis] > 1:
            tensor = tensor.narrow(axis, 0, 1)
    return tensor


def _signature(tree: Any) -> Hashable:
    if isinstance(tree, Tensor):
        return storage_id(tree), layout_key(tree)
    if isinstance(tree, dict):
        return _signature(sorted(tree.items()))
    if isinstance(tree, (list, tuple)):
        return tuple(map(_signature, tree))
    return repr(tree)


def simplifying(recorder: Recorder, rule: Rule = call) -> Rule:
    """`rule`, with equal operations merged, and pointwise ones done before broadcasting.

    `torch.distributions` broadcasts its arguments first, so without this a scalar scale would
    have its logarithm taken, and its sign watched, once for each row.
    """
    known: dict[Hashable, tuple[Any, Any]] = {}

    def apply(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if node.target is operator.getitem:  # a key for each of n rows would list all n
            return call(node, args, kwargs)
        recorder.origin = node.meta.get("origin")
        key = (node.target, _signature(args), _signature(kwargs) if kwargs else ())
        if key in known:
            return known[key][0]
        result = compute(node, args, kwargs)
        if all(tensor.numel() < LARGE for tensor in tensors_in(result, args)):
            known[key] = result, args  # `args` keeps the key's storages alive
        return result

    def compute(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        broadcasts = is_pointwise(node.target) and name_of(node) not in _NEED_EQUAL_SHAPES
        if not broadcasts or "shape" not in node.meta or tensors_in(kwargs):
            return rule(node, args, kwargs)
        small = tuple(compact(arg) if isinstance(arg, Tensor) else arg for arg in args)
        result = rule(node, small, kwargs)
        return result if result.shape == node.meta["shape"] else result.expand(node.meta["shape"])

    return apply
