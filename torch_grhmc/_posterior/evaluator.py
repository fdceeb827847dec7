"""Evaluates a module, or a function that uses it, at its draws.

Only the drawn tensors are replaced. A frozen base stays where it is, in its own precision.
"""

import contextlib
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._errors import TargetError
from .._graph.borrow import arrays_as_tensors, borrowed, convert, evaluating, swapped
from .._graph.capture import Capture, Widening
from .._graph.devices import OnDevice, users_default
from .._graph.internals import tree_flatten, tree_map, tree_map_only
from .._graph.nodes import over_rows
from .._minibatch.anatomy import is_random

_ELEMENTS_AT_ONCE = 20_000_000  # of the activations for a batch of draws: 160 MB
_WORTH_TRACING = 250  # draws: with fewer, a trace costs more than it saves
_SMALL_BUFFER = 2**16  # elements. A pass may write into one, so it gets a copy

Function = Callable[..., Any]


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    return dict(module.named_parameters()) | dict(module.named_buffers())


class Evaluator:
    """`draws` has (chains, draws, ...) for parameters and buffers, by their names in `module`.

    The `exact` sampler's are evaluated in their own precision, as they were sampled.
    """

    def __init__(self, module: nn.Module, draws: Mapping[str, Tensor], exact: bool) -> None:
        self.module, self._draws, self._exact = module, dict(draws), exact
        own = tensors_of(module)
        self.tensors = {name: own[name] for name in draws}
        self._parameters = [name for name, _ in module.named_parameters() if name in draws]
        first = self._draws[self._parameters[0]]
        self.leading, self._device = first.shape[:2], self.parameters[0].device
        self._dtype = torch.float32 if self._device.type == "mps" else first.dtype

    @property
    def parameters(self) -> list[Tensor]:
        """Those that are drawn."""
        return [self.tensors[name] for name in self._parameters]

    def put(self, number: int) -> None:
        """That draw, counted through all the chains, into a module that is `lent` or `ready`."""
        at = divmod(number, self.leading[1])
        for name, tensor in self.tensors.items():
            tensor.data.copy_(self._draws[name][at])

    @contextlib.contextmanager
    def lent(self) -> Iterator[None]:
        """The drawn tensors are copies, and the module predicts without training's noise."""
        with swapped(self.tensors.values()), self._not_training():
            yield

    @contextlib.contextmanager
    def _not_training(self) -> Iterator[None]:
        """A BatchNorm with drawn statistics would otherwise use the new rows' own."""
        layers = [
            layer
            for name, layer in self.module.named_modules()
            if layer.training
            and (is_random(layer) or f"{name}.running_mean".lstrip(".") in self._draws)
        ]
        for layer in layers:
            layer.training = False
        try:
            yield
        finally:
            for layer in layers:
                layer.training = True

    @contextlib.contextmanager
    def ready(self, copies_all: bool = False) -> Iterator[None]:
        """As `lent`, for this thread alone, and afterwards all that a pass did is undone."""
        drawn = set(map(id, self.tensors.values()))

        def is_copied(tensor: Tensor) -> bool:
            is_small = not isinstance(tensor, nn.Parameter) and tensor.numel() <= _SMALL_BUFFER
            return copies_all or is_small or id(tensor) in drawn

        dtype, device = (self._dtype, self._device) if self._exact else (None, None)
        with (
            evaluating(),
            torch.inference_mode(False),
            borrowed(self.module, dtype, device, only=is_copied),
            users_default(self._device),
            self._not_training(),
        ):
            yield

    def _converted(self, arguments: Any) -> Any:
        """Copies where the module is. Real numbers get a precision that it has."""
        own = [p for p in self.module.parameters() if p.is_floating_point()]
        dtypes = [self._dtype] if self._exact else [p.dtype for p in own]
        device = self._device if self._exact else own[0].device

        def converted(tensor: Tensor) -> Tensor:
            dtype = tensor.dtype if tensor.dtype in dtypes else dtypes[0]
            return convert(tensor, dtype, device).requires_grad_(tensor.requires_grad)

        return tree_map_only(Tensor, converted, arrays_as_tensors(arguments))

    def _is_mixed(self) -> bool:
        """Whether some of the module is not as its drawn parameters are."""
        first = self.parameters[0]
        real = (t for t in tensors_of(self.module).values() if t.is_floating_point())
        return any((t.dtype, t.device) != (first.dtype, first.device) for t in real)

    def _bound(self, function: Function, args: Any, kwargs: Any) -> Callable[[], Any]:
        """For a module that is `ready`. An exact run's constants follow its draws, as they are
        used. `forward` may differentiate, as it may have in that run."""
        args, kwargs = self._converted((args, dict(kwargs)))
        leaves = tree_flatten((args, kwargs))[0]
        differentiates = self._exact or any(getattr(v, "requires_grad", False) for v in leaves)
        follows = self._exact and self._is_mixed()

        def call() -> Any:
            with contextlib.ExitStack() as stack, torch.set_grad_enabled(differentiates):
                for mode in (OnDevice(self._device), Widening(self._dtype)) if follows else ():
                    stack.enter_context(mode)
                # A network may write into its input.
                own = tree_map_only(Tensor, lambda t: t if t.requires_grad else t.clone(), args)
                return function(*own, **kwargs)

        return call

    def results(self, function: Function, *args: Any, **kwargs: Any) -> Iterator[Any]:
        """One draw's after another, as the function gives them. The module is held for each alone,
        so this may be left unfinished."""
        for number in range(self.leading.numel()):
            with self.ready():
                self.put(number)
                result = self._bound(function, args, kwargs)()
            yield result
            del result

    def once(self, function: Function, *args: Any, **kwargs: Any) -> list[Tensor]:
        """The tensors that it gives for a module that is `ready`, as that is now."""
        leaves = tree_flatten(tree_map(self._kept, self._bound(function, args, kwargs)()))[0]
        return [leaf for leaf in leaves if leaf is not None]

    def _kept(self, value: Any) -> Tensor | None:
        """A copy on the host, in the draws' precision at the least. A cache or the like is None."""
        if not isinstance(value, Tensor | np.ndarray | np.generic | numbers.Number):
            return None
        value = torch.as_tensor(value).detach().cpu()
        wider = torch.promote_types(value.dtype, self._dtype) if value.is_floating_point() else None
        return value.to(dtype=wider, copy=True)

    def stacked(self, function: Function, *args: Any, **kwargs: Any) -> Any:
        """All the results, each (chains, draws, ...) and on the host."""
        may_insist = False
        try:
            with self.ready():
                may_insist = self._exact and self._is_mixed()
                return self._stacked(function, args, kwargs)
        except (RuntimeError, ValueError):
            if not may_insist:
                raise
        with self.ready(copies_all=True):  # as a frozen LSTM does, on the precision of its input
            return self._stacked(function, args, kwargs)

    def _stacked(self, function: Function, args: Any, kwargs: Any) -> Any:
        buffers = (self._draws[name] for name in self._draws.keys() - self._parameters)
        is_many = self.leading.numel() > _WORTH_TRACING and not self._is_mixed()
        if (self._exact or is_many) and all(values.stride(1) == 0 for values in buffers):
            # It may draw random numbers, branch on a parameter, or be unable to be batched.
            with contextlib.suppress(TargetError, RuntimeError, NotImplementedError):
                return self._joined(self._in_batches(function, *self._converted((args, kwargs))))
        return self._joined(self._one_by_one(self._bound(function, args, kwargs)))

    def _one_by_one(self, call: Callable[[], Any]) -> Iterator[Any]:
        for number in range(self.leading.numel()):
            self.put(number)
            yield tree_map(
                lambda v: None if (kept := self._kept(v)) is None else kept[None], call()
            )

    @torch.no_grad()
    def _in_batches(self, function: Function, args: Any, kwargs: Any) -> Iterator[Any]:
        self.put(0)
        parameters = self.parameters
        recorder = Capture(self.module, parameters[0].dtype)
        for parameter in parameters:
            recorder.input(parameter)
        leaves, structure = tree_flatten(recorder.trace(lambda: function(*args, **kwargs)))
        if not all(isinstance(leaf, Tensor) for leaf in leaves):
            raise NotImplementedError
        graph = recorder.finish(leaves)
        elements = sum(node.meta["shape"].numel() for node in graph.nodes if "shape" in node.meta)
        batched, count = over_rows(graph), self.leading[1]
        # Mapped draws are read a batch at a time.
        numbers = torch.arange(self.leading.numel(), device="cpu")
        for rows in numbers.split(max(1, _ELEMENTS_AT_ONCE // elements)):
            draws = (self._draws[name][rows // count, rows % count] for name in self._parameters)
            results = batched(*(part.to(parameters[0]) for part in draws))
            yield structure.unflatten([self._kept(leaf) for leaf in results])

    def _joined(self, parts: Iterable[Any]) -> Any:
        """Each part is written to its place as it comes, so no result is held twice."""
        wholes: list[Any] = []
        first = 0
        for part in parts:
            leaves, structure = tree_flatten(part)
            shapes = [None if v is None else (self.leading.numel(), *v.shape[1:]) for v in leaves]
            wholes = wholes or [s and v.new_empty(s) for v, s in zip(leaves, shapes, strict=True)]
            if shapes != [None if whole is None else whole.shape for whole in wholes]:
                raise ValueError(
                    "The results of two draws differ in shape, so they cannot be stacked. Collect "
                    "them in a loop over posterior.each_draw(model)."
                )
            if not any(shapes):
                raise TypeError(
                    "The function returned no tensor or number to stack. Collect text or other "
                    "objects in a loop over posterior.each_draw(model)."
                )
            count = max(len(leaf) for leaf in leaves if leaf is not None)
            for whole, leaf in zip(wholes, leaves, strict=True):
                if leaf is not None:
                    whole[first : first + count] = leaf
            first += count
        return structure.unflatten(
            [w if w is None else w.unflatten(0, self.leading) for w in wholes]
        )

    def differentiable(self, arguments: Callable[[Tensor], tuple[Any, ...]]) -> Tensor:
        """The module's output at all the draws, on the host, with its gradient by its inputs.
        `arguments` gives those in the precision and on the device of a tensor."""
        weight = self.parameters[0]

        def in_precision(like: Tensor) -> Tensor:
            def cast(value: Tensor) -> Tensor:
                return value.detach().to(like if value.is_floating_point() else like.device)

            fixed = {name: value.detach() for name, value in tensors_of(self.module).items()}
            fixed = fixed if like.dtype == weight.dtype else tree_map(cast, fixed)
            draws = {name: cast(values.flatten(0, 1)) for name, values in self._draws.items()}

            def at(draw: Mapping[str, Tensor]) -> Tensor:
                return torch.func.functional_call(self.module, fixed | dict(draw), arguments(like))  # type: ignore[no-any-return]

            try:
                return torch.vmap(at)(draws)  # type: ignore[no-any-return]
            except RuntimeError:  # some operation cannot be batched
                numbers = range(self.leading.numel())
                return torch.stack([at({n: v[k] for n, v in draws.items()}) for k in numbers])

        with evaluating():
            if self._exact or all(p.requires_grad for p in self.module.parameters()):
                # `forward` or the device may insist on the module's own precision.
                with contextlib.suppress(RuntimeError, TypeError):
                    return in_precision(weight.new_empty(0, dtype=torch.float64)).cpu()
            return in_precision(weight.new_empty(0)).cpu()
