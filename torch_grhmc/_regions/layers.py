"""Smooth operations, rewritten so that they batch, compile and fail softly.

A rewrite returns `NotImplemented` to leave the operation as it is.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

aten = torch.ops.aten
_MOST_COPIES = 3  # of the data in a convolution's patches; see `accelerator._DATA_SHARE`
_MOST_COPIES_OF_LITTLE = 9  # a 3 x 3 kernel's
_LITTLE_DATA = 1_000_000  # numbers


def per_axis(values: Sequence[int], axes: int) -> list[int]:
    return list(values) * axes if len(values) == 1 else list(values)


def windows(
    x: Tensor,
    size: Sequence[int],
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    fill: float,
) -> Tensor:
    """Sliding windows over the last axes of `x`, shaped (..., *positions, *size)."""
    axes = len(size)
    stride, padding, dilation = (per_axis(v, axes) for v in (stride, padding, dilation))
    if any(padding):
        x = functional.pad(x, [side for pad in padding[::-1] for side in (pad, pad)], value=fill)
    first = x.ndim - axes
    for axis in range(axes):
        span = dilation[axis] * (size[axis] - 1) + 1
        x = x.unfold(first + axis, span, stride[axis])[..., :: dilation[axis]]
    return x


def _convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
) -> Any:
    """One matrix product with the rows innermost.

    A first layer's patches would become a constant, which is fast but holds many copies of the
    data. Where that is too much, a condition on the weights has them cut out anew each time.
    """
    if transposed:
        return NotImplemented
    axes = weight.ndim - 2
    copies = weight.shape[2:].numel() / math.prod(per_axis(stride, axes))
    if copies > (_MOST_COPIES_OF_LITTLE if x.numel() < _LITTLE_DATA else _MOST_COPIES):
        first = weight.flatten()[0]
        x = torch.where(first != first, 0.0, x)
    seen = windows(x, weight.shape[2:], stride, padding, dilation, 0.0)
    positions = range(2, 2 + axes)
    patches = seen.permute(1, *range(2 + axes, 2 + 2 * axes), *positions, 0)
    filters = weight.reshape(groups, len(weight) // groups, -1)
    out = torch.bmm(filters, patches.reshape(groups, filters.shape[2], -1))
    out = out.reshape(len(weight), *seen.shape[2 : 2 + axes], len(x)).movedim(-1, 0)
    return out if bias is None else out + bias.reshape(-1, *[1] * axes)


def _batch_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mean: Tensor,
    variance: Tensor,
    training: bool,
    momentum: float,
    eps: float,
) -> tuple[Tensor]:
    shape = (-1, *[1] * (x.ndim - 2))
    if training:
        others = [0, *range(2, x.ndim)]
        mean = x.mean(others)
        variance = (x - mean.reshape(shape)).square().mean(others)
    x = (x - mean.reshape(shape)) * (variance + eps).rsqrt().reshape(shape)
    x = x if weight is None else x * weight.reshape(shape)
    return (x if bias is None else x + bias.reshape(shape),)


def _cholesky_ex(matrix: Tensor, upper: bool = False, **_: Any) -> tuple[Tensor, Tensor]:
    """A failed factorisation gives NaN, which rejects the step, and not finite nonsense."""
    triangle = (matrix.mT if upper else matrix).tril()
    factor, failed = torch.linalg.cholesky_ex(triangle + triangle.tril(-1).mT)
    factor = torch.where(failed[..., None, None] == 0, factor, math.nan)
    return (factor.mT if upper else factor), failed


def _index_put(x: Tensor, indices: Sequence[Any], values: Tensor, accumulate: bool = False) -> Any:
    """`x[mask] = value`, whose mask may depend on the parameters."""
    mask = indices[0]
    if len(indices) > 1 or mask is None or mask.dtype != torch.bool or values.numel() != 1:
        return NotImplemented
    value = values.reshape(())
    mask = mask.reshape(*mask.shape, *[1] * (x.ndim - mask.ndim))
    return torch.where(mask, x + value if accumulate else value, x)


def _embedding(weight: Tensor, indices: Tensor, *_: Any) -> Tensor:
    """Without `padding_idx`, whose row autograd would give no gradient."""
    return weight.index_select(0, indices.reshape(-1)).reshape(*indices.shape, weight.shape[1])


def _embedding_bag(
    weight: Tensor,
    indices: Tensor,
    offsets: Tensor,
    scale_gradient: bool = False,
    mode: int = 0,
    sparse: bool = False,
    factors: Tensor | None = None,
    last_offset: bool = False,
    padding: int = -1,
) -> tuple[Tensor]:
    bags = torch.bucketize(torch.arange(len(indices), device=offsets.device), offsets, right=True)
    kept = indices != padding
    rows = _embedding(weight, indices[kept])
    rows = rows if factors is None else rows * factors[kept, None]
    places = (bags[kept, None] - 1).expand_as(rows)
    empty = weight.new_zeros(len(offsets) - last_offset, weight.shape[1])
    if mode == 2:
        return (empty.scatter_reduce(0, places, rows, "amax", include_self=False),)
    counts = empty.scatter_add(0, places, torch.ones_like(rows)).clamp(min=1) if mode else 1
    return (empty.scatter_add(0, places, rows) / counts,)


def _masked_select(x: Tensor, mask: Tensor) -> Tensor:
    """Tracing has already refused a mask that depends on the parameters."""
    x, mask = torch.broadcast_tensors(x, mask)
    return x[mask]


def _layer_norm(
    x: Tensor, shape: Sequence[int], weight: Tensor | None, bias: Tensor | None, eps: float
) -> tuple[Tensor]:
    axes = list(range(-len(shape), 0))
    x = x - x.mean(axes, keepdim=True)
    x = x * (x.square().mean(axes, keepdim=True) + eps).rsqrt()
    x = x if weight is None else x * weight
    return (x if bias is None else x + bias,)


def _group_norm(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, *sizes: Any
) -> tuple[Tensor]:
    """torch's own kernel needs a layout, which a graph does not keep."""
    *_, groups, eps = sizes
    grouped = x.unflatten(1, (groups, -1))
    x = _layer_norm(grouped, grouped.shape[2:], None, None, eps)[0].flatten(1, 2)
    shape = (-1, *[1] * (x.ndim - 2))
    x = x if weight is None else x * weight.reshape(shape)
    return (x if bias is None else x + bias.reshape(shape),)


