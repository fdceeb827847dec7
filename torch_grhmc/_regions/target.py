"""A user's module, traced and lowered once."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Graph

from .._errors import TargetError
from .._graph.borrow import arrays_as_tensors, convert_arguments, plain_kernels
from .._graph.capture import capture
from .._graph.internals import keystr, tree_flatten_with_path
from .._graph.nodes import constants, run
from .._graph.simplify import compact
from .lowering import Lowering
from .reference import Reference
from .surfaces import wall_conditions


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the sampled parameters lie in one flat position vector."""

    shapes: dict[str, torch.Size]

    @property
    def size(self) -> int:
        return sum(shape.numel() for shape in self.shapes.values())

    def split(self, position: Tensor) -> dict[str, Tensor]:
        """(..., size) to a tensor (..., *shape) for each name."""
        parts, start = {}, 0
        for name, shape in self.shapes.items():
            part = position.narrow(-1, start, shape.numel())
            parts[name] = part.reshape((*position.shape[:-1], *shape))
            start += shape.numel()
        return parts

    def join(self, values: Mapping[str, Any], default: Tensor, what: str) -> Tensor:
        """`default` (chains, size), with `values` by name: one for all chains, or one for each."""
        unknown = [name for name in values if name not in self.shapes]
        if unknown:
            raise ValueError(f"{what} names {unknown}; the sampled ones are {list(self.shapes)}.")
        position = default.clone()
        for name, part in self.split(position).items():
            if name in values:
                value = torch.as_tensor(values[name], dtype=part.dtype).detach()
                try:
                    part.copy_(value)
                except RuntimeError:
                    raise ValueError(
                        f"{what}['{name}'] has shape {tuple(value.shape)}; give "
                        f"{tuple(part.shape[1:])}, or {tuple(part.shape)} for each chain's own."
                    ) from None
        return position

    def name_at(self, index: int) -> str:
        for name, shape in self.shapes.items():
            if index < shape.numel():
                return name
            index -= shape.numel()
        raise IndexError(index)


@dataclasses.dataclass(frozen=True)
class Target:
    graph: Graph  # the parameters, in the layout's order -> the log density
    layout: Layout
    position: Tensor  # the module's own values, (size,)
    suspect_data: str  # a sentence on infinite arguments, for when no start is found
    data_digests: dict[str, Tensor]  # of the arguments and buffers
    reference: Reference
    has_supports: bool  # whether the module or its distributions put -inf anywhere

    def log_density(self, position: Tensor) -> Tensor:
        value: Tensor = run(self.graph, list(self.layout.split(position).values()))
        return value

    def check_all_used(self) -> None:
        inputs = [node for node in self.graph.nodes if node.op == "placeholder"]
        unused = [n for n, node in zip(self.layout.shapes, inputs, strict=True) if not node.users]
        if unused:
            raise TargetError(
                f"The log density does not depend on {', '.join(map(repr, unused))}, so it is "
                "improper. Add a prior, or freeze with requires_grad_(False)."
            )


def sampled_parameters(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: p for name, p in module.named_parameters() if p.requires_grad and p.numel()}


def trace(
    module: nn.Module,
    args: tuple[Any, ...],
    dtype: torch.dtype = torch.float64,
    device: torch.device | None = None,
) -> Target:
    """Trace `module(*args)` in double precision where it lies, then move it as asked."""
    parameters = _check_module(module)
    home = next(iter(parameters.values())).device
    layout = Layout({name: p.shape for name, p in parameters.items()})
    args = convert_arguments(arrays_as_tensors(args), torch.float64, home)
    reference = Reference(module, parameters, args)
    with plain_kernels():
        position = torch.cat([p.detach().double().reshape(-1) for p in parameters.values()])
        try:
            with reference.at(position) as data:
                raw = capture(module, reference.parameters, data)
        except TargetError:
            _refuse_nan(module, args)
            raise
        if any(value.isnan().any() for value in constants(raw)):
            _refuse_nan(module, args)
        if any(value.ndim and value.isnan().any() for value in constants(raw)):
            raise TargetError(
                "A value computed from the data alone is NaN. Look for 0/0 (a constant column "
                "being standardised) or the logarithm or root of a negative number."
            )
        graph = Lowering().lower(raw, list(layout.split(position).values()))
        digests = {name: _digest(value) for name, value in _data(module, args)}
        suspect = _describe(module, args, torch.isinf, "infinite")
        target = Target(
            graph, layout, position, suspect, digests, reference, bool(wall_conditions(raw))
        )
    return moved(target, dtype, device or home)


