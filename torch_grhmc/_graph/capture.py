"""Records a user's `forward`, and refuses what a fixed graph cannot represent."""

import functools
import linecache
import math
import os
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.fx import Graph, Node
from torch.overrides import TorchFunctionMode

from .._errors import TargetError, first_line, is_own_file, raise_if_out_of_memory
from . import catalogue
from .fused_kernels import PLAIN_FORMS
from .internals import DispatchMode, OpOverload, decomposition, op_name, written_arguments
from .nodes import Origin, same_value
from .recorder import READS, Recorder, tensors_in
from .simplify import is_pointwise
from .sparse import is_sparse, with_sparse
from .supports import supports_as_walls

aten = torch.ops.aten
_TORCH = str(Path(torch.__file__).parent) + os.sep
# torch's own versions of these import sympy, which takes half a second.
_DERIVATIVES: dict[str, Callable[..., Tensor]] = {
    "tanh_backward": lambda gradient, y: gradient * (1 - y * y),
    "sigmoid_backward": lambda gradient, y: gradient * (y * (1 - y)),
    "softplus_backward": lambda gradient, x, beta, threshold: torch.where(
        x * beta > threshold, gradient, gradient * (x * beta).sigmoid()
    ),
}


def _is_users(filename: str) -> bool:
    return not filename.startswith(_TORCH) and not is_own_file(filename)


def _origin(operation: str, module: str, file: str, line: int) -> Origin:
    return Origin(operation, module, Path(file).name, line, linecache.getline(file, line).strip())


def _left_torch(origin: Origin | None) -> TargetError:
    return TargetError(
        f"A value that depends on a sampled parameter is read into Python{origin}, by an `if`, "
        "`.item()`, `float()` or NumPy. Keep it a tensor, and write a branch as "
        "torch.where(condition, a, b); or pass trace=False."
    )


def _widened(call: Callable[..., Any], dtype: torch.dtype, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_widened(call, dtype, item) for item in value)
    if isinstance(value, torch.dtype) and value.is_floating_point:
        return dtype
    if isinstance(value, Tensor) and value.is_floating_point() and value.dtype != dtype:
        return call(aten._to_copy.default, (value,), {"dtype": dtype})
    return value


def _call_widened(
    call: Callable[..., Any], dtype: torch.dtype, op: Any, args: Any, kwargs: dict[str, Any]
) -> Any:
    """Bring float32 constants made inside `forward`, and `.float()`, to the one precision."""
    widen = functools.partial(_widened, call, dtype)
    if not op.is_view or op_name(op) == "lift_fresh":
        kept = {key for pair in written_arguments(op) for key in pair}
        args = tuple(arg if at in kept else widen(arg) for at, arg in enumerate(args))
        kwargs = {key: arg if key in kept else widen(arg) for key, arg in kwargs.items()}
    result = call(op, args, kwargs)
    is_new = isinstance(result, Tensor) and not written_arguments(op) and not op.is_view
    return widen(result) if is_new else result


