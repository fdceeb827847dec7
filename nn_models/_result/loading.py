"""Rebuilds a fit from its file."""

from typing import Any

import torch
from torch import nn

import torch_grhmc as grhmc
from _grhmc_shared.saved import File, load_posterior

from .._data.scaling import Scaling
from .._inspection.network import Network, Reading, copied
from .._inspection.size import measure
from .._model.likelihoods import make_likelihood
from .fit import Fit, digest_of, separate_front

_REBUILT = {layer.__name__: layer for layer in (nn.Linear, nn.ReLU, nn.Tanh, nn.Sigmoid, nn.SiLU)}


def describe_layers(net: nn.Module) -> list[list[Any]] | None:
    """A plain multilayer perceptron as data, so that `load` can rebuild it; None for others."""
    if type(net) is not nn.Sequential or any(type(layer) not in _REBUILT.values() for layer in net):
        return None
    if list(dict(net.named_children())) != [str(number) for number in range(len(net))]:
        return None
    return [
        ["Linear", layer.in_features, layer.out_features, layer.bias is not None]
        if isinstance(layer, nn.Linear)
        else [type(layer).__name__]
        for layer in net
    ]


def load(
    path: File, net: nn.Module | None = None, likelihood: Any = None, output: Any = None
) -> Fit:
    """Read what `Fit.save` wrote.

    Give `net`, built as it was for the fit, unless it is a plain `nn.Sequential` perceptron; and
    `likelihood` and `output` if they were your own.
    """
    posterior = load_posterior(path, "nn_models")
    data = posterior.attrs
    if net is None and (data["layers"] is None or "frozen_digest" in data):
        raise ValueError(f"{path} holds no code. Build the network and call load(path, net).")
    if likelihood is None and data["likelihood"] is None:
        raise ValueError(
            f"{path} holds no code. Pass your likelihood to load(path, likelihood=...)."
        )
    if output is None and data.get("chooses_output"):
        raise ValueError(f"{path} holds no code. Pass your function to load(path, output=...).")
    with torch.random.fork_rng(devices=[]):
        built = nn.Sequential(*(_REBUILT[n](*a) for n, *a in data["layers"] or ()))
    network = Network(_restored(built if net is None else copied(net), posterior, path), output)
    x = Scaling(**data["x_scaling"]).apply(data["x"])
    frozen = separate_front(network, measure(network, x), x)
    digest = data.get("frozen_digest")
    if digest is not None and not (
        len(frozen) == len(digest) and torch.allclose(digest_of(frozen), digest, 1e-4)
    ):
        raise ValueError(
            f"The network's frozen weights are not those of the fit, and {path} does not hold "
            "them. Load them into the network first."
        )
    network.reading = Reading(**data.get("reading", {}))
    model = make_likelihood(data["likelihood"] or likelihood, data["y"][0].numel())
    return Fit(posterior, network, model, frozen)


def _restored(net: nn.Module, posterior: grhmc.Posterior, path: File) -> nn.Module:
    saved = {n.removeprefix("net."): v[0, 0] for n, v in posterior.items() if n.startswith("net.")}
    frozen = posterior.attrs.get("frozen")
    if frozen and any(value.dtype == torch.float64 for value in frozen.values()):
        net.double()
    try:
        found = net.eval().load_state_dict((frozen or {}) | saved, strict=False)
    except RuntimeError as error:
        problem = " ".join(str(error).split())
    else:
        lacking = [n for n, _ in net.named_parameters() if n in found.missing_keys]
        odd = found.unexpected_keys + lacking * ("frozen_digest" not in posterior.attrs)
        problem = f"only one of them has {odd[:4]}" if odd else ""
    if problem:
        raise ValueError(f"The network does not match {path}: {problem}")
    for name, parameter in net.named_parameters():
        parameter.requires_grad_(name in saved)
    return net