def moved(target: Target, dtype: torch.dtype, device: torch.device) -> Target:
    for node in target.graph.nodes:
        if node.op == "get_attr":
            value = node.meta["value"]
            kind = dtype if value.is_floating_point() else value.dtype
            node.meta["value"] = compact(value).to(device, kind).expand(value.shape)
        if node.meta.get("dtype") == torch.float64:
            node.meta["dtype"] = dtype
        if node.kwargs.get("dtype") == torch.float64:
            node.update_kwarg("dtype", dtype)
        if node.kwargs.get("device") is not None:
            node.update_kwarg("device", device)
    return dataclasses.replace(target, position=target.position.to(device, dtype))


def _check_module(module: Any) -> dict[str, nn.Parameter]:
    if not isinstance(module, nn.Module):
        raise TargetError(
            f"The target must be a torch.nn.Module whose forward returns a log density, not "
            f"{type(module).__name__}."
        )
    if any(isinstance(p, nn.parameter.UninitializedParameter) for p in module.parameters()):
        raise TargetError("The target has lazy layers. Call it once to give them their shapes.")
    parameters = sampled_parameters(module)
    if not parameters:
        raise TargetError(
            "The target has nothing to sample. Give it an nn.Parameter with requires_grad=True."
        )
    _refuse_spectral_norm(module)
    for name, parameter in parameters.items():
        if parameter.is_complex():
            raise TargetError(f"'{name}' is complex. Sample its real and imaginary parts instead.")
        if not parameter.isfinite().all():
            raise TargetError(f"'{name}' holds NaN or infinity. Give it finite starting values.")
    return parameters


def _refuse_spectral_norm(module: nn.Module) -> None:
    for name, part in module.named_modules():
        # As a parametrization it is a child beside the weight; in the older form it is a hook.
        helpers = [*part.children(), *part._forward_pre_hooks.values()]
        normed = any(type(helper).__name__.lstrip("_") == "SpectralNorm" for helper in helpers)
        weights = [p for n, p in part.named_parameters(recurse=False) if "orig" in n]
        if normed and any(weight.requires_grad for weight in weights):
            raise TargetError(
                f"The spectral norm of '{name}' keeps vectors from earlier weights, so it is not a "
                "fixed function of the weight. Freeze that layer, or divide the weight by "
                "torch.linalg.matrix_norm(weight, 2) in forward."
            )


def _data(module: nn.Module, args: tuple[Any, ...]) -> list[tuple[str, Tensor]]:
    named = [(f"args{keystr(path)}", leaf) for path, leaf in tree_flatten_with_path(args)[0]]
    return [pair for pair in (*named, *module.named_buffers()) if isinstance(pair[1], Tensor)]


def _digest(data: Tensor) -> Tensor:
    """Its size, and two projections. Unlike a hash, these let rounding be told from a change."""
    values = (data if data.layout == torch.strided else data.to_dense()).detach().reshape(-1)
    values = (values.abs() if values.is_complex() else values).cpu().double().nan_to_num(0.5, 1, -1)
    angles = torch.arange(len(values), dtype=torch.float64)
    return torch.stack([values.abs().sum(), values @ angles.cos(), values @ angles.sin()])


def _describe(module: nn.Module, args: tuple[Any, ...], test: Any, adjective: str) -> str:
    """A sentence on the first argument or buffer with an element that passes `test`."""
    named: list[tuple[str, Any]] = [*_data(module, args), *module.named_parameters()]
    named += [item for part in module.modules() for item in vars(part).items()]
    for name, value in named:
        if isinstance(value, Tensor) and value.is_floating_point() and test(value).any():
            return f"{name} is {adjective} at index {test(value).nonzero()[0].tolist()}. "
    return ""


def _refuse_nan(module: nn.Module, args: tuple[Any, ...]) -> None:
    found = _describe(module, args, torch.isnan, "NaN")
    if found:
        raise TargetError(f"The data hold NaN: {found}Drop or fill in the missing values first.")
