"""Free coordinates for constrained parameters. The sampler moves in them, and adds the Jacobian."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import ExpTransform, biject_to, constraints
from torch.nn import functional

from .._errors import TargetError
from .._graph.constraints import CIRCULAR, ORDERED, POSITIVE_ORDERED, innermost
from .._graph.devices import OnDevice

# Of the logarithm of an angle's squared radius: well clear of the origin, and about as wide as the
# angle of a broad density, so that neither is the stiffer.
_RADIUS_SPREAD = 0.5
_ROUNDING = 1e-5  # by which a value given in float32 may miss an equality


class Coordinates:
    """For one parameter. Values may have leading axes, except in `log_jacobian`."""

    def __init__(self, shape: torch.Size) -> None:
        self.shape = self.free_shape = shape

    def constrain(self, free: Tensor) -> Tensor:
        return free

    def release(self, value: Tensor) -> Tensor:
        return value

    def log_jacobian(self, free: Tensor) -> Tensor | float:
        return 0.0


def _over_leading_axes(function: Any, value: Tensor, own_axes: int) -> Tensor:
    """A `cat` or `stack` of constraints counts its axis from the front of the parameter."""
    for _ in range(value.ndim - own_axes):
        function = torch.vmap(function)
    return function(value)  # type: ignore[no-any-return]


class _Bijection(Coordinates):
    def __init__(self, shape: torch.Size, constraint: Any) -> None:
        self._transform: Any = biject_to(constraint)
        bound = getattr(innermost(constraint), "lower_bound", None)
        if isinstance(bound, int | float) and bound == 0:
            self._transform = ExpTransform()  # with no shift after it, its logarithm is stable
        self.shape, self.free_shape = shape, torch.Size(self._transform.inverse_shape(shape))

    def constrain(self, free: Tensor) -> Tensor:
        return _over_leading_axes(self._transform, free, len(self.free_shape))

    def release(self, value: Tensor) -> Tensor:
        return _over_leading_axes(self._transform.inv, value, len(self.shape))

    def log_jacobian(self, free: Tensor) -> Tensor:
        return self._transform.log_abs_det_jacobian(free, self._transform(free)).sum()  # type: ignore[no-any-return]


class _Interval(Coordinates):
    """torch's own sigmoid is clipped, which would flatten the density beside each end."""

    def __init__(self, shape: torch.Size, low: Any, high: Any) -> None:
        super().__init__(shape)
        self._low, self._width = low, high - low

    def constrain(self, free: Tensor) -> Tensor:
        if isinstance(self._low, int | float) and (self._low, self._width) == (0, 1):
            return free.sigmoid()
        return self._low + self._width * free.sigmoid()  # type: ignore[no-any-return]

    def release(self, value: Tensor) -> Tensor:
        return ((value - self._low) / self._width).logit()  # type: ignore[no-any-return]

    def log_jacobian(self, free: Tensor) -> Tensor:
        return (functional.logsigmoid(free) + functional.logsigmoid(-free)).sum()


class _Simplex(Coordinates):
    """The softmax of the free values and a zero, whose logarithm has a stable form."""

    def __init__(self, shape: torch.Size) -> None:
        self.shape, self.free_shape = shape, torch.Size([*shape[:-1], shape[-1] - 1])

    def constrain(self, free: Tensor) -> Tensor:
        return functional.pad(free, (0, 1)).softmax(-1)

    def release(self, value: Tensor) -> Tensor:
        return (value[..., :-1] / value[..., -1:]).log()

    def log_jacobian(self, free: Tensor) -> Tensor:
        return functional.pad(free, (0, 1)).log_softmax(-1).sum()


