"""Turns the constraints of `torch.distributions` into walls while a target is traced."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from types import FrameType
from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, Transform, constraints
from torch.distributions.utils import lazy_property

from .constraints import Finder, innermost
from .recorder import Recorder

# These hold by construction, or are enforced by a factorisation that gives NaN when they fail.
_IMPLIED = (
    constraints.real,
    constraints.positive_definite,
    constraints.positive_semidefinite,
    constraints.symmetric,
)


def _beta_log_prob(beta: Any, value: Tensor) -> Tensor:
    """torch's own goes by way of a Dirichlet, which hides the logarithms that have stable forms."""
    a, b = beta.concentration1, beta.concentration0
    normaliser = (a + b).lgamma() - a.lgamma() - b.lgamma()
    return (a - 1) * value.log() + (b - 1) * (-value).log1p() + normaliser  # type: ignore[no-any-return]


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
def supports_as_walls(
    recorder: Recorder,
    walls: list[Tensor],
    parameters: Mapping[str, Tensor],
    chosen: dict[str, Any],
    automatic: bool,
) -> Iterator[Callable[[FrameType], None]]:
    """Within this block, `log_prob` of a live value is `-inf` outside the support, and each
    constraint on a live argument is appended to `walls`. Constant values are checked as usual.

    A parameter needs no wall for its `chosen` constraint. With `automatic`, one that a wall would
    not serve is added to those. Gives a function to call at each operation within a `log_prob`.
    """
    thread, scoring = threading.get_ident(), list[Distribution]()
    watched: list[FrameType] = []
    finder = Finder(recorder, parameters, chosen)

    def is_transformed(self: Any, value: Tensor) -> bool:
        if automatic:
            finder.note(self, value)
        name = next((name for name, parameter in parameters.items() if parameter is value), None)
        with contextlib.suppress(NotImplementedError):
            return name in chosen and innermost(chosen[name]) is innermost(self.support)
        return False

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

    def watch(frame: FrameType) -> None:
        """A `log_prob` that was bound before this block shows itself only by its operations."""
        if frame in watched:
            return
        watched[:] = [frame]
        self, value = (frame.f_locals.get(name) for name in frame.f_code.co_varnames[:2])
        if scoring or not (isinstance(self, Distribution) and isinstance(value, Tensor)):
            return
        with recorder:
            inside = None if is_transformed(self, value) else support(self, value)
            gives_minus_infinity = isinstance(self, distributions.Uniform)
            if inside is not None and recorder.is_live(inside) and not gives_minus_infinity:
                walls.append(inside.all())

    def log_prob(original: Callable[..., Tensor], self: Any, value: Tensor) -> Tensor:
        scoring.append(self)
        try:
            return score(original, self, value)
        finally:
            scoring.pop()

    def score(original: Callable[..., Tensor], self: Any, value: Tensor) -> Tensor:
        if is_transformed(self, value):
            return (_beta_log_prob if type(self) is distributions.Beta else original)(self, value)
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
        yield watch
