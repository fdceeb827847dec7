"""Makes the copy of the network that will be sampled, and learns what `fit` must know of it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_grhmc import TargetError, adapters

from .._data.batches import form_of, merged
from .._data.inputs import Inputs
from .._data.reading import Data
from .agreement import check_against
from .flow import Flow, follow
from .network import Network, choose_parameters, copied
from .probe import ROWS
from .size import Size, measure, measure_again

# Products, over all rows. A smaller front is left to the tracer, which also evaluates it once, but
# in float64 and again at each check.
_LARGE_FRONT = 2e8
_BATCHES_TRIED = 4  # together: enough rows for the probe, even if each has only one


class Inspected(NamedTuple):
    network: Network
    size: Size
    flow: Flow
    frozen: dict[str, Tensor]  # all the network's state that is not sampled
    data: Data
    example: Inputs  # rows as the network takes them


def inspect_network(
    net: nn.Module,
    data: Data,
    parameters: str | Sequence[str] | None,
    output: Callable[[Any], Tensor] | None,
) -> Inspected:
    if not isinstance(net, nn.Module):
        raise TypeError(f"net must be a torch.nn.Module or 'auto', not {net!r}.")
    network = Network(copied(net).eval(), output)
    if not list(network.parameters()):
        raise TargetError("The network has nothing to sample: it has no parameters.")
    with adapters.uncompiled():
        try:
            x, size = _measured(network, data)
        except TargetError:
            if not data.columns.flagged:
                raise
            data = data.without_indicators()
            x, size = _measured(network, data)
        if parameters is not None:
            choose_parameters(network.net, parameters, size.last_layer)
            size = measure_again(network, x)
        flow = follow(network, network.arguments(x, (), slice(ROWS))[0])
        frozen = separate_front(network, size, x, data.count)
        by_form = {form_of(batch.x): conformed(batch.x, x) for batch in reversed(data.batches)}
        check_against(net, network, list(by_form.values())[:ROWS])
    return Inspected(network, size, flow, frozen, data, x)


def _measured(network: Network, data: Data) -> tuple[Inputs, Size]:
    """Rows of several batches are tried together, which shows whether batches may be joined."""
    first = _as_input(network.net, data.batches[0].x)
    together = max(merged(data.batches[:_BATCHES_TRIED]), key=lambda batch: batch.rows)
    size = measure(network, conformed(together.x, first), first)
    return first, size


def _as_input(net: nn.Module, x: Inputs) -> Inputs:
    tokens = any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) for layer in net.modules())
    if tokens or not isinstance(x, Tensor):
        return x
    first = next((layer for layer in net.modules() if list(layer.parameters(False))), None)
    column = x.ndim == 1 and getattr(first, "in_features", None) == 1
    x = x[:, None] if column and isinstance(net, nn.Sequential | nn.Linear) else x
    return conformed(x, x.new_empty((0, *x.shape[1:]), dtype=torch.float32))


def conformed(x: Inputs, example: Inputs) -> Any:
    """A single tensor gets real numbers and an axis of columns, if `example` has them."""
    if not (isinstance(x, Tensor) and isinstance(example, Tensor)):
        return x
    if example.is_floating_point() and not x.is_floating_point():
        x = x.float() if x.itemsize <= 2 else x.double()
    return x[:, None] if x.ndim == 1 and example.shape[1:] == (1,) else x


def separate_front(network: Network, size: Size, x: Inputs, rows: int) -> dict[str, Tensor]:
    """Set a large frozen front apart. Returns all the network's state that is not sampled."""
    sampled = {id(parameter) for parameter in network.sampled().values()}
    state = network.net.state_dict(keep_vars=True).items()
    frozen = {name: value.detach() for name, value in state if id(value) not in sampled}
    if size.frozen * rows > _LARGE_FRONT and not network.rows_interact:
        network.front.separate(network.net, network, x)
    return frozen
