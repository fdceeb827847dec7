"""Turns the constraints of `torch.distributions` into walls while a target is traced."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints
from torch.distributions.utils import lazy_property

from .recorder import Recorder

# These hold by construction, or are enforced by a factorisation that gives NaN when they fail.
_IMPLIED = (
    constraints.real,
    constraints.positive_definite,
    constraints.positive_semidefinite,
    constraints.symmetric,
)


def _satisfied(constraint: Any, value: Tensor) -> Tensor | None:
    """Where `value` meets `constraint`, by batch element; None if it always does."""
    if isinstance(constraint, constraints.independent):
        inner = _satisfied(constraint.base_constraint, value)
        axes = list(range(-constraint.reinterpreted_batch_ndims, 0))
        return inner.all(axes) if inner is not None and axes else inner
    if constraints.is_dependent(constraint) or constraint in _IMPLIED:
        return None
    if constraint in (constraints.lower_cholesky, constraints.corr_cholesky):
        return (value.diagonal(dim1=-2, dim2=-1) > 0).all(-1)
    if constraint is constraints.simplex:
        # An exact test, made on rounded sums: a free vector then has a support with no interior.
        normalised = (value.sum(-1) + 2.0**20) == 2.0**20 + 1
        return (value >= 0).all(-1) & normalised
    inside: Tensor = constraint.check(value)
    return inside


def _contents(item: Any) -> Any:
    """The tensors of a distribution, through the distributions and transforms that it wraps."""
    if isinstance(item, Distribution | Transform):
        # A transform and its inverse refer to each other.
        inverse = type(item).__name__ == "_InverseTransform"
        return [_contents(v) for name, v in vars(item).items() if name != "_inv" or inverse]
    return [_contents(part) for part in item] if isinstance(item, list | tuple) else item


def _subclasses(kind: type) -> set[type]:
    return {kind}.union(*map(_subclasses, kind.__subclasses__()))


@contextlib.contextmanager
def supports_as_walls(recorder: Recorder, walls: list[Tensor]) -> Iterator[None]:
    """Within this block, `log_prob` of a live value is `-inf` outside the support, and each
    constraint on a live argument is appended to `walls`. Constant values are checked as usual."""
    thread = threading.get_ident()

    def init(original: Callable[..., None], self: Any, *args: Any, **kwargs: Any) -> None:
        if not recorder.is_live(_contents(self)):
            return original(self, *args, **kwargs)
        original(self, *args[:2], **{**kwargs, "validate_args": False})
        asked = args[2] if len(args) > 2 else kwargs.get("validate_args")
        self._validate_constants = type(self)._validate_args if asked is None else asked
        with contextlib.suppress(NotImplementedError):
            for name, constraint in self.arg_constraints.items():
                lazy = isinstance(getattr(type(self), name, None), lazy_property)
                value = None if lazy and name not in vars(self) else getattr(self, name, None)
                # Categorical normalises its own probabilities.
                rule = constraints.nonnegative if constraint is constraints.simplex else constraint
                inside = _satisfied(rule, value) if isinstance(value, Tensor) else None
                if inside is not None and recorder.is_live(inside):
                    walls.append(inside.all())
                elif inside is not None and not inside.all():
                    raise ValueError(f"`{name}` of {type(self).__name__} must satisfy {constraint}")

    def support(self: Any, value: Tensor) -> Tensor | None:
        with contextlib.suppress(NotImplementedError):
            if self.support is not None:
                return _satisfied(self.support, value)
        return None

    def validate(original: Callable[..., None], self: Any, value: Tensor) -> None:
        if not recorder.is_live(value, support(self, value)):
            original(self, value)

    def log_prob(original: Callable[..., Tensor], self: Any, value: Tensor) -> Tensor:
        if getattr(self, "_validate_constants", False):
            self._validate_sample(value)
        result = original(self, value)
        inside = support(self, value)
        if inside is None or not recorder.is_live(inside):
            return result
        return torch.where(inside, result, -math.inf)

    def patched(original: Any, replacement: Callable[..., Any]) -> Any:
        @functools.wraps(original)
        def method(*args: Any, **kwargs: Any) -> Any:
            if threading.get_ident() != thread:
                return original(*args, **kwargs)
            return replacement(original, *args, **kwargs)

        return method

    patches: list[tuple[type, str, Callable[..., Any]]] = [
        (Distribution, "__init__", init),
        (Distribution, "_validate_sample", validate),
        *((k, "log_prob", log_prob) for k in _subclasses(Distribution) if "log_prob" in vars(k)),
    ]
    with contextlib.ExitStack() as stack:
        for kind, name, replacement in patches:
            stack.callback(setattr, kind, name, vars(kind)[name])
            setattr(kind, name, patched(vars(kind)[name], replacement))
        yield
