"""Runs a user's module in another precision, and leaves it exactly as it was."""

import contextlib
import contextvars
import copy
import operator
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from .._errors import warn
from .internals import allow_cudnn_tf32, enable_libraries, tree_map_only, validates_arguments

# A draw is put into the module itself, and modules may share their parts, so one lock serves all.
MODULES_LOCK = threading.RLock()
_is_evaluating = contextvars.ContextVar("is_evaluating", default=False)


@contextlib.contextmanager
def evaluating() -> Iterator[None]:
    """For predictions, beside which other threads may work. In it no global setting is changed."""
    with MODULES_LOCK, contextlib.ExitStack() as stack:
        stack.callback(_is_evaluating.reset, _is_evaluating.set(True))
        yield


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
def swapped(
    tensors: Iterable[Tensor], dtype: torch.dtype | None = None, device: torch.device | None = None
) -> Iterator[None]:
    """Each holds a copy of its values, perhaps in another precision or on another device."""
    originals = [(t, t.data, t.grad) for t in {id(t): t for t in tensors}.values()]
    try:
        with torch.inference_mode(False):
            for tensor, data, _ in originals:
                tensor.grad = None
                tensor.data = convert(data, dtype, device)
        yield
    finally:
        for tensor, data, gradient in originals:
            tensor.data = data
            tensor.grad = gradient


@contextlib.contextmanager
def borrowed(
    module: nn.Module,
    dtype: torch.dtype | None = None,
    device: torch.device | None = None,
    only: Callable[[Tensor], bool] | None = None,
) -> Iterator[None]:
    """The module's tensors, or `only` some, are `swapped`. Afterwards all that was done to it is
    undone."""
    parts = list(module.modules())
    attributes = [dict(vars(part)) for part in parts]
    containers = [
        (item, copy.copy(item))
        for held in attributes
        for item in held.values()
        if isinstance(item, dict | list)
    ]
    plain = [t for held in attributes for t in held.values() if isinstance(t, Tensor) and t.is_leaf]
    tensors = [t for t in (*module.parameters(), *module.buffers(), *plain) if not only or only(t)]
    try:
        with swapped(tensors, dtype, device):
            yield
    finally:
        for part, held in zip(parts, attributes, strict=True):
            _restore(vars(part), held)
        for item, before in containers:
            _restore(item, before)


def _restore(container: Any, before: Any) -> None:
    """One that has not changed is not touched, since another thread may be reading it."""
    now, then = ([*c, *c.values()] if isinstance(c, dict) else c for c in (container, before))
    if len(now) != len(then) or not all(map(operator.is_, now, then)):
        container.clear()
        container.update(before) if isinstance(container, dict) else container.extend(before)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast, and TF32 or bfloat16 in float32 products and convolutions."""
    with contextlib.ExitStack() as stack, torch.autocast(device.type, enabled=False):
        by_kernel = hasattr(torch.backends.mkldnn, "matmul")  # since torch 2.9
        if not _is_evaluating.get():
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
    in_use = "torch._dynamo" in sys.modules and not _is_evaluating.get()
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


@contextlib.contextmanager
def without_validation() -> Iterator[None]:
    """A distribution's checks branch on values, which can be neither traced nor exported."""
    with MODULES_LOCK, contextlib.ExitStack() as stack:
        stack.callback(Distribution.set_default_validate_args, validates_arguments())
        Distribution.set_default_validate_args(False)
        yield


class WithoutDetach(TorchFunctionMode):
    """`detach` hides part of a density's gradient, as in DoRA. A chain needs all of it."""

    def __init__(self) -> None:
        super().__init__()
        self.has_acted = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_data = getattr(func, "__self__", None) is Tensor.data and func.__name__ == "__get__"
        is_detach = func in (Tensor.detach, torch.detach) or is_data
        if is_detach and args and args[0].requires_grad and torch.is_grad_enabled():
            self.has_acted = True
            return args[0].clone()
        return func(*args, **(kwargs or {}))

    @classmethod
    def if_needed(cls, run: Callable[[], Any]) -> Callable[[], Any]:
        """What makes the context for passes like `run`, which has been seen to work without it."""
        try:
            with cls() as mode, torch.enable_grad():
                run()
        except RuntimeError:
            if not mode.has_acted:
                raise
            warn(
                "The model detaches a value that depends on a sampled weight, and then takes it "
                "out of torch. If its output depends on that value, the gradient and so the "
                "posterior are wrong. Keep the value a tensor."
            )
            return contextlib.nullcontext
        return cls if mode.has_acted else contextlib.nullcontext