def inverse(matrix: Tensor) -> Tensor:
    inverted, failed = torch.linalg.inv_ex(matrix)
    return torch.where(failed[..., None, None] == 0, inverted, math.nan)


def _solve_ex(a: Tensor, b: Tensor, left: bool = True, **_: Any) -> tuple[Tensor]:
    if b.ndim == 1 or b.shape == a.shape[:-1]:
        return ((inverse(a) @ b.unsqueeze(-1)).squeeze(-1),)
    return (inverse(a) @ b if left else b @ inverse(a),)


def _cross_entropy(
    p: Tensor, y: Tensor, weight: Tensor | None = None, reduction: int = 1
) -> Tensor:
    """torch's own kernel raises on the NaN of a trial step."""
    least = math.exp(-100)
    losses = -(y * (p + least).log() + (1 - y) * (1 - p + least).log())
    losses = losses if weight is None else losses * weight
    return (losses.mean() if reduction == 1 else losses.sum()) if reduction else losses


def _cdist(a: Tensor, b: Tensor, order: float, mode: Any) -> Any:
    gaps = a.unsqueeze(-2) - b.unsqueeze(-3)
    distances = torch.linalg.vector_norm(gaps, order, -1)
    return distances if order else distances + 0 * gaps.sum(-1)  # which passes a NaN on


def _weight_norm(direction: Tensor, size: Tensor, dim: int = 0) -> tuple[Tensor]:
    others = [axis for axis in range(direction.ndim) if axis != dim]
    squares = direction.square().sum(others, keepdim=True) if others else direction.square()
    return (direction * size * squares.rsqrt(),)


REWRITES: dict[str, Callable[..., Any]] = {
    "convolution": _convolution,
    "native_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
    "linalg_cholesky_ex": _cholesky_ex,
    "cholesky": lambda matrix, upper=False: _cholesky_ex(matrix, upper)[0],
    "_linalg_solve_ex": _solve_ex,
    "binary_cross_entropy": _cross_entropy,
    "_cdist_forward": _cdist,
    "_weight_norm_interface": _weight_norm,
    "unsafe_split": torch.split,
    "unsafe_split_with_sizes": torch.split,
    "index_put": _index_put,
    "embedding": _embedding,
    "_embedding_bag": _embedding_bag,
    "_embedding_bag_forward_only": _embedding_bag,
    "masked_select": _masked_select,
    "masked_fill": lambda x, mask, value: torch.where(mask, value, x),
}