class _Cholesky(Coordinates):
    """A lower triangle with the logarithms of its diagonal; if `squared`, L L' is the value."""

    def __init__(self, shape: torch.Size, squared: bool) -> None:
        size = shape[-1]
        self.shape, self.free_shape = shape, torch.Size([*shape[:-2], size * (size + 1) // 2])
        self._rows, self._columns = torch.tril_indices(size, size, -1)
        self._places = torch.zeros(size, size, dtype=torch.long)
        self._places[self._rows, self._columns] = size + torch.arange(len(self._rows))
        self._squared = squared

    def constrain(self, free: Tensor) -> Tensor:
        diagonal = free[..., : self.shape[-1]].exp().diag_embed()
        factor = free[..., self._places.to(free.device)].tril(-1) + diagonal
        return factor @ factor.mT if self._squared else factor

    def release(self, value: Tensor) -> Tensor:
        factor = torch.linalg.cholesky_ex(value).L if self._squared else value
        diagonal = factor.diagonal(0, -2, -1).log()
        return torch.cat([diagonal, factor[..., self._rows, self._columns]], -1)

    def log_jacobian(self, free: Tensor) -> Tensor:
        size = self.shape[-1]
        powers = 1 + self._squared * torch.arange(size, 0, -1).to(free)
        return (powers * free[..., :size]).sum()


class _Angle(Coordinates):
    """The direction of a point in the plane, which has no ends. Its radius has a density too."""

    def __init__(self, shape: torch.Size) -> None:
        self.shape, self.free_shape = shape, torch.Size([*shape, 2])

    def constrain(self, free: Tensor) -> Tensor:
        return torch.atan2(free[..., 1], free[..., 0])

    def release(self, value: Tensor) -> Tensor:
        return torch.stack([value.cos(), value.sin()], -1)

    def log_jacobian(self, free: Tensor) -> Tensor:
        return -(free.square().sum(-1).log() / _RADIUS_SPREAD).square().sum() / 2


class _Ordered(Coordinates):
    """The first value along the last axis, and then the logarithms of the steps. If `positive`,
    the first is a step too, from zero."""

    def __init__(self, shape: torch.Size, positive: bool) -> None:
        if not shape:
            raise ValueError("it needs an axis to order, and the parameter is a single number")
        super().__init__(shape)
        self._as_they_are = int(not positive)

    def constrain(self, free: Tensor) -> Tensor:
        first, rest = free.tensor_split([self._as_they_are], -1)
        return torch.cat([first, rest.exp()], -1).cumsum(-1)

    def release(self, value: Tensor) -> Tensor:
        steps = value.diff(prepend=torch.zeros_like(value[..., :1]))
        first, rest = steps.tensor_split([self._as_they_are], -1)
        return torch.cat([first, rest.log()], -1)

    def log_jacobian(self, free: Tensor) -> Tensor:
        return free[..., self._as_they_are :].sum()


def _coordinates(shape: torch.Size, constraint: Any) -> Coordinates:
    inner = innermost(constraint)
    if constraint is None:
        return Coordinates(shape)
    if isinstance(constraint, str) and constraint == CIRCULAR:
        return _Angle(shape)
    if isinstance(constraint, str) and constraint in (ORDERED, POSITIVE_ORDERED):
        return _Ordered(shape, positive=constraint == POSITIVE_ORDERED)
    if len(shape) < constraint.event_dim:
        raise ValueError(f"it needs {constraint.event_dim} axes, and the shape is {tuple(shape)}")
    if inner is constraints.simplex:
        return _Simplex(shape)
    if inner in (constraints.positive_definite, constraints.lower_cholesky):
        return _Cholesky(shape, squared=inner is constraints.positive_definite)
    if isinstance(inner, constraints.interval | constraints.half_open_interval):
        return _Interval(shape, inner.lower_bound, inner.upper_bound)
    return _Bijection(shape, constraint)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the sampled parameters lie in one flat position vector, in their free coordinates."""

    coordinates: dict[str, Coordinates]
    constraints: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, parameters: Mapping[str, Tensor], chosen: Mapping[str, Any]) -> "Layout":
        coordinates = {}
        for name, parameter in parameters.items():
            try:
                coordinates[name] = _coordinates(parameter.shape, chosen.get(name))
            except (NotImplementedError, AttributeError, ValueError) as error:
                raise TargetError(
                    f"constraints['{name}'] = {chosen[name]!r} cannot be used: {error}. Give a "
                    f"continuous constraint of torch.distributions.constraints, '{CIRCULAR}', "
                    f"'{ORDERED}' or '{POSITIVE_ORDERED}'."
                ) from None
        return cls(coordinates, dict(chosen))

    @property
    def shapes(self) -> dict[str, torch.Size]:
        return {name: each.free_shape for name, each in self.coordinates.items()}

    @property
    def size(self) -> int:
        return sum(shape.numel() for shape in self.shapes.values())

    def split(self, position: Tensor) -> dict[str, Tensor]:
        """(..., size) to a tensor (..., *free shape) for each name."""
        parts, start = {}, 0
        for name, shape in self.shapes.items():
            part = position.narrow(-1, start, shape.numel())
            parts[name] = part.reshape((*position.shape[:-1], *shape))
            start += shape.numel()
        return parts

    def values(self, position: Tensor) -> dict[str, Tensor]:
        """(..., size) to the parameters as the module has them."""
        return {name: self.constrain(name, part) for name, part in self.split(position).items()}

    def constrain(self, name: str, free: Tensor) -> Tensor:
        if name not in self.constraints:
            return free
        with OnDevice(free.device):
            return self.coordinates[name].constrain(free).to(free.dtype)

    def log_jacobian(self, parts: Mapping[str, Tensor]) -> Tensor | float:
        with OnDevice(next(iter(parts.values())).device):
            return sum(self.coordinates[n].log_jacobian(parts[n]) for n in self.constraints)

    def release(self, name: str, value: Tensor) -> Tensor | None:
        """The free coordinates of `value`; None if it is not strictly inside its constraint."""
        coordinates = self.coordinates[name]
        with OnDevice(value.device):
            free = coordinates.release(value)
        if name not in self.constraints or isinstance(coordinates, _Angle):
            return free
        back = self.constrain(name, free).to(value)
        inside = free.isfinite().all() and torch.allclose(back, value, _ROUNDING, _ROUNDING)
        return free if inside else None

    def start(self, parameters: Mapping[str, Tensor]) -> Tensor:
        """The module's own values. One outside its constraint starts in the middle of it."""
        parts = []
        for name, value in parameters.items():
            free = self.release(name, value)
            parts.append(value.new_zeros(self.shapes[name]) if free is None else free)
        return torch.cat([part.reshape(-1) for part in parts])

    def join(self, values: Mapping[str, Any], default: Tensor, what: str) -> Tensor:
        """`default` (chains, size), with `values` by name: one for all chains, or one for each."""
        unknown = [name for name in values if name not in self.shapes]
        if unknown:
            raise ValueError(f"{what} names {unknown}; the sampled ones are {list(self.shapes)}.")
        position = default.clone()
        for name, part in self.split(position).items():
            if name not in values:
                continue
            value = torch.as_tensor(values[name], dtype=part.dtype).detach()
            shape = (len(position), *self.coordinates[name].shape)
            try:
                value = value.expand(shape)
            except RuntimeError:
                raise ValueError(
                    f"{what}['{name}'] has shape {tuple(value.shape)}; give "
                    f"{shape[1:]}, or {shape} for each chain's own."
                ) from None
            free = self.release(name, value)
            if free is None:
                raise TargetError(
                    f"{what}['{name}'] is not strictly inside its constraint, "
                    f"{self.constraints[name]}. Start from values that are."
                )
            part.copy_(free)
        return position

    def name_at(self, index: int) -> str:
        for name, shape in self.shapes.items():
            if index < shape.numel():
                return name
            index -= shape.numel()
        raise IndexError(index)
