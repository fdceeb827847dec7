"""The user's module, called as plain torch, against which its trace is checked."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._graph.borrow import borrowed, convert_arguments, plain_kernels
from .._graph.capture import Widening

Result = tuple[Tensor, Tensor | None]  # a log density and its gradient, in float64


class Reference:
    """`args` are in float64, beside the module. A call leaves the module as it was."""

    def __init__(
        self, module: nn.Module, parameters: Mapping[str, nn.Parameter], args: tuple[Any, ...]
    ) -> None:
        self.module, self.parameters, self._args = module, list(parameters.values()), args

    @contextlib.contextmanager
    def at(self, point: Tensor) -> Iterator[tuple[Any, ...]]:
        """Within this block the module holds `point`. Gives arguments that it may change."""
        home = self.parameters[0].device
        values = point.split([parameter.numel() for parameter in self.parameters])
        with plain_kernels(), borrowed(self.module, torch.float64, home):
            for parameter, value in zip(self.parameters, values, strict=True):
                parameter.data.copy_(value.view(parameter.shape))
            yield convert_arguments(self._args, torch.float64, home)

    def __call__(self, point: Tensor, gradient: bool = False) -> Result:
        """NaN where the module raises, as a distribution does outside its support. The gradient
        is None if it is not asked for, or autograd cannot give it."""
        value, slopes = torch.tensor(math.nan, dtype=torch.float64), None
        failing = contextlib.suppress(ValueError, RuntimeError, IndexError)
        widening = Widening(torch.float64)
        with self.at(point) as args, widening, torch.set_grad_enabled(gradient), failing:
            value = self.module(*args).reshape(())
            if gradient:
                parts = torch.autograd.grad(value, self.parameters, materialize_grads=True)
                slopes = torch.cat([part.reshape(-1) for part in parts]).to(point.device)
        return value.detach().to(point.device, torch.float64), slopes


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
