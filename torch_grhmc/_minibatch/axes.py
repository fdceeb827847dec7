"""Turns one side of a block to the eigenvectors of its gradients' Gram matrix: to all of them, or
if the side is wide to the leading ones. No wide side's square is formed."""

import torch
from torch import Tensor

from .blocks import Block

_LEADING = 32  # directions of a wide side. Eight or 16 predicted worse, and more no better
_NARROW = 2 * _LEADING  # up to this width, a whole basis costs no more than the leading directions
_WIDEST_WHOLE = 256  # beyond this, a window has too few gradients to find them all
_CHEAP_PRODUCTS = 2**22  # in turning one side of a block: about a tenth of a millisecond


def _product(matrix: Tensor, factor: Tensor, axis: int) -> Tensor:
    """It sums over that axis of `matrix` and the first of `factor`."""
    return matrix @ factor if axis else factor.T @ matrix


class WholeAxes:
    """An orthogonal matrix. In each method, `axis` says where a matrix has this side, and the
    matrix is used up. `numbers` is all that there is to store or to share."""

    def __init__(self, numbers: Tensor) -> None:
        self.numbers = numbers

    def into(self, matrix: Tensor, axis: int) -> Tensor:
        return _product(matrix, self.numbers, axis)

    def out_of(self, matrix: Tensor, axis: int) -> Tensor:
        return _product(matrix, self.numbers.T, axis)

    def diagonal(self, matrix: Tensor, axis: int) -> Tensor:
        """Of a diagonal matrix, once it is turned."""
        return _product(matrix, self.numbers.square(), axis)

    def empty_gram(self) -> Tensor:
        """In float64, since raw columns make its eigenvalues differ by 1e12."""
        dtype = None if self.numbers.device.type == "mps" else torch.float64
        return torch.zeros_like(self.numbers, dtype=dtype)

    def add_to_gram(self, gram: Tensor, gradient: Tensor) -> None:
        """This side is the last of `gradient`."""
        gradient = gradient.to(gram.dtype)
        gram.addmm_(gradient.T, gradient)

    @staticmethod
    def numbers_from(gram: Tensor) -> Tensor:
        return torch.linalg.eigh(gram).eigenvectors  # type: ignore[no-any-return]


class LeadingAxes:
    """The orthogonal matrix I + W V', a product of Householder reflections. Its first columns are
    the leading directions Q, and the others are nearly the weights' own axes."""

    def __init__(self, numbers: Tensor) -> None:
        self.numbers = numbers
        self._leading, self._w, self._v = numbers

    def into(self, matrix: Tensor, axis: int) -> Tensor:
        return self._reflected(matrix, self._w, self._v, axis)

    def out_of(self, matrix: Tensor, axis: int) -> Tensor:
        return self._reflected(matrix, self._v, self._w, axis)

    def _reflected(self, matrix: Tensor, first: Tensor, second: Tensor, axis: int) -> Tensor:
        along = _product(matrix, first, axis)
        return matrix.addmm_(along, second.T) if axis else matrix.addmm_(second, along)

    def diagonal(self, matrix: Tensor, axis: int) -> Tensor:
        """Exact if `matrix` is a product of a factor for each side, as a prior's precisions are."""
        along, w, v = matrix.mean(1 - axis), self._w, self._v
        turned = along * (1 + 2 * (w * v).sum(1)) + (v @ (w.T * along @ w) * v).sum(1)
        turned = turned.clamp(min=along.min())  # which rounding could pass
        return matrix.mean(axis, keepdim=True) * (turned / along.mean()).unsqueeze(1 - axis)

    def empty_gram(self) -> Tensor:
        return torch.zeros_like(self._leading)

    def add_to_gram(self, gram: Tensor, gradient: Tensor) -> None:
        """It keeps only the Gram matrix's product with the leading directions."""
        gram.addmm_(gradient.T, gradient @ self._leading)

    @staticmethod
    def numbers_from(gram: Tensor) -> Tensor:
        """One step of subspace iteration."""
        packed, sizes = torch.geqrf(gram)
        leading = torch.linalg.householder_product(packed, sizes)
        first = torch.eye(*gram.shape, dtype=gram.dtype, device=gram.device)
        v = packed.tril(-1) + first
        top = v[: gram.shape[1]].T
        w = torch.linalg.solve_triangular(top, leading - first, upper=True, left=False)
        return torch.stack([leading, w, v])


Axes = WholeAxes | LeadingAxes


def first_axes(block: Block, width: int, like: Tensor) -> Axes | None:
    if width == 1 or not block.turns:
        return None
    cheap = width * block.rows * block.columns <= _CHEAP_PRODUCTS
    if width <= _NARROW or (width <= _WIDEST_WHOLE and cheap):
        return WholeAxes(torch.eye(width, device="cpu").to(like))
    generator = torch.Generator().manual_seed(width)
    random = torch.randn(width, _LEADING, generator=generator, device="cpu")
    return LeadingAxes(LeadingAxes.numbers_from(random.double()).to(like))


def following(axes: Axes, gram: Tensor) -> Axes:
    """Those that `gram` calls for, found on the host. If it is useless, the same again."""
    gram = gram.cpu().double()
    largest = gram.abs().max()
    if not (largest.isfinite() and largest > 0):
        return axes
    try:
        numbers = axes.numbers_from(gram / largest)
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        return axes
    return type(axes)(numbers.contiguous().to(axes.numbers)) if numbers.isfinite().all() else axes
