"""Runs a user's module in another precision, and leaves it exactly as it was."""

import contextlib
import copy
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from .internals import allow_cudnn_tf32, enable_libraries, tree_map_only


def convert(tensor: Tensor, dtype: torch.dtype | None, device: torch.device | None) -> Tensor:
    """A copy of `tensor` on `device`, in `dtype` if it holds real numbers."""
    kind = dtype if dtype and tensor.is_floating_point() else tensor.dtype
    layout = torch.contiguous_format if tensor.layout == torch.strided else torch.preserve_format
    source = tensor.cpu() if tensor.is_mps else tensor  # MPS cannot even convert to float64
    return source.detach().to(device or tensor.device, kind, copy=True, memory_format=layout)


def convert_arguments(args: Any, dtype: torch.dtype, device: torch.device | None) -> Any:
    """An argument that requires a gradient still does, since `forward` may differentiate by it."""
    return tree_map_only(
        Tensor, lambda t: convert(t, dtype, device).requires_grad_(t.requires_grad), args
    )


def arrays_as_tensors(args: Any) -> Any:
    return tree_map_only(np.ndarray, lambda array: torch.tensor(array.copy()), args)


@contextlib.contextmanager
def borrowed(
    module: nn.Module, dtype: torch.dtype | None = None, device: torch.device | None = None
) -> Iterator[None]:
    """Swap the module's tensors for copies, perhaps in another precision or on another device, and
    afterwards undo all that was done to it."""
    parts = list(module.modules())
    attributes = [dict(vars(part)) for part in parts]
    containers = [
        (item, copy.copy(item))
        for held in attributes
        for item in held.values()
        if isinstance(item, dict | list)
    ]
    plain = [t for held in attributes for t in held.values() if isinstance(t, Tensor) and t.is_leaf]
    tensors = {id(t): t for t in (*module.parameters(), *module.buffers(), *plain)}.values()
    originals = [(tensor, tensor.data, tensor.grad) for tensor in tensors]
    try:
        for tensor, data, _ in originals:
            tensor.grad = None
            tensor.data = convert(data, dtype, device)
        yield
    finally:
        for tensor, data, gradient in originals:
            tensor.data = data
            tensor.grad = gradient
        for part, held in zip(parts, attributes, strict=True):
            vars(part).clear()
            vars(part).update(held)
        for item, before in containers:
            item.clear()
            item.update(before) if isinstance(item, dict) else item.extend(before)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast, and TF32 or bfloat16 in float32 products and convolutions."""
    with contextlib.ExitStack() as stack, torch.autocast(device.type, enabled=False):
        by_kernel = hasattr(torch.backends.mkldnn, "matmul")  # since torch 2.9
        (_raise_each_precision if by_kernel else _raise_the_precision)(device, stack)
        yield


def _raise_each_precision(device: torch.device, undo: contextlib.ExitStack) -> None:
    backends: Any = torch.backends
    kernels = [backends.mkldnn.matmul, backends.mkldnn.conv]
    if device.type == "cuda":
        kernels = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
    reduced = [kind for kind in kernels if kind.fp32_precision not in ("none", "ieee")]
    for kind in reduced:
        undo.callback(setattr, kind, "fp32_precision", kind.fp32_precision)
    # torch raises on reading an older flag that is at odds with the newer, so both are set.
    if backends.cudnn.conv in reduced:
        with contextlib.suppress(RuntimeError):  # the user has set them at odds
            undo.callback(allow_cudnn_tf32, backends.cudnn.allow_tf32)
            allow_cudnn_tf32(False)
    for kind in reduced:
        kind.fp32_precision = "ieee"


def _raise_the_precision(device: torch.device, undo: contextlib.ExitStack) -> None:
    undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")
    if device.type == "cuda":
        undo.callback(allow_cudnn_tf32, torch.backends.cudnn.allow_tf32)
        allow_cudnn_tf32(False)


def uncompiled() -> Any:
    """Suspend `torch.compile`, if it is in use: merely importing it takes seconds."""
    in_use = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if in_use else contextlib.nullcontext()


@contextlib.contextmanager
def plain_kernels() -> Iterator[None]:
    """Switch off the fused kernels, which hide activations and lack second derivatives."""
    backends: Any = torch.backends
    before = backends.mkldnn.enabled, backends.cudnn.enabled, backends.mha.get_fastpath_enabled()
    try:
        enable_libraries(mkldnn=False, cudnn=False)
        backends.mha.set_fastpath_enabled(False)
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            full_precision(torch.device("cpu")),
            sdpa_kernel(SDPBackend.MATH),
            uncompiled(),
        ):
            yield
    finally:
        enable_libraries(*before[:2])
        backends.mha.set_fastpath_enabled(before[2])
