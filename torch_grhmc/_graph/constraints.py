"""Finds the parameters that need a transformation, from the distributions that score them."""

import contextlib
from collections.abc import Mapping
from typing import Any

from torch import Tensor, distributions
from torch.distributions import constraints

from .internals import storage_id
from .recorder import Recorder

CIRCULAR = "circular"
ORDERED, POSITIVE_ORDERED = "ordered", "positive_ordered"
# These have no interior, so no wall could stand for them.
_THIN = constraints.simplex, constraints.corr_cholesky, constraints.positive_definite
# Each is infinite at a wall if one of these arguments is below this value.
_SHAPES = {
    distributions.Gamma: (("concentration",), 1),
    distributions.Weibull: (("concentration",), 1),
    distributions.Beta: (("concentration1", "concentration0"), 1),
    distributions.Kumaraswamy: (("concentration1", "concentration0"), 1),
    distributions.FisherSnedecor: (("df1",), 2),
}


def innermost(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


class Finder:
    """Adds a parameter to `chosen` once all of it has been scored, whole or row by row, by
    distributions that need one constraint."""

    def __init__(
        self, recorder: Recorder, parameters: Mapping[str, Tensor], chosen: dict[str, Any]
    ) -> None:
        self._recorder, self._parameters, self._chosen = recorder, parameters, chosen
        self._scored: dict[tuple[str, Any], set[int]] = {}

    def note(self, distribution: Any, value: Tensor) -> None:
        for name, parameter in self._parameters.items():
            places = _places_within(parameter, value, len(distribution.event_shape))
            if places and name not in self._chosen and (needed := self._needed(distribution)):
                scored = self._scored.setdefault((name, needed), set())
                scored.update(places)
                if len(scored) == parameter.numel():
                    self._chosen[name] = needed

    def _needed(self, distribution: Any) -> Any:
        if isinstance(distribution, distributions.MixtureSameFamily):
            return self._needed(distribution.component_distribution)
        if isinstance(distribution, distributions.VonMises):
            return CIRCULAR
        for kind, (names, least) in _SHAPES.items():
            if isinstance(distribution, kind):
                shapes = [getattr(distribution, name) for name in names]
                if any(self._recorder.is_live(shape) or (shape < least).any() for shape in shapes):
                    return distribution.support
        with contextlib.suppress(NotImplementedError):
            if innermost(distribution.support) in _THIN:
                return innermost(distribution.support)
        return None


def _places_within(parameter: Tensor, value: Tensor, event_axes: int) -> range:
    """The elements of `parameter` that `value` is, if it is a run of its whole events."""
    if storage_id(value) != storage_id(parameter) or not value.is_contiguous():
        return range(0)
    event, first = value.shape[value.ndim - event_axes :], value.storage_offset()
    whole = parameter.shape[parameter.ndim - event_axes :] == event and not first % event.numel()
    return range(first, first + value.numel() * whole)
