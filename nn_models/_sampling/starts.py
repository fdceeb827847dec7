"""Where the chains of a network begin."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_grhmc import adapters

from .._inspection.network import copied
from .._model.build import Model
from .._model.likelihoods import Heteroscedastic

# Of a plain model's scales, over their first values. At 4, idle inputs took too long to fade.
_WIDENING = 1.5
_JITTER = 0.01  # so that chains differ in weights that a layer starts at a constant
_ROWS = 2000  # enough for a first noise scale
_LEAST_NOISE = 1e-6  # of that scale, so that its logarithm is finite


def for_each_chain(model: Model, chains: int, seed: int) -> dict[str, Tensor]:
    """On mini-batches. Each has a leading axis of chains."""
    if earlier := model.choices.earlier:
        descents = earlier.rests_on_descent
        return last_draws(earlier.draws.descent if descents else earlier.draws, chains)
    if model.choices.start == "optimize":
        return fresh_weights(model, chains, seed)
    return {name: v.expand(chains, *v.shape) for name, v in trained_start(model).items()}


def last_draws(draws: Mapping[str, Tensor], chains: int) -> dict[str, Tensor]:
    """Each earlier chain's last. Any more chains begin at draws that are spread along those."""
    earlier, length = next(iter(draws.values())).shape[:2]
    numbers, rounds = torch.arange(chains), math.ceil(chains / earlier)
    places = length - 1 - numbers // earlier * length // rounds
    return {name: values[numbers % earlier, places].clone() for name, values in draws.items()}


def fresh_weights(model: Model, chains: int, seed: int) -> dict[str, Tensor]:
    """For each chain, the sampled weights of a newly built network."""
    # A module with no state of its own may stand in for a large frozen one.
    network = model.network
    idle = [module for module in network.net.modules() if not module.state_dict()]
    net, names, starts = copied(network.net, idle).cpu(), set(network.sampled()), []
    padding = network.padding_rows()
    layers = [m for m in net.modules() if any(p.requires_grad for p in m.parameters())]
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**62)
        for _ in range(chains):
            for layer in layers:
                getattr(layer, "reset_parameters", lambda: None)()
            start = {}
            for name, weight in net.named_parameters():
                if name in names:
                    moved = weight.detach() + _JITTER * torch.randn_like(weight)
                    if name in padding:
                        moved = torch.where(padding[name], weight.detach(), moved)
                    start[f"net.{name}"] = _within_support(model.prior.choices[name], moved)
            for name, mask in spread_weights(model).items():
                start[name] = start[name] * ~mask
            starts.append(start)
    return {name: torch.stack([start[name] for start in starts]) for name in starts[0]}


def _within_support(prior: Any, weight: Tensor) -> Tensor:
    if isinstance(prior, str):
        return weight
    with adapters.OnDevice(weight.device):
        if prior.support.check(weight).all():
            return weight
        inside: Tensor = torch.distributions.biject_to(prior.support)(weight - 1)
    return inside.to(weight).expand_as(weight)


def spread_weights(model: Model) -> dict[str, Tensor]:
    """Marks the weights through which the noise follows the input. They wait at zero until the
    means fit, or else a chain calls the hard rows noisy and never fits them."""
    last, likelihood = model.found.size.last_layer, model.likelihood
    if type(likelihood) is not Heteroscedastic or not isinstance(last, nn.Linear):
        return {}
    for name, weight in model.network.sampled().items():
        named = isinstance(model.prior.choices[name], str)
        if weight is last.weight and named and len(weight) == 2 * likelihood.width:
            second_half = torch.arange(len(weight)) >= likelihood.width
            return {f"net.{name}": second_half[:, None].expand(weight.shape)}
    return {}


def held_at_first(model: Model) -> dict[str, Tensor]:
    """Marks what the first descent must not move."""
    whole = [f"likelihood.{name}" for name in model.likelihood.slow_starters]
    whole += ["prior.log_scale", "prior.log_input_scale"]
    spread = spread_weights(model) if model.choices.start == "optimize" else {}
    return dict.fromkeys(whole, torch.tensor(True)) | spread


def trained_start(model: Model) -> dict[str, Tensor]:
    """Beside the module's own weights, the noise scale that suits them."""
    if not hasattr(model.likelihood, "log_sigma"):
        return {}
    batch = model.batches[0]
    x, y, features, terms = model.prepared(batch if model.is_whole else batch.take(slice(_ROWS)))
    y = y - terms.get("offset", 0.0)
    with torch.no_grad():
        errors = model.network.run(x, features).reshape(y.shape).cpu() - y
    log_sigma = errors.reshape(-1, model.likelihood.width).square().nanmean(0).log() / 2
    return {"likelihood.log_sigma": log_sigma.nan_to_num(0.0).clamp(min=math.log(_LEAST_NOISE))}


def plain_model(model: Model) -> Model | None:
    """One with fixed scales and constant noise, in which to find a good fit first; None if the
    model is such a one. Left free from the start, those settle around a poor fit, and keep it.

    The network of "auto" needs none. Its short descent, with those held still, predicts as well or
    better in the same time, and spares the compiling of a second step.
    """
    if model.choices.groups is not None and model.choices.rules.tries_candidates:
        return None
    likelihood = model.likelihood.plain()
    if type(model.likelihood) is Heteroscedastic and not spread_weights(model):
        likelihood = model.likelihood
    if likelihood is model.likelihood and not model.prior.places:
        return None
    prior = model.prior.with_fixed_scales(_WIDENING)
    return dataclasses.replace(model, likelihood=likelihood, prior=prior)


def released(model: Model, plain: Mapping[str, Tensor], temperature: float) -> dict[str, Tensor]:
    """Starts for `model`, from a draw of each chain of its plain model."""
    start = {name: value for name, value in plain.items() if not name.startswith("likelihood.")}
    own = {n.removeprefix("likelihood."): v for n, v in plain.items() if n not in start}
    start |= {f"likelihood.{n}": v for n, v in model.likelihood.after_plain(own).items()}
    for name, mask in spread_weights(model).items():
        start[name] = start[name] * ~mask
        if (bias := name.removesuffix("weight") + "bias") in start:
            for_means = start[bias][:, : model.likelihood.width]
            start[bias] = torch.cat([for_means, own["log_sigma"].exp().expm1().log()], 1)
    weights = {name.removeprefix("net."): value for name, value in start.items()}
    scales = model.prior.fitted_scales(weights, temperature)
    return start | {f"prior.{name}": values for name, values in scales.items()}
