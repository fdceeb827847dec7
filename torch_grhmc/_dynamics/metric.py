"""The standardised coordinates z, in which the dynamics see unit mass.

    q = center + scale * (M z),    M = mixing, or I + basis' diag(stretch) basis, or I.

M is symmetric. Its form is given by which of those registers have any rows.
"""

import torch
from torch import Tensor

from .._regions.frozen import Frozen
from .state import Machine, Registers


def _mix(s: Registers, vectors: Tensor) -> Tensor:
    rows = vectors.unsqueeze(1)
    if s.mixing.shape[1]:
        return torch.bmm(rows, s.mixing).squeeze(1)
    if s.basis.shape[1]:
        along = torch.bmm(rows, s.basis.mT) * s.stretch.unsqueeze(1)
        return vectors + torch.bmm(along, s.basis).squeeze(1)
    return vectors


def to_velocity(s: Registers, momentum: Tensor) -> Tensor:
    return s.scale * _mix(s, momentum)


def to_parameters(s: Registers, position: Tensor) -> Tensor:
    return torch.addcmul(s.center, s.scale, _mix(s, position))


def to_force(s: Registers, gradient: Tensor) -> Tensor:
    return _mix(s, s.scale * gradient)


def to_gradients(s: Registers, forces: Tensor) -> Tensor:
    """The inverse of `to_force`, for (chains, rows, size)."""
    if s.mixing.shape[1]:
        forces = torch.linalg.solve(s.mixing, forces, left=False)
    elif s.basis.shape[1]:
        along = torch.bmm(forces, s.basis.mT) * (1 / (1 + s.stretch) - 1).unsqueeze(1)
        forces = forces + torch.bmm(along, s.basis)
    return forces / s.scale.unsqueeze(1)


def field(s: Machine, model: Frozen, position: Tensor) -> tuple[Tensor, Tensor]:
    """The log density and the force."""
    value, gradient = s.call(model.gradient, to_parameters(s, position), s.bits)
    return value, to_force(s, gradient)
