"""Every private torch interface that the package uses."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch._decomp import decomposition_table
from torch._ops import OpOverload
from torch.utils import _python_dispatch
from torch.utils._pytree import (  # noqa: F401 (the package takes them from here)
    keystr,
    tree_flatten,
    tree_flatten_with_path,
    tree_map,
    tree_map_only,
)

suspended = _python_dispatch._disable_current_modes


class DispatchMode(_python_dispatch.TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Skipping would import torch._dynamo, which takes seconds.
        return False


def copy_each(targets: list[torch.Tensor], sources: list[torch.Tensor]) -> None:
    """In one kernel, on a GPU."""
    if targets:
        torch._foreach_copy_(targets, sources)


def zero_each(tensors: list[torch.Tensor]) -> None:
    """In one kernel, on a GPU."""
    if tensors:
        torch._foreach_zero_(tensors)


def norm_of_each(tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    """In one kernel, on a GPU."""
    return list(torch._foreach_norm(tensors))


def validates_arguments() -> bool:
    """Whether distributions do so by default."""
    return bool(torch.distributions.Distribution._validate_args)


def differentiated_in(thread: int) -> torch.Tensor | None:
    """For a hook: the number whose `backward` that thread is in, if it is in one. On a GPU, hooks
    run in another thread. Checkpointing nests such calls, and the outermost is the user's."""
    frame, found = sys._current_frames().get(thread), None
    while frame:
        if frame.f_code is torch.autograd.backward.__code__:
            found = frame.f_locals["tensors"]
        frame = frame.f_back
    roots = tree_flatten(found)[0]
    is_number = len(roots) == 1 and isinstance(roots[0], torch.Tensor) and roots[0].numel() == 1
    return roots[0] if is_number else None


def enable_libraries(mkldnn: bool, cudnn: bool) -> None:
    """The public flags refuse to be set once torch's test suite has been imported."""
    torch._C._set_mkldnn_enabled(mkldnn)
    torch._C._set_cudnn_enabled(cudnn)


def allow_cudnn_tf32(allowed: bool) -> None:
    torch._C._set_cudnn_allow_tf32(allowed)


@contextlib.contextmanager
def quiet_vmap() -> Iterator[None]:
    """Where it loops for want of a rule, it would print a request to report that to torch."""
    enable = torch._C._functorch._set_vmap_fallback_warning_enabled  # type: ignore[attr-defined]
    enable(False)
    try:
        yield
    finally:
        enable(True)


def plug_in_device() -> str:
    """The type of the device, if any, that a library has added to torch."""
    return torch._C._get_privateuse1_backend_name()


def storage_id(tensor: torch.Tensor) -> int:
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):  # within torch.func
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return int(tensor.untyped_storage()._cdata)


@functools.cache
def _overload_name(op: OpOverload) -> str:
    return op._schema.name.removeprefix("aten::")


def op_name(target: Any) -> str:
    """`add` for `aten.add.Tensor`; other libraries' operations keep their namespace."""
    if isinstance(target, OpOverload):
        return _overload_name(target)
    return str(getattr(target, "__name__", target))


@functools.cache
def written_arguments(op: OpOverload) -> list[tuple[int, str]]:
    """Position and name of each argument that `op` changes in place."""
    return [
        (place, argument.name)
        for place, argument in enumerate(op._schema.arguments)
        if argument.alias_info is not None and argument.alias_info.is_write
    ]


def decomposition(op: Any) -> Callable[..., Any] | None:
    """torch's own definition of `op` by simpler operations."""
    if op_name(op).startswith("prims::"):
        return getattr(op, "impl_aten", None)
    if torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), "CompositeImplicitAutograd"):
        return op.decompose  # type: ignore[no-any-return]
    if torch.Tag.view_copy in op.tags:
        return getattr(torch.ops.aten, op_name(op).removesuffix("_copy"))  # type: ignore[no-any-return]
    return decomposition_table.get(op)
