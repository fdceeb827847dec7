"""The standardised coordinates z, in which the dynamics see unit mass.

    q = center + scale * (M z),    M = mixing, or I + basis' diag(stretch) basis, or I.

M is symmetric. Its form is given by which of those registers have any rows.
"""

import torch
from torch import Tensor

from .state import Registers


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
    return s.center + to_velocity(s, position)


def to_force(s: Registers, gradient: Tensor) -> Tensor:
    return _mix(s, s.scale * gradient)
