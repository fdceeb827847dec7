"""A network, a likelihood and a prior as one log density, and what evaluating it costs."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_grhmc import TargetError

from ._likelihoods import Likelihood, Own
from ._priors import Prior

_CHUNK_ACTIVATIONS = 20_000_000  # in one chunk of rows, which bounds the memory of tracing
_MOST_CHUNKS = 12  # each is compiled apart


class Size(NamedTuple):
    """Of the network, for one row."""

    outputs: int
    activations: float
    products: float


def measure(net: nn.Module, x: Tensor) -> Size:
    """Run a copy of `net` on two rows. What lies before the first sampled weight costs nothing."""
    net, rows = copy.deepcopy(net).cpu().double(), x[:2]
    activations = products = 0.0

    def count(layer: nn.Module, _: Any, output: Any) -> None:
        nonlocal activations, products
        output = output[0] if isinstance(output, tuple) else output
        if isinstance(output, Tensor) and output.requires_grad:
            own = [p for p in layer.parameters(recurse=False) if p.ndim > 1]
            activations += output.numel() * (12 if isinstance(layer, nn.RNNBase) else 1)
            products += output.numel() * sum(p[0].numel() for p in own)

    for layer in net.modules():
        layer.register_forward_hook(count)
    try:
        with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
            output = _call_in_either_precision(net, rows.clone())
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        raise TargetError(
            f"The network cannot take x, of shape {tuple(x.shape)} and type {x.dtype}: "
            f"{str(error).splitlines()[0]}. Match its first layer to the data."
        ) from error
    if (
        not isinstance(output, Tensor)
        or output.numel() % len(rows)
        or output.shape[:1] not in ((len(rows),), ())
    ):
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise TargetError(
            f"The network must return a tensor with a row for each of x, not {found}."
        )
    return Size(output.numel() // len(rows), activations / len(rows), products / len(rows))


def _call_in_either_precision(net: nn.Module, rows: Tensor) -> Any:
    try:
        return net(rows)
    except RuntimeError:  # `forward` may make float32 tensors of its own
        return net.float()(rows.float() if rows.is_floating_point() else rows)


class NetworkTarget(nn.Module):
    def __init__(
        self, net: nn.Module, likelihood: Likelihood, prior: Any, prior_scale: float, size: Size
    ) -> None:
        super().__init__()
        self.net, self.likelihood = net, likelihood
        self.prior = Prior(prior, prior_scale, self.weights())
        self._activations = size.activations

    def weights(self) -> dict[str, Tensor]:
        own = (
            self.likelihood.named_parameters("likelihood")
            if isinstance(self.likelihood, Own)
            else ()
        )
        return {name: p for name, p in (*self.net.named_parameters(), *own) if p.requires_grad}

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        chunks = min(
            math.ceil(len(x) * self._activations / _CHUNK_ACTIVATIONS), _MOST_CHUNKS, len(x)
        )
        total: Tensor = self.prior(self.weights()) + self.likelihood.log_prior(y)
        for rows, observed in zip(
            x.tensor_split(chunks or 1), y.tensor_split(chunks or 1), strict=True
        ):
            output = self.net(rows)
            output = output if isinstance(self.likelihood, Own) else output.reshape(len(rows), -1)
            total = total + self.likelihood(output, observed).sum()
        return total
