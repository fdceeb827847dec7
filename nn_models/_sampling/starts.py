"""Where the chains of a network begin."""

import math
import secrets
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._data.inputs import Inputs
from .._inspection.network import Network, copied
from .._model.likelihoods import Likelihood
from .._model.priors import Prior

_JITTER = 0.01  # so that chains differ in weights that a layer starts at a constant
_ROWS, _LEAST_NOISE = 2000, 1e-6  # for a first noise scale


def fresh_weights(network: Network, prior: Prior, options: dict[str, Any]) -> dict[str, Tensor]:
    """For each chain, the sampled weights of a newly built network."""
    # A module with no state of its own may stand in for a large frozen one.
    idle = [module for module in network.net.modules() if not module.state_dict()]
    net, names, starts = copied(network.net, idle).cpu(), set(network.sampled()), []
    layers = [m for m in net.modules() if any(p.requires_grad for p in m.parameters())]
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(hash(options.get("seed", secrets.randbits(62))) % 2**62)
        for _ in range(options["chains"] if isinstance(options["chains"], int) else 0):
            for layer in layers:
                getattr(layer, "reset_parameters", lambda: None)()
            weights = {name: p.detach() for name, p in net.named_parameters() if name in names}
            starts.append(
                {
                    name: _within_support(prior.choices[name], w + _JITTER * torch.randn_like(w))
                    for name, w in weights.items()
                }
            )
    return {f"net.{name}": torch.stack([s[name] for s in starts]) for name in (starts or [{}])[0]}


def _within_support(prior: Any, weight: Tensor) -> Tensor:
    if isinstance(prior, str) or prior.support.check(weight).all():
        return weight
    inside: Tensor = torch.distributions.biject_to(prior.support)(weight - 1)
    return inside.to(weight).expand_as(weight)


def trained_start(
    network: Network, likelihood: Likelihood, x: Inputs, y: Tensor, features: Sequence[Tensor]
) -> dict[str, Tensor]:
    """The module's own weights, with the noise scale that suits them."""
    if not hasattr(likelihood, "log_sigma"):
        return {}
    rows = slice(_ROWS)
    with torch.no_grad():
        output = network.run(*network.arguments(x, features, rows))
    errors = output.reshape(len(y[rows]), -1).cpu() - y[rows]
    log_sigma = errors.square().mean(0).log() / 2
    return {"likelihood.log_sigma": log_sigma.clamp(min=math.log(_LEAST_NOISE))}
