"""Learns about a network by running it on a few rows: its cost, its range, and its use of x."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_grhmc import TargetError

from . import _inputs
from ._inputs import Inputs
from ._network import Network

_ROWS = 2
# Of random weights: from where outputs are near their middle, to where they reach their bounds.
_WEIGHT_SIZES = (0.1, 1.0, 1.0, 3.0, 10.0, 30.0, 1e3, 1e3, 1e3, 1e3)
_GATES = 12  # a recurrent layer's activations, for each one that it gives out


class Size(NamedTuple):
    """Of the network, for one row. What no sampled weight reaches counts only as `frozen`."""

    shape: tuple[int, ...]  # of the output
    activations: float
    products: float
    frozen: float  # products
    last_layer: nn.Module  # the last to be called that has parameters of its own
    last_shape: tuple[int, ...]  # of its output


def _run(network: Network, x: Inputs, features: Sequence[Tensor]) -> Tensor:
    """In the network's own precision, since `forward` may make tensors of that."""
    weight = next(network.parameters())
    with torch.random.fork_rng(devices=[]):
        return network(  # type: ignore[no-any-return]
            _inputs.like(_inputs.mapped(torch.clone, x), weight),
            _inputs.like(tuple(features), weight),
        )


def measure(network: Network, x: Inputs) -> Size:
    rows = min(_ROWS, _inputs.count(x))
    totals = {"activations": 0.0, "products": 0.0, "frozen": 0.0}
    last: list[Any] = [network.net, ()]

    def count(layer: nn.Module, _: Any, output: Any) -> None:
        output = output[0] if isinstance(output, tuple) else output
        own = list(layer.parameters(recurse=False))
        if not isinstance(output, Tensor):
            return
        products = output.numel() * sum(p[0].numel() for p in own if p.ndim > 1 and len(p))
        totals["products" if output.requires_grad else "frozen"] += products / rows
        if output.requires_grad:
            each = _GATES if isinstance(layer, nn.RNNBase) else 1
            totals["activations"] += each * output.numel() / rows
        # A module that holds layers ends after them, but is not the last layer.
        if own and not (last[1] and any(part is last[0] for part in layer.modules())):
            last[:] = layer, tuple(output.shape[1:]) or (1,)

    try:
        with contextlib.ExitStack() as stack, torch.enable_grad():
            for layer in network.net.modules():
                stack.enter_context(layer.register_forward_hook(count))
            output = _run(network, _inputs.take(x, slice(rows)), ())
    except TargetError:
        raise
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        raise TargetError(
            f"The network cannot take x, of {_inputs.describe(x)}: "
            f"{str(error).splitlines()[0]}. Match its first layer to the data."
        ) from error
    if output.numel() % rows or output.shape[:1] not in ((rows,), ()):
        raise TargetError(
            f"The network must return a tensor with a row for each of x, not {tuple(output.shape)}."
        )
    return Size(tuple(output.shape[1:]), **totals, last_layer=last[0], last_shape=last[1])


@contextlib.contextmanager
def _kept_weights(network: Network) -> Iterator[list[nn.Parameter]]:
    weights = list(network.sampled().values())
    before = [weight.detach().clone() for weight in weights]
    try:
        yield weights
    finally:
        with torch.no_grad():
            for weight, value in zip(weights, before, strict=True):
                weight.copy_(value)


def outputs_at_random_weights(network: Network, x: Inputs) -> Tensor:
    """(trials, *shape): what the network can give, however it makes it. Some may be NaN."""
    few = _inputs.take(x, slice(_ROWS))
    features, generator = network.front.evaluate(few), torch.Generator().manual_seed(0)
    outputs = []
    with _kept_weights(network) as weights, torch.no_grad():
        for size in _WEIGHT_SIZES:
            noises = [torch.randn(w.shape, generator=generator, device="cpu") for w in weights]
            for sign in (1, -1):
                for weight, noise in zip(weights, noises, strict=True):
                    weight.copy_(sign * size * noise)
                with contextlib.suppress(RuntimeError, ValueError):  # as a factorisation may fail
                    outputs.append(torch.atleast_1d(_run(network, few, features)).cpu().double())
    return torch.cat(outputs)


class _Decisions(TorchFunctionMode):
    """Collects the whole numbers and truth values that are made from real data alone."""

    def __init__(self) -> None:
        super().__init__()
        self.made: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        reals = [a for a in args if isinstance(a, Tensor) and a.is_floating_point()]
        whole = isinstance(result, Tensor) and not result.is_floating_point()
        if whole and reals and not any(real.requires_grad for real in reals):
            self.made.append(result.clone())
        return result


def columns_used_as_codes(network: Network, table: Tensor) -> Tensor:
    """Which columns the network casts, looks up or compares, so that scaling would break them."""
    low, high = table.aminmax(dim=0)

    def decisions(row: Tensor) -> list[Tensor]:
        with _Decisions() as mode, torch.enable_grad():
            _run(network, row.expand(_ROWS, *row.shape), ())
        return mode.made

    base, used = decisions(low), torch.zeros(low.numel(), dtype=torch.bool)
    for column in range(len(used) if base else 0):
        changed = decisions(
            torch.where(torch.arange(len(used)).view(low.shape) == column, high, low)
        )
        used[column] = len(changed) != len(base) or not all(map(torch.equal, base, changed))
    return used.view(low.shape)
