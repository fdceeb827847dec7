"""Derivatives of determinants, from the inverse.

torch's own reuse the LU factors of the matrix or of its transpose, whichever its layout made
cheaper. A graph has no layouts, so it cannot keep to that choice.
"""

from typing import Any

import torch
from torch import Tensor

from .layers import inverse

_NUDGE = 1e-12  # of a singular matrix, whose determinant still has a derivative: the adjugate


class _Determinant(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, matrix: Tensor) -> Tensor:
        context.save_for_backward(matrix)
        return torch.det(matrix)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> Tensor:  # type: ignore[override]
        matrix = context.saved_tensors[0].detach()
        size = _NUDGE * (1 + matrix.abs().sum((-2, -1), keepdim=True))
        nudge = size * torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        matrix = torch.where(torch.det(matrix)[..., None, None] == 0, matrix + nudge, matrix)
        return (outer * torch.det(matrix))[..., None, None] * inverse(matrix).mT


class _LogDeterminant(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        context.save_for_backward(matrix)
        sign, size = torch.linalg.slogdet(matrix)
        context.mark_non_differentiable(sign)
        return sign, size

    @staticmethod
    def backward(context: Any, _: Tensor, outer: Tensor) -> Tensor:  # type: ignore[override]
        return outer[..., None, None] * inverse(context.saved_tensors[0].detach()).mT


DETERMINANTS = {
    "_linalg_det": lambda matrix: (_Determinant.apply(matrix),),
    "_linalg_slogdet": _LogDeterminant.apply,
}
