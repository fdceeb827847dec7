"""Checks that what `fit` evaluates is what the user's own network gives."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_grhmc import TargetError, adapters

from .._data.inputs import Inputs
from .network import Network
from .probe import ROWS, restored

_MOVE = 0.1  # of a weight tensor's size, or outright where it is all zeros
_ROWS_FOR_USE = 256  # a weight may serve only some rows, as an expert in a mixture does


def tolerance(network: Network) -> float:
    """Relative to the largest output. Kernels may sum in another order for other batches."""
    kinds = {p.dtype for p in network.parameters() if p.is_floating_point()}
    return max(1e-4, 8 * max(torch.finfo(kind).eps for kind in kinds))


def agree(found: Tensor, expected: Tensor, relative: float) -> bool:
    if found.shape != expected.shape:
        return False
    found, expected = (values.detach().cpu().double() for values in (found, expected))
    allowed = relative * float(expected.nan_to_num(0.0, 0.0, 0.0).abs().max())
    return bool(torch.isclose(found, expected, 0.0, allowed, equal_nan=True).all())


def check_against(original: nn.Module, network: Network, batches: Sequence[Inputs]) -> None:
    """With the sampled weights moved, since at its own a copy agrees whatever it calls."""
    generator, moved = torch.Generator().manual_seed(0), {}
    for name, weight in network.sampled().items():
        size = float(weight.detach().float().square().mean().sqrt().nan_to_num()) or 1.0
        noise = torch.randn(weight.shape, generator=generator, device="cpu")
        moved[name] = weight.detach() + (_MOVE * size * noise).to(weight)
    few = [network.few(x, ROWS) for x in batches]
    with adapters.borrowed(original), torch.no_grad():
        for name, weight in original.named_parameters():
            weight.data.copy_(moved.get(name, weight))
        plain = Network(original.eval(), network.choose_output)
        expected = [plain.run(x) for x in few]
    with restored(network.sampled().values()):
        for name, weight in network.sampled().items():
            weight.copy_(moved[name])
        found = [network.run(x) for x in few]
        if not all(map(agree, found, expected, [tolerance(network)] * len(few))):
            raise TargetError(
                "A copy of the network does not give what the original gives with the same "
                "weights. Most often a lambda, a closure, a hook or a replaced forward (as in "
                "net.forward = torch.compile(net.forward)) still calls the original's layers. "
                "Make it a method or a submodule, and compile with torch.compile(net)."
            )
        unused = _unused(network, few[0])
        for x in batches if unused else ():
            unused &= _unused(network, network.few(x, _ROWS_FOR_USE))
    if unused:
        warnings.warn(
            f"The output does not depend on {sorted(unused)[:6]}, so these are drawn from their "
            "prior alone. If that is meant, freeze them with requires_grad_(False).",
            stacklevel=5,
        )


def _unused(network: Network, x: Inputs) -> set[str]:
    weights = network.sampled()
    with torch.enable_grad():
        output = network.run(x.map(Tensor.detach))
    reached, nodes = set(), [output.grad_fn]
    seen = set(nodes)
    while nodes:  # a walk, since a backward pass would cost more and might not be possible
        node = nodes.pop()
        reached.add(id(getattr(node, "variable", None)))
        ahead = {after for after, _ in getattr(node, "next_functions", ())} - seen
        seen |= ahead
        nodes += ahead
    return {name for name, weight in weights.items() if id(weight) not in reached}
