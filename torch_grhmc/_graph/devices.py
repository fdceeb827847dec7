"""Where tensors live, when the user's do not all lie on one device."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .internals import tree_map_only
from .recorder import tensors_in

_CROSSING = ("to", "copy_", "type_as", "__set__")  # these are meant to take two devices
_has_another_default = contextvars.ContextVar("has_another_default", default=False)


class OnDevice(TorchFunctionMode):
    """The one rule for constants: within this block, each follows the computation to `device`.

    So a prior, a bound or a likelihood may hold tensors that lie anywhere.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device, self.has_moved = device, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        found = {tensor.device for tensor in tensors_in(args, kwargs)}
        name = getattr(func, "__name__", "")
        # Gamma and others take a value to their constants' device, and not the other way round.
        if name == "as_tensor" and (kwargs or {}).get("device") and found == {self._device}:
            self.has_moved |= kwargs["device"] != self._device
            kwargs = kwargs | {"device": self._device}
        if len(found) > 1 and name not in _CROSSING:
            args, kwargs = tree_map_only(Tensor, lambda t: t.to(self._device), (args, kwargs))
            self.has_moved = True
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """A tensor whose device is not named lies on the CPU, whatever the user's default device is.

    Every public function runs in this block, which is also a decorator. It costs time at each
    operation, so it is entered only if needed.
    """
    with contextlib.ExitStack() as stack:
        if torch.get_default_device().type != "cpu":
            stack.callback(_has_another_default.reset, _has_another_default.set(True))
            stack.enter_context(torch.device("cpu"))
        yield


def users_default(device: torch.device) -> Any:
    """For the user's code within `on_the_host`, which may count on their default device being the
    one that it runs on."""
    return torch.device(device) if _has_another_default.get() else contextlib.nullcontext()
