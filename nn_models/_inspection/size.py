"""Measures a network on a few rows: its cost, its last layer, and whether its rows interact."""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_grhmc import TargetError, adapters

from .._data.inputs import Inputs
from .network import Network, own_parameters
from .probe import ROWS, rows_interact
from .watching import IndexGuard

_GATES = 12  # a recurrent layer's activations, for each one that it gives out
_MOST_COPIED = 200_000_000  # weights, to the CPU for a trial
_MOST_TRIED_WHOLE = 20_000_000  # numbers of x: a large graph, but only a hundred photographs


class Size(NamedTuple):
    """Of the network, for one row. What no sampled weight reaches counts only as `frozen`."""

    shape: tuple[int, ...]  # of the output
    activations: float
    products: float
    frozen: float  # products
    last_layer: nn.Module  # the last to use parameters of its own
    last_shape: tuple[int, ...]  # of its output


class _Tally(TorchFunctionMode):
    """Follows one pass: the layers through `after_layer`, and the use of weights as a mode."""

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.totals = {"activations": 0.0, "products": 0.0, "frozen": 0.0}
        self.last_layer = net
        self.last_shape: tuple[int, ...] = ()
        self._last_matrix: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for argument in args if isinstance(result, Tensor) else ():
            if isinstance(argument, nn.Parameter) and argument.ndim > 1:
                self._last_matrix = argument
        return result

    def after_layer(self, layer: nn.Module, _: Any, output: Any) -> None:
        output = output[0] if isinstance(output, tuple) else output
        if not isinstance(output, Tensor):
            return
        scripted = isinstance(layer, torch.jit.ScriptModule)
        own = list(layer.parameters()) if scripted else own_parameters(layer)
        products = output.numel() * sum(p.shape[1:].numel() for p in own if p.ndim > 1)
        self.totals["products" if output.requires_grad else "frozen"] += products
        if output.requires_grad:
            each = _GATES if isinstance(layer, nn.RNNBase) else 1
            self.totals["activations"] += each * output.numel()
        # A module that holds layers ends after them, though it may have used its own weights first.
        holds = bool(self.last_shape) and any(part is self.last_layer for part in layer.modules())
        if own and (not holds or any(p is self._last_matrix for p in own)):
            self.last_layer, self.last_shape = layer, tuple(output.shape[1:]) or (1,)


def measure(network: Network, x: Inputs, batch: Inputs) -> Size:
    """Also sets `network.rows_interact`. `batch` is one that the user would give the network."""
    may_try_whole = batch.numel <= _MOST_TRIED_WHOLE
    on_cpu = next(network.parameters()).is_cpu
    with contextlib.nullcontext() if on_cpu else IndexGuard():
        if on_cpu or not (may_try_whole and _needs_all_rows_on_the_cpu(network, batch)):
            try:
                size = _measure(network, x.take(slice(ROWS)), batch)
            except TargetError:
                if not may_try_whole:
                    raise
            else:
                network.rows_interact = rows_interact(network, x)
                if not network.rows_interact:
                    return size
        network.rows_interact = True
        return _measure(network, batch, batch)


def measure_again(network: Network, batch: Inputs) -> Size:
    """After a change of which weights are sampled."""
    return _measure(network, network.few(batch, ROWS), batch)


def _needs_all_rows_on_the_cpu(network: Network, batch: Inputs) -> bool:
    """A failure costs nothing there, where on a GPU it can be the end of the process."""
    if sum(weight.numel() for weight in network.parameters()) > _MOST_COPIED:
        return False

    def runs(x: Inputs) -> bool:
        try:
            _measure(network, x, batch)
        except TargetError:
            return False
        return True

    with adapters.borrowed(network, device=torch.device("cpu")):
        return not runs(batch.take(slice(ROWS))) and runs(batch)


def _measure(network: Network, some: Inputs, x: Inputs) -> Size:
    rows, tally, net = some.rows, _Tally(network.net), network.net
    makers = [m.parametrizations for m in net.modules() if hasattr(m, "parametrizations")]
    inner = {part for maker in makers for part in maker.modules()}  # type: ignore[union-attr]
    try:
        with contextlib.ExitStack() as stack, torch.enable_grad(), tally:
            for layer in net.modules():
                if not (isinstance(layer, torch.jit.ScriptModule) or layer in inner):
                    stack.enter_context(layer.register_forward_hook(tally.after_layer))
            output = network.run(some)
    except TargetError:
        raise
    except (RuntimeError, IndexError, TypeError, ValueError, KeyError, AssertionError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise TargetError(
            f"The network cannot take x, of {x}: {cause}. {_remedy(x.value)}"
        ) from error
    if isinstance(net, torch.jit.ScriptModule):  # it takes no hooks, so it counts as one layer
        tally.after_layer(net, (), output)
    if output.numel() % rows or output.shape[:1] not in ((rows,), ()):
        raise TargetError(
            f"The network must return a tensor with a row for each of x, not {tuple(output.shape)}."
        )
    each_row = {name: total / rows for name, total in tally.totals.items()}
    return Size(
        tuple(output.shape[1:]),
        **each_row,
        last_layer=tally.last_layer,
        last_shape=tally.last_shape,
    )


def _remedy(x: Any) -> str:
    if isinstance(x, tuple):
        return f"It was given {len(x)} arguments: all the items of a batch but y, the last."
    if not isinstance(x, dict):
        return "Match its first layer to the data."
    return (
        f"It was given {list(x)}, and never gets the labels: x must hold all that `forward` needs, "
        "such as a decoder's input ids, and nothing else."
    )
