"""Draws from a fit's prior, in the form of its posterior."""

import dataclasses

import torch
from torch import Tensor

import torch_grhmc as grhmc

from .._inspection.network import Arguments, Network, copied
from .._model.likelihoods import Likelihood
from .._model.priors import Prior
from .._model.target import weights_of

_MOST_NUMBERS = 50_000_000  # in all the draws
_FEWEST_DRAWS = 20


def prior_draws(
    posterior: grhmc.Posterior,
    prior: Prior,
    network: Network,
    likelihood: Likelihood,
    rows: Arguments,
    most: int,
) -> grhmc.Posterior:
    """`rows` are training rows, from which each draw gets its own BatchNorm statistics."""
    weights = weights_of(network, likelihood)
    count = min(most, max(_MOST_NUMBERS // sum(map(torch.numel, weights.values())), _FEWEST_DRAWS))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        draws = prior.sample({name: weight.shape for name, weight in weights.items()}, count)
        for name, declared in likelihood.priors.items():
            shape = likelihood.get_parameter(name).shape
            draws[f"likelihood.{name}"] = declared.sample(torch.Size([count, *shape]))
    for name, mask in network.padding_rows().items():
        draws[name] = draws[name].where(~mask, posterior[f"net.{name}"][0, 0])
    values = {}
    for name, own in posterior.items():
        values[name] = draws.get(name.removeprefix("net."), draws.get(name))[None].to(own)  # type: ignore[index]
    stats = dataclasses.replace(posterior.stats, log_density=torch.zeros(1, count))
    buffers = _statistics(network, values, list(posterior.buffers), rows)
    return grhmc.Posterior(values, stats, buffers=buffers)


@torch.no_grad()
def _statistics(
    network: Network, values: dict[str, Tensor], names: list[str], rows: Arguments
) -> dict[str, Tensor]:
    if not names:
        return {}
    network, found = copied(network, network.front.originals), []
    for name in names:
        layer = network.get_submodule(name.rpartition(".")[0]).train()
        layer.momentum = 1.0
    weights = {name: weight for name, weight in network.named_parameters() if name in values}
    for draw in range(next(iter(values.values())).shape[1]):
        for name, weight in weights.items():
            weight.copy_(values[name][0, draw])
        network.run(*rows)
        found.append([network.get_buffer(name).to("cpu", copy=True) for name in names])
    by_name = zip(names, zip(*found, strict=True), strict=True)
    return {name: torch.stack(each)[None] for name, each in by_name}
