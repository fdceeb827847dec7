"""Evaluates a module or a function at every draw."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import TargetError
from .._graph.borrow import arrays_as_tensors, borrowed, convert_arguments, plain_kernels
from .._graph.capture import Capture
from .._graph.devices import users_default
from .._graph.internals import tree_flatten, tree_map
from .._graph.nodes import over_rows

_ELEMENTS_AT_ONCE = 20_000_000  # of the activations for a batch of draws: 160 MB
_WORTH_TRACING = 250  # draws: with fewer, a trace costs more than it saves


def _prefixes(needed: Mapping[str, nn.Parameter], values: Mapping[str, Tensor]) -> list[str]:
    """Each prefix under which `values` has all of `needed`, in their shapes."""
    first = next(iter(needed), "\0")
    prefixes = [n.removesuffix(first) for n in values if n == first or n.endswith(f".{first}")]
    shapes = {name: value.shape[2:] for name, value in values.items()}
    return [at for at in prefixes if all(shapes.get(at + n) == p.shape for n, p in needed.items())]


def match_parameters(
    module: nn.Module, values: Mapping[str, Tensor], known: Mapping[str, nn.Parameter]
) -> dict[str, nn.Parameter]:
    """The module's parameters by their names in the posterior: by identity, or else by name."""
    own = dict(module.named_parameters())
    identities = set(map(id, own.values()))
    if same := {name: p for name, p in known.items() if id(p) in identities}:
        return same
    needed = {name: p for name, p in own.items() if p.requires_grad} or own
    fitting = _prefixes(needed, values)
    if not fitting:  # only some of the module's parameters were sampled, as in its last layer
        inner = {name.partition(".")[2] for name in values} | set(values)
        needed = {name: p for name, p in own.items() if name in inner}
        fitting = _prefixes(needed, values)
    if len(fitting) != 1 and "" not in fitting:
        raise ValueError(
            f"The module's parameters {list(own)[:4]} do not match exactly one part of the "
            f"posterior, which holds {list(values)[:4]}. Build the target as it was sampled, and "
            "pass it whole or give it to load(path, target=...)."
        )
    return {min(fitting) + name: p for name, p in needed.items()}


def match_buffers(
    module: nn.Module, parameters: Mapping[str, nn.Parameter], values: Mapping[str, Any]
) -> dict[str, Any]:
    """The draws of buffers by their names in `module`, which may be a part of what was sampled or
    a wrapper around it. The names of its `parameters` show which."""
    if not values:
        return {}
    stored, parameter = next(iter(parameters.items()))
    own = next(name for name, p in module.named_parameters() if p is parameter)
    from_the_end = zip(stored.split(".")[::-1], own.split(".")[::-1], strict=False)
    shared = sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], from_the_end))
    before, after = (
        "".join(f"{p}." for p in n.split(".")[: -shared or None]) for n in (stored, own)
    )
    renamed = {after + n.removeprefix(before): v for n, v in values.items() if n.startswith(before)}
    return {name: renamed[name] for name, _ in module.named_buffers() if name in renamed}


@contextlib.contextmanager
def _using_statistics(owner: nn.Module, buffers: Mapping[str, Tensor]) -> Iterator[None]:
    """A BatchNorm that was left in training mode would use the new rows' own statistics."""
    names = [n.removesuffix("running_mean")[:-1] for n in buffers if n.endswith("running_mean")]
    learning = [layer for layer in map(owner.get_submodule, names) if layer.training]
    for layer in learning:
        layer.training = False
    try:
        yield
    finally:
        for layer in learning:
            layer.training = True


def at_each_draw(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    owner: nn.Module,
    parameters: Mapping[str, nn.Parameter],
    values: Mapping[str, Tensor],
    buffers: Mapping[str, Tensor],
    traced: bool,
) -> Any:
    """`function(*args)` with `parameters` and `buffers`, which belong to `owner`, set to each draw
    in turn. A model that was not `traced` for sampling is so here only for many draws."""
    first = next(iter(values.values()))
    device = next(iter(parameters.values())).device
    leading, dtype = first.shape[:2], torch.float32 if device.type == "mps" else first.dtype
    args = convert_arguments(arrays_as_tensors(args), dtype, device)
    draws = [values[name] for name in parameters]
    differentiates = traced or any(getattr(a, "requires_grad", 0) for a in tree_flatten(args)[0])

    def set_draw(row: int) -> None:
        at = divmod(row, leading[1])
        for parameter, column in zip(parameters.values(), draws, strict=True):
            parameter.data.copy_(column[at])
        for name, column in buffers.items():
            owner.get_buffer(name).data.copy_(column[at])

    def one_by_one() -> list[Any]:
        parts = []
        for row in range(leading.numel()):
            set_draw(row)
            with torch.set_grad_enabled(differentiates):
                result = function(*args)
            parts.append(
                tree_map(lambda v: torch.as_tensor(v).detach().to("cpu", copy=True)[None], result)
            )
        return parts

    constant = all(column.stride(1) == 0 for column in buffers.values())
    with (
        torch.inference_mode(False),
        borrowed(owner, dtype, device),
        users_default(device),
        _using_statistics(owner, buffers),
    ):
        if constant and (traced or leading.numel() > _WORTH_TRACING):
            with plain_kernels():
                set_draw(0)
                try:
                    parts = _in_batches(function, args, owner, parameters, draws)
                except (TargetError, RuntimeError, NotImplementedError):
                    # It draws random numbers, branches on a parameter, or cannot be batched.
                    parts = one_by_one()
        else:
            parts = one_by_one()
    return tree_map(lambda *pieces: torch.cat(pieces).unflatten(0, leading), *parts)


def _in_batches(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    owner: nn.Module,
    parameters: Mapping[str, nn.Parameter],
    draws: list[Tensor],
) -> list[Any]:
    like = next(iter(parameters.values()))
    recorder = Capture(owner, like.dtype)
    for parameter in parameters.values():
        recorder.input(parameter)
    leaves, structure = tree_flatten(recorder.trace(lambda: function(*args)))
    if not all(isinstance(leaf, Tensor) for leaf in leaves):
        raise NotImplementedError
    graph = recorder.finish(leaves)
    elements = sum(node.meta["shape"].numel() for node in graph.nodes if "shape" in node.meta)
    batch = max(1, _ELEMENTS_AT_ONCE // elements)
    batched = over_rows(graph)
    chains, count = draws[0].shape[:2]
    results = []
    # Mapped draws are read a batch at a time.
    for rows in torch.arange(chains * count, device="cpu").split(batch):
        parts = (column[rows // count, rows % count].to(like) for column in draws)
        results.append(structure.unflatten([leaf.cpu() for leaf in batched(*parts)]))
    return results
