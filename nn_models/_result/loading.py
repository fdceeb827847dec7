"""Rebuilds a fit from its file."""

import contextlib
from typing import Any

import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.saved import File, load_posterior
from torch_grhmc import adapters
from torch_grhmc.adapters import on_the_host

from .._auto.network import LookupNetwork
from .._formats import present_attrs
from .._inspection.agreement import agree, tolerance
from .._inspection.inspected import separate_front
from .._inspection.network import Network, OutputMeaning, copied
from .._inspection.probe import ROWS
from .._inspection.size import measure
from .._model.user_likelihood import make_likelihood
from .fit import Fit
from .fitted import Fitted
from .record import REBUILT, Record, digest_of

_LEAST_TOLERANCE = 1e-3  # another machine's kernels round differently, layer after layer


class NeedsCodeError(ValueError):
    """A fit cannot be rebuilt without an object of the user's."""


@on_the_host()
def load(
    path: File, net: nn.Module | None = None, likelihood: Any = None, output: Any = None
) -> Fit:
    """Read what :meth:`Fit.save` wrote. No code in the file is ever run.

    Args:
        path: The file.
        net: A network built as the fit's was. A plain ``nn.Sequential`` perceptron needs none. One
            that does not give the fit's outputs is refused.
        likelihood: Your own, if the fit had one.
        output: Your function that chooses the output, if the fit had one.

    Examples:
        >>> fit.save("fit.pt")
        >>> torch.equal(nn_models.load("fit.pt").predict(x).mean, fit.predict(x).mean)
        True
    """
    posterior = load_posterior(path, "nn_models")
    record = Record.from_attrs(present_attrs(posterior.attrs))
    digest = record.frozen_digest
    if net is None and (not (record.layers or record.lookup_network) or digest is not None):
        raise NeedsCodeError(f"{path} holds no code. Build the network and call load(path, net).")
    if likelihood is None and record.likelihood is None:
        raise NeedsCodeError(
            f"{path} holds no code. Pass your likelihood to load(path, likelihood=...)."
        )
    if output is None and record.chooses_output:
        raise NeedsCodeError(f"{path} holds no code. Pass your function to load(path, output=...).")
    net = _rebuilt(record) if net is None else copied(net)
    network = Network(_restored(net, posterior, record, path), output)
    frozen = network.frozen_state()
    if digest is not None and _differs_where_it_matters(network, record, digest):
        raise ValueError(
            f"The network's frozen weights are not those of the fit, and {path} does not hold "
            "them. Load them into the network first."
        )
    if record.has_seen_rows:
        x = record.training.x.scaled(record.x_units)
        with adapters.uncompiled():
            separate_front(network, measure(network, x, x), x, max(len(record.y), record.rows))
    network.reading = OutputMeaning(**record.reading)
    model = make_likelihood(record.likelihood or likelihood, record.width)
    for name, value in record.likelihood_buffers.items():
        model.register_buffer(name, value)
    model.holds_rows = record.holds_rows
    fit = Fitted(posterior, network, model, frozen)
    if record.check is not None:
        allowed = max(tolerance(network), record.check_tolerance, _LEAST_TOLERANCE)
        if not agree(fit.check_outputs(), record.check, allowed):
            raise ValueError(
                f"The network does not match {path}: with the same weights it gives other outputs. "
                "Build it as it was, with the same activations, settings and random constants."
            )
    return Fit(fit)


def _differs_where_it_matters(network: Network, record: Record, digest: Tensor) -> bool:
    """A frozen tensor may reach no output, as peft's copy of a head that it has replaced does."""
    frozen, own = network.frozen_state(), adapters.tensors_of(network.net)
    if len(frozen) != len(digest):
        return True
    is_same = torch.isclose(digest_of(frozen), digest, 1e-4)
    differing = [own.get(name) for name, same in zip(frozen, is_same, strict=True) if not same]
    real = [tensor for tensor in differing if tensor is not None and tensor.is_floating_point()]
    if not differing or len(real) < len(differing) or record.x is None:
        return bool(differing)
    x = network.few(record.training.x, ROWS).scaled(record.x_units)
    with torch.no_grad(), adapters.uncompiled():
        usual = network.run(x)
        with adapters.spoilt(real), contextlib.suppress(RuntimeError, ValueError):
            return not torch.equal(network.run(x), usual)
    return True


def _rebuilt(record: Record) -> nn.Module:
    if record.lookup_network:
        return LookupNetwork(*record.lookup_network)
    with torch.random.fork_rng(devices=[]):
        return nn.Sequential(*(REBUILT[name](*sizes) for name, *sizes in record.layers or ()))


def _restored(net: nn.Module, posterior: grhmc.Posterior, record: Record, path: File) -> nn.Module:
    saved = {n.removeprefix("net."): v[0, 0] for n, v in posterior.items() if n.startswith("net.")}
    frozen = record.frozen
    if frozen and any(value.dtype == torch.float64 for value in frozen.values()):
        net.double()
    try:
        found = net.eval().load_state_dict((frozen or {}) | saved, strict=False)
    except RuntimeError as error:
        problem = " ".join(str(error).split())
    else:
        lacking = [n for n, _ in net.named_parameters() if n in found.missing_keys]
        odd = found.unexpected_keys + lacking * (record.frozen_digest is None)
        problem = f"only one of them has {odd[:4]}" if odd else ""
    if problem:
        raise ValueError(f"The network does not match {path}: {problem}")
    for name, parameter in net.named_parameters():
        parameter.requires_grad_(name in saved)
    return net
