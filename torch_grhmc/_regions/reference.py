"""The user's module, called as plain torch, against which its trace is checked."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import raise_if_out_of_memory
from .._graph.borrow import borrowed, convert, convert_arguments, plain_kernels
from .._graph.capture import Widening
from .._graph.devices import OnDevice, users_default
from .coordinates import Layout

Result = tuple[Tensor, Tensor | None]  # a log density and its gradient, in float64


class Reference:
    """It is called at `home`, where `args` lie in float64. A call leaves the module as it was."""

    def __init__(
        self,
        module: nn.Module,
        parameters: dict[str, nn.Parameter],
        args: tuple[Any, ...],
        layout: Layout,
        home: torch.device,
    ) -> None:
        self.home = home
        self.module, self.parameters, self.args, self.layout = module, parameters, args, layout
        self.needs_autograd = False  # `forward` takes derivatives itself
        self.widens = True
        self._mixes_devices = True  # until a call has shown that it does not, which saves time

    def own_values(self) -> dict[str, Tensor]:
        return {n: convert(p, torch.float64, self.home) for n, p in self.parameters.items()}

    @contextlib.contextmanager
    def holding(self, values: Mapping[str, Tensor]) -> Iterator[tuple[Any, ...]]:
        """Within this block the module holds `values`. Gives arguments that it may change."""
        with plain_kernels(), borrowed(self.module, torch.float64, self.home):
            for name, parameter in self.parameters.items():
                parameter.data.copy_(values[name])
            args, rule = convert_arguments(self.args, torch.float64, self.home), OnDevice(self.home)
            with (
                users_default(self.home),
                rule if self._mixes_devices else contextlib.nullcontext(),
            ):
                yield args
            self._mixes_devices = rule.has_moved

    def evaluate(self, point: Tensor, gradient: bool, widens: bool) -> Result:
        """At free coordinates, with their Jacobian. `widens` brings what `forward` makes in float32
        to float64, which takes time at each operation."""
        with torch.inference_mode(False), torch.set_grad_enabled(gradient):
            free = point.detach().clone().requires_grad_(gradient)
            values = self.layout.values(free)
            jacobian = self.layout.log_jacobian(self.layout.split(free)) + 0 * free[0]
            widening = Widening(torch.float64) if widens else contextlib.nullcontext()
            autograd = gradient or self.needs_autograd
            with self.holding(values) as args, widening, torch.set_grad_enabled(autograd):
                value = self.module(*args).reshape(())
                total = value.detach().to(free) + jacobian.detach()
                if not gradient:
                    return total, None
                leaves = list(self.parameters.values())
                slopes = torch.autograd.grad(value, leaves, materialize_grads=True)
            if not self.layout.constraints:
                return total, torch.cat([slope.to_dense().reshape(-1) for slope in slopes]).to(free)
            pairs = zip(values.values(), slopes, strict=True)
            linear = jacobian + sum((value * slope.to(free)).sum() for value, slope in pairs)
            return total, torch.autograd.grad(linear, free)[0]

    def __call__(self, point: Tensor, gradient: bool = False, quick: bool = False) -> Result:
        """NaN where the module raises, as a distribution does outside its support. The gradient
        is None if it is not asked for, or autograd cannot give it. A `quick` call never widens."""
        for wanted in dict.fromkeys((gradient, False)):
            try:
                return self.evaluate(point, wanted, self.widens and not quick)
            except (ValueError, RuntimeError, IndexError, ArithmeticError, AssertionError) as error:
                raise_if_out_of_memory(error)
        return point.new_full((), math.nan), None


def rounding_noise(function: Callable[[Tensor], Tensor], point: Tensor, steps: int = 3) -> Tensor:
    """How far `function` moves within a few rounding errors of `point`, element by element.

    An ill-conditioned function magnifies rounding, and one at a jump or a kink has two right
    answers. Neither is a fault.
    """
    generator, at_point = torch.Generator().manual_seed(0), function(point)
    size = 16 * torch.finfo(point.dtype).eps * (point.abs() + 1e-3)
    changes = []
    for _ in range(steps):
        shift = size * torch.randn(point.shape, generator=generator, device="cpu").to(point)
        changes += [(function(point + sign * shift) - at_point).abs() for sign in (1, -1)]
    return torch.stack(changes).nan_to_num(math.inf).amax(0)
