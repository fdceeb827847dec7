"""Makes the copy of the network that will be sampled, and learns what `fit` must know of it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_grhmc import TargetError, adapters

from .._data.batches import merged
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
        flow = follow(network, network.few(x, ROWS))
        frozen = network.frozen_state()
        separate_front(network, size, x, data.count)
        by_form = {batch.x.form: batch.x.conformed(x) for batch in reversed(data.batches)}
        check_against(net, network, list(by_form.values())[:ROWS])
    data = data if network.rows_interact else data.weighty()
    return Inspected(network, size, flow, frozen, data, x)


def _measured(network: Network, data: Data) -> tuple[Inputs, Size]:
    """Rows of several batches are tried together, which shows whether batches may be joined."""
    first = _as_input(network.net, data.batches[0].x)
    together = max(merged(data.batches[:_BATCHES_TRIED]), key=lambda batch: batch.rows)
    size = measure(network, together.x.conformed(first), first)
    return first, size


def _as_input(net: nn.Module, x: Inputs) -> Inputs:
    tokens = any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) for layer in net.modules())
    if tokens or (single := x.single) is None:
        return x
    first = next((layer for layer in net.modules() if list(layer.parameters(False))), None)
    column = single.ndim == 1 and getattr(first, "in_features", None) == 1
    shape = (1,) if column and isinstance(net, nn.Sequential | nn.Linear) else single.shape[1:]
    return x.conformed(Inputs(torch.empty(0, *shape, dtype=torch.float32)))


def separate_front(network: Network, size: Size, x: Inputs, rows: int) -> None:
    """Set a frozen front apart, if it is large enough to be worth that on so many rows."""
    if size.frozen * rows > _LARGE_FRONT and not network.rows_interact:
        network.front.separate(network.net, network, x)
