"""A user's module, traced and lowered once."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Graph, Node

from .._errors import TargetError
from .._graph.borrow import arrays_as_tensors, convert_arguments, plain_kernels
from .._graph.capture import capture
from .._graph.constraints import CIRCULAR
from .._graph.internals import keystr, tree_flatten_with_path
from .._graph.nodes import Rule, call, run
from .._graph.recorder import Recorder, record
from .._graph.simplify import compact
from .coordinates import Layout
from .gaps import fill_gaps, nan_constants
from .lowering import Lowering
from .reference import Reference
from .stable import stabilise
from .surfaces import wall_conditions
from .untraced import opaque_graph

_ANGLES_TRIED = 16  # which find an arc of 0.4 radians


@dataclasses.dataclass(frozen=True)
class Target:
    graph: Graph  # the parameters' free coordinates, in the layout's order -> the log density
    layout: Layout
    position: Tensor  # the module's own values, (size,)
    suspect_data: str  # a sentence on infinite arguments, for when no start is found
    data_digests: dict[str, Tensor]  # of the arguments and buffers
    reference: Reference
    has_supports: bool = False  # whether the module or its distributions put -inf anywhere
    unlowered: Graph | None = None  # in float64; None if `graph` is just one call of the module
    models: dict[bool, Any] = dataclasses.field(default_factory=dict, init=False)  # see `frozen`

    @property
    def is_traced(self) -> bool:
        return self.unlowered is not None

    def log_density(self, position: Tensor, rule: Rule = call) -> Tensor:
        value: Tensor = run(self.graph, list(self.layout.split(position).values()), rule)
        return value

    def arguments_at(self, position: Tensor, nodes: Collection[Node]) -> dict[Node, Any]:
        """What each of `nodes` is given there."""
        found = {}

        def rule(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if node in nodes:
                found[node] = args
            return call(node, args, kwargs)

        if nodes:
            self.log_density(position, rule)
        return found

    def check_all_used(self) -> None:
        inputs = self.graph.find_nodes(op="placeholder")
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
    constraints: Mapping[str, Any] | None = None,
    automatic: bool = False,
    recorded: bool = True,
    home: torch.device | None = None,
) -> Target:
    """Trace `module(*args)` in double precision, at `home` or where it lies; then move it.

    With `automatic`, a parameter also takes the constraint of a distribution that scores it.
    Without `recorded`, the module is left as it is, to be called for each gradient.
    """
    parameters, chosen = _check_module(module, constraints or {}), dict(constraints or {})
    home = home or next(iter(parameters.values())).device
    args = convert_arguments(arrays_as_tensors(args), torch.float64, home)
    with plain_kernels():
        layout = Layout.of(parameters, chosen)
        reference, has_supports = Reference(module, parameters, args, layout, home), False
        raw = None
        if recorded:
            raw = _capture(reference, chosen, automatic)
            for name in chosen.keys() - (constraints or {}).keys():
                if chosen[name] == CIRCULAR and _has_another_range(raw, reference, chosen, name):
                    del chosen[name]
            reference.layout = layout = Layout.of(parameters, chosen)
            has_supports = bool(wall_conditions(raw))
        position = layout.start(reference.own_values())
        start = list(layout.split(position).values())
        if raw is None:
            graph = opaque_graph(reference, position)
        else:
            raw = _made_safe(raw, reference, start)
            graph = Lowering().lower(raw, start)
        digests = {name: digest(value) for name, value in _data(module, args)}
        suspect = _describe(module, args, torch.isinf, "infinite")
    target = Target(graph, layout, position, suspect, digests, reference, has_supports, raw)
    return moved(target, dtype, device or home)


def _capture(reference: Reference, chosen: dict[str, Any], automatic: bool) -> Graph:
    """Adds the constraints that it finds to `chosen`."""
    module, parameters = reference.module, reference.parameters
    values = reference.layout.values(reference.layout.start(reference.own_values()))

    def attempt() -> Graph:
        with reference.holding(values) as data, torch.set_grad_enabled(reference.needs_autograd):
            return capture(module, parameters, data, chosen, automatic)

    try:
        return attempt()
    except TargetError as error:
        # Autograd holds every activation, so it is on only for a `forward` that needs it.
        reference.needs_autograd = "require" in str(error.__cause__)
        if not reference.needs_autograd:
            if isinstance(error.__cause__, ValueError):  # a distribution has refused a value
                _refuse_nan(module, reference.args)
            raise
    return attempt()


def _has_another_range(raw: Graph, reference: Reference, chosen: dict[str, Any], name: str) -> bool:
    """Whether the model's own walls put some of an angle outside (-pi, pi], as [0, 2 pi) does."""
    layout = Layout.of(reference.parameters, chosen)
    values = layout.values(layout.start(reference.own_values()))

    def is_allowed(angle: float) -> bool:
        point = values | {name: torch.full_like(values[name], angle)}
        return bool(run(raw, list(point.values())).isfinite())

    return any(
        not is_allowed(angle) and (is_allowed(angle + math.tau) or is_allowed(angle - math.tau))
        for angle in torch.linspace(-3.1, 3.1, _ANGLES_TRIED).tolist()
    )


