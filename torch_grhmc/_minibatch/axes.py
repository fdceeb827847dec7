"""Rotates one side of a stack's blocks to the eigenvectors of their gradients' Gram matrices: to
all of them, or if the side is wide to the leading ones. No wide side's square is formed."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .layout import Stack

ROWS, COLUMNS = 1, 2  # the axes of a stack
_LEADING = 32  # directions of a wide side. Eight or 16 predicted worse, and more no better
_NARROW = 2 * _LEADING  # up to this width, a whole basis costs no more than the leading directions
_WIDEST_WHOLE = 256  # beyond this, a window has too few gradients to find them all
_CHEAP_PRODUCTS = 2**20  # in rotating one side of a block: a tenth of a small compiled step


def _product(stack: Tensor, factor: Tensor, axis: int) -> Tensor:
    """It sums over that axis of `stack`, and over the rows of `factor`."""
    return torch.bmm(stack, factor) if axis == COLUMNS else torch.bmm(factor.mT, stack)


class WholeAxes:
    """An orthogonal matrix for each block. `numbers` is all that there is to store or to share.

    Each method may write over the stack that it is given.
    """

    def __init__(self, numbers: Tensor, axis: int) -> None:
        self.numbers, self.axis = numbers, axis

    def into(self, stack: Tensor) -> Tensor:
        return _product(stack, self.numbers, self.axis)

    def out_of(self, stack: Tensor) -> Tensor:
        return _product(stack, self.numbers.mT, self.axis)

    def diagonal(self, stack: Tensor) -> Tensor:
        """The diagonal that a diagonal matrix has once it is rotated."""
        return _product(stack, self.numbers.square(), self.axis)

    def empty_gram(self) -> Tensor:
        """It is in float64, since raw columns make its eigenvalues differ by 1e12."""
        dtype = None if self.numbers.device.type == "mps" else torch.float64
        return torch.zeros_like(self.numbers, dtype=dtype)

    def add_to_gram(self, gram: Tensor, gradient: Tensor) -> None:
        gradient = gradient.to(gram.dtype).transpose(self.axis, COLUMNS)
        gram.baddbmm_(gradient.mT, gradient)

    @staticmethod
    def numbers_from(gram: Tensor) -> Tensor:
        return torch.linalg.eigh(gram.double()).eigenvectors  # type: ignore[no-any-return]


class LeadingAxes:
    """The orthogonal matrix I + W V', a product of Householder reflections. Its first columns are
    the leading directions Q, and the others are nearly the weights' own axes."""

    def __init__(self, numbers: Tensor, axis: int) -> None:
        self.numbers, self.axis = numbers, axis
        self._w, self._v = numbers.unbind(1)

    def into(self, stack: Tensor) -> Tensor:
        return self._reflected(stack, self._w, self._v)

    def out_of(self, stack: Tensor) -> Tensor:
        return self._reflected(stack, self._v, self._w)

    def _reflected(self, stack: Tensor, first: Tensor, second: Tensor) -> Tensor:
        along = _product(stack, first, self.axis)
        if self.axis == COLUMNS:
            return stack.baddbmm_(along, second.mT)
        return stack.baddbmm_(second, along)

    def diagonal(self, stack: Tensor) -> Tensor:
        """It is exact for a product of a factor for each side, as a prior's precisions are."""
        across, w, v = ROWS + COLUMNS - self.axis, self._w, self._v
        along = stack.mean(across)
        rotated = along * (1 + 2 * (w * v).sum(2)) + (v @ (w.mT * along[:, None] @ w) * v).sum(2)
        rotated = rotated.maximum(along.amin(1, keepdim=True))  # which rounding could pass
        shape = (rotated / along.mean(1, keepdim=True)).unsqueeze(across)
        return stack.mean(self.axis, keepdim=True) * shape

    def empty_gram(self) -> Tensor:
        return self._w.new_zeros(self._w.shape)

    def add_to_gram(self, gram: Tensor, gradient: Tensor) -> None:
        """It keeps only the Gram matrix's product with the leading directions."""
        gradient = gradient.transpose(self.axis, COLUMNS)
        along, top = torch.bmm(gradient, self._w), self._v[:, :_LEADING].mT
        gram.baddbmm_(gradient.mT, torch.baddbmm(gradient[:, :, :_LEADING], along, top))

    @staticmethod
    def numbers_from(gram: Tensor) -> Tensor:
        """It takes one step of subspace iteration."""
        packed, sizes = torch.geqrf(gram)
        leading = torch.linalg.householder_product(packed, sizes)
        leading.diagonal(0, 1, 2).sub_(1.0)
        v = packed.tril_(-1)
        v.diagonal(0, 1, 2).fill_(1.0)
        w = torch.linalg.solve_triangular(v[:, :_LEADING].mT, leading, upper=True, left=False)
        return torch.stack([w, v], 1)


Axes = WholeAxes | LeadingAxes


def first_axes(stack: Stack, like: Tensor) -> list[Axes]:
    """For those of its sides that rotate."""

    def for_each_block(numbers: Tensor) -> Tensor:
        return numbers.to(like).repeat_interleave(stack.blocks, 0).contiguous()

    found: list[Axes] = []
    for axis, width in ((ROWS, stack.rows), (COLUMNS, stack.columns)):
        if width <= 1 or not stack.rotates:
            continue
        is_cheap = width * stack.rows * stack.columns <= _CHEAP_PRODUCTS
        if width <= _NARROW or (width <= _WIDEST_WHOLE and is_cheap):
            found.append(WholeAxes(for_each_block(torch.eye(width, device="cpu")[None]), axis))
        else:
            generator = torch.Generator().manual_seed(width)
            random = torch.randn(1, width, _LEADING, generator=generator, device="cpu")
            found.append(
                LeadingAxes(for_each_block(LeadingAxes.numbers_from(random.to(like.dtype))), axis)
            )
    return found


def follow(axes: Sequence[Axes], grams: Sequence[Tensor], share: Callable[[Tensor], Any]) -> None:
    """Rotate each of `axes` as its Gram matrices call for. A block whose matrix is useless stays.

    The factorisations run on the host, which the matrices of one type reach in one copy. `share`
    gives every rank the first one's results, since an eigenbasis is not unique.
    """
    if not axes:
        return
    on_host: dict[int, Tensor] = {}
    for dtype in {gram.dtype for gram in grams}:
        alike = {at: gram for at, gram in enumerate(grams) if gram.dtype == dtype}
        joined = torch.cat([gram.flatten() for gram in alike.values()]).cpu()
        on_host |= zip(alike, joined.split([gram.numel() for gram in alike.values()]), strict=True)
    sizes, like = [side.numbers.numel() for side in axes], axes[0].numbers
    found = torch.full([sum(sizes)], torch.nan, dtype=like.dtype, device="cpu")
    for at, (side, place) in enumerate(zip(axes, found.split(sizes), strict=True)):
        matrices = on_host[at].view(grams[at].shape)
        matrices.div_(matrices.abs().amax((1, 2), keepdim=True))
        is_useful = matrices.sum((1, 2)).isfinite()
        with contextlib.suppress(torch.linalg.LinAlgError):  # type: ignore[attr-defined]
            numbers = side.numbers_from(matrices[is_useful])
            place.view(side.numbers.shape)[is_useful] = numbers.to(like.dtype)
    share(found := found.to(like.device))
    for side, part in zip(axes, found.split(sizes), strict=True):
        old, new = side.numbers.flatten(1), part.view(len(side.numbers), -1)
        torch.where(new.sum(1, keepdim=True).isfinite(), new, old, out=old)