class Widening(DispatchMode):
    """Runs plain torch in one precision, as `Capture` does, and records nothing."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self._dtype = dtype

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _call_widened(lambda op, a, k: op(*a, **k), self._dtype, op, args, kwargs or {})


class Capture(Recorder):
    """A recorder that works in one precision and knows the user's line of each operation."""

    def __init__(self, module: nn.Module, dtype: torch.dtype) -> None:
        super().__init__()
        self.walls: list[Tensor] = []
        self.watch_log_prob: Callable[[FrameType], None] | None = None
        self._names = {id(part): name for name, part in module.named_modules()}
        self._dtype = dtype
        self._entry: FrameType | None = None
        # `z[mask]` is held as the whole of z. These nodes are such values, with their masks.
        self._selected: dict[Node, Node] = {}

    def trace(self, function: Callable[[], Any]) -> Any:
        self._entry = sys._getframe()
        try:
            with _EscapeGuard(self), self:
                return function()
        finally:
            self._entry = None  # a frame would keep all its callers' values alive

    def locate(self, operation: str) -> Origin:
        frame: FrameType | None = sys._getframe(1)
        module, file, line = None, "", 0
        while frame is not None and frame is not self._entry and (module is None or not file):
            if not file and _is_users(frame.f_code.co_filename):
                file, line = frame.f_code.co_filename, frame.f_lineno
            if module is None and frame.f_code.co_name == "_call_impl":
                module = self._names.get(id(frame.f_locals.get("self")))
            frame = frame.f_back
        return _origin(operation, module or "", file, line)

    def _report_log_prob(self) -> None:
        frame: FrameType | None = sys._getframe(1)
        outermost = None
        while frame is not None and frame is not self._entry:
            is_method = frame.f_code.co_name == "log_prob" and frame.f_code.co_argcount > 1
            if is_method and isinstance(frame.f_locals.get("self"), Distribution):
                outermost = frame
            frame = frame.f_back
        if outermost and self.watch_log_prob:
            self.watch_log_prob(outermost)

    def dispatch(self, op: OpOverload, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = op_name(op)
        live = self.is_live(args, kwargs)
        if name == "rrelu_with_noise" and not (len(args) > 4 and args[4]):
            slope = (sum(args[2:4]) if len(args) > 3 else 1 / 8 + 1 / 3) / 2
            return self.dispatch(aten.leaky_relu.default, (args[0], slope), {})
        if torch.Tag.nondeterministic_seeded in op.tags and name not in PLAIN_FORMS:
            raise TargetError(
                f"The target draws random numbers{self.locate(name)}, so it is not one fixed "
                "density. Call .eval() on it to switch Dropout off, and pass any other noise in "
                "as data."
            )
        if live:
            self._report_log_prob()
            self.origin = self.locate(name.rstrip("_"))
            if name in READS:
                return self._read(args[0])
        if any(map(is_sparse, args)):
            if not live:
                return op(*args, **kwargs)
            with self:
                return with_sparse(op, name, args, kwargs)
        if live and name in PLAIN_FORMS:
            with self:
                return PLAIN_FORMS[name](*args, **kwargs)
        if live and "_backward" in name and (rule := _DERIVATIVES.get(name) or decomposition(op)):
            with self:  # a derivative that `forward` takes, in operations whose classes are known
                return rule(*args, **kwargs)
        if name in ("index", "index_put") or (live and self._selected):
            result = self._on_selection(op, name, args, kwargs)
            if result is not NotImplemented:
                return result
        if name in catalogue.SHAPE_CHANGING and self.is_live(args[-1]):
            raise self._changing_shape()
        return _call_widened(super().dispatch, self._dtype, op, args, kwargs)

    def _read(self, value: Tensor) -> bool:
        """Answer torch's own checks on arguments, and refuse the user's branches."""
        frame: FrameType | None = sys._getframe(1)
        while frame is not None and not _is_users(frame.f_code.co_filename):
            if frame.f_code.co_name == "gaussian_nll_loss":
                with self:
                    self.walls.append(~value)
                return False
            if frame.f_code.co_qualname == "Wishart.__init__":  # `df` gets its wall as a constraint
                return False
            frame = frame.f_back
        raise _left_torch(self.origin)

    def _changing_shape(self) -> TargetError:
        return TargetError(
            f"Elements are selected by a condition on a sampled parameter{self.origin}. "
            f"{catalogue.REFUSED['nonzero']}, or pass trace=False."
        )

    def _mask_of(self, value: Any) -> Node | None:
        return self._selected.get(self.node(value)) if self.is_live(value) else None

    def refuse_selection(self, value: Tensor) -> None:
        if self._mask_of(value):
            raise self._changing_shape()

    def _on_selection(self, op: Any, name: str, args: tuple[Any, ...], kwargs: Any) -> Any:
        """Follows `z[m] = f(z[m])` for a pointwise f, and refuses any other use of a live mask."""
        indices = tensors_in(args[1]) if name in ("index", "index_put") else []
        masks = [index for index in indices if index.dtype == torch.bool and self.is_live(index)]
        operands = tensors_in(args, kwargs)
        selections = [mask for mask in map(self._mask_of, operands) if mask]
        fills = name == "index_put" and args[2].numel() == 1 and not selections
        if fills or written_arguments(op) or not (masks or selections):
            return NotImplemented  # a write comes here again as a pure operation
        mask = self.node(masks[0]) if masks else selections[0]
        if not all(same_value(mask, other) for other in selections):
            raise self._changing_shape()
        if masks and len(args[1]) == 1 and masks[0].shape == args[0].shape:
            if name == "index_put" and self._mask_of(args[2]) and not any(args[3:]):
                chosen = masks[0], args[2], args[0]
                return _call_widened(super().dispatch, self._dtype, aten.where.self, chosen, {})
            if name == "index" and not selections:
                # A new node, which is live even if z is data.
                op, args, operands = aten.where.self, (masks[0], args[0], args[0]), []
        if not is_pointwise(op) or any(t.numel() > 1 and not self._mask_of(t) for t in operands):
            raise self._changing_shape()
        result = _call_widened(super().dispatch, self._dtype, op, args, kwargs)
        self._selected[self.node(result)] = mask
        return result


class _EscapeGuard(TorchFunctionMode):
    """Catches the ways out of torch that bypass the dispatcher."""

    _EXITS = frozenset({"numpy", "tolist", "__array__", "__dlpack__"})
    _BUILDERS = frozenset({"tensor", "as_tensor", "new_tensor"})

    def __init__(self, capture: Capture) -> None:
        super().__init__()
        self._capture = capture

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in self._EXITS and self._capture.is_live(args):
            raise _left_torch(self._capture.locate(name))
        if name == "__getitem__" and any(map(self._is_live_scalar, _as_tuple(args[1]))):
            return self._select(args[0], _as_tuple(args[1]))
        if name == "__setitem__" and any(map(self._is_live_scalar, _as_tuple(args[1]))):
            index, places = _as_tuple(args[1]), torch.arange(args[0].numel(), device=args[0].device)
            places = self._select(places.reshape(args[0].shape), index)
            value = torch.as_tensor(args[2]).to(args[0]).expand(places.shape)
            flat = args[0].flatten().index_put([places.flatten()], value.flatten())
            args[0].copy_(flat.reshape(args[0].shape))
            return None
        if name == "one_hot" and self._capture.is_live(args):
            count = args[1] if len(args) > 1 else (kwargs or {}).get("num_classes", -1)
            if count > 0:
                return (args[0][..., None] == torch.arange(count, device=args[0].device)).long()
        if name in self._BUILDERS:
            lists = [arg for arg in args if isinstance(arg, list | tuple)]
            if self._capture.is_live(lists):
                raise TargetError(
                    f"torch.tensor([...]) copies sampled values as plain numbers"
                    f"{self._capture.locate(name)}. Use torch.stack instead."
                )
        return func(*args, **(kwargs or {}))

    def _is_live_scalar(self, item: Any) -> bool:
        is_integer = isinstance(item, Tensor) and item.dtype in (torch.int32, torch.int64)
        return is_integer and item.ndim == 0 and self._capture.is_live(item)

    def _select(self, table: Tensor, index: tuple[Any, ...]) -> Tensor:
        """`table[index]`. Left to itself, torch reads a scalar index into Python."""
        shape = table[tuple(0 if self._is_live_scalar(item) else item for item in index)].shape
        widened = tuple(item.reshape(1) if self._is_live_scalar(item) else item for item in index)
        return table[widened].reshape(shape)


def _as_tuple(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)


def capture(
    module: nn.Module,
    named: Mapping[str, Tensor],
    args: tuple[Any, ...],
    constraints: dict[str, Any],
    automatic: bool,
) -> Graph:
    """The graph of `module(*args)`, as a function of the `named` parameters. See
    `supports_as_walls` for the rest."""
    parameters = list(named.values())
    recorder = Capture(module, parameters[0].dtype)
    for parameter in parameters:
        recorder.input(parameter)

    def density() -> Tensor:
        with supports_as_walls(recorder, recorder.walls, named, constraints, automatic) as watch:
            recorder.watch_log_prob = watch
            value = module(*args)
        _check_result(value)
        recorder.refuse_selection(value)
        value = value.reshape(()).to(parameters[0].dtype)
        for inside in recorder.walls:
            value = torch.where(inside, value, -math.inf)
        return value  # type: ignore[no-any-return]

    try:
        value = recorder.trace(density)
    except TargetError:
        raise
    except Exception as error:
        raise_if_out_of_memory(error)
        frames = [f for f in traceback.extract_tb(error.__traceback__) if _is_users(f.filename)]
        where = _origin("", "", frames[-1].filename, frames[-1].lineno or 0) if frames else ""
        raise TargetError(
            f"The target could not be traced{where}: {type(error).__name__}: {first_line(error)}. "
            "Check that target(*args) runs, and that it uses only torch operations; or pass "
            "trace=False."
        ) from error
    return recorder.finish(value)


def _check_result(value: Any) -> None:
    if not isinstance(value, Tensor):
        raise TargetError(
            f"forward must return the log density as a scalar tensor, not {type(value).__name__}."
        )
    if value.numel() != 1:
        raise TargetError(
            f"forward must return the log density as a scalar, but returned shape "
            f"{tuple(value.shape)}. Add the terms up with .sum()."
        )