def _made_safe(raw: Graph, reference: Reference, start: list[Tensor]) -> Graph:
    """In free coordinates, with stable logarithms, and with no NaN for missing data."""
    if reference.layout.constraints:
        raw = _in_free_coordinates(raw, reference.layout, start)
    stabilise(raw)
    if nan_constants(raw) and not fill_gaps(raw, start):
        _refuse_nan(reference.module, reference.args)
        raise TargetError(
            "A value computed from the data alone is NaN. Look for 0/0 (a constant column "
            "being standardised) or the logarithm or root of a negative number."
        )
    return raw


def _in_free_coordinates(raw: Graph, layout: Layout, start: list[Tensor]) -> Graph:
    recorder = Recorder()

    def keeping_origin(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        recorder.origin = node.meta.get("origin")
        return call(node, args, kwargs)

    def density(*parts: Tensor) -> Tensor:
        free = dict(zip(layout.shapes, parts, strict=True))
        values = [layout.constrain(name, part) for name, part in free.items()]
        jacobian = layout.log_jacobian(free)
        return run(raw, values, keeping_origin) + jacobian  # type: ignore[no-any-return]

    return record(density, *start, by=recorder)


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


def _check_module(module: Any, constraints: Mapping[str, Any]) -> dict[str, nn.Parameter]:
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
    if unknown := [name for name in constraints if name not in parameters]:
        raise ValueError(f"constraints names {unknown}; the sampled ones are {list(parameters)}.")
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


def digest(data: Tensor) -> Tensor:
    """Its size, and two projections. Unlike a hash, these let rounding be told from a change."""
    stored = data if data.layout == torch.strided else data.to_sparse_coo().coalesce().values()
    values = stored.detach().reshape(-1)
    values = (values.abs() if values.is_complex() else values).cpu().double().nan_to_num(0.5, 1, -1)
    angles = torch.arange(len(values), dtype=torch.float64)
    return torch.stack([values.abs().sum(), values @ angles.cos(), values @ angles.sin()])


def _describe(module: nn.Module, args: tuple[Any, ...], test: Any, adjective: str) -> str:
    """A sentence on the first argument or buffer with an element that passes `test`."""
    named: list[tuple[str, Any]] = [*_data(module, args), *module.named_parameters()]
    named += [item for part in module.modules() for item in vars(part).items()]
    for name, value in named:
        is_dense = isinstance(value, Tensor) and value.layout == torch.strided
        if is_dense and value.is_floating_point() and test(value).any():
            return f"{name} is {adjective} at index {test(value).nonzero()[0].tolist()}. "
    return ""


def _refuse_nan(module: nn.Module, args: tuple[Any, ...]) -> None:
    found = _describe(module, args, torch.isnan, "NaN")
    if found:
        raise TargetError(
            f"The data hold NaN: {found}Drop or fill in the missing values, or pass over "
            "them with torch.where or a mask as an index."
        )
