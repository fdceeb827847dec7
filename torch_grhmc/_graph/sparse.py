"""Operations on sparse constants, in terms of dense ones."""

from typing import Any

import torch
from torch import Tensor

# The place of each one's first factor.
_PRODUCTS = {"mm": 0, "mv": 0, "addmm": 1, "_sparse_addmm": 1, "addmv": 1}


def is_sparse(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout != torch.strided


def _sparse_times(matrix: Tensor, dense: Tensor) -> Tensor:
    entries = matrix.to_sparse_coo().coalesce()
    (rows, columns), values = entries.indices(), entries.values().to(dense.dtype)
    terms = dense.index_select(0, columns) * values.reshape(-1, *[1] * (dense.ndim - 1))
    return dense.new_zeros(len(matrix), *dense.shape[1:]).index_add(0, rows, terms)


def with_sparse(op: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """`op` by dense operations. A product's work stays linear in the entries."""
    if name not in _PRODUCTS:
        return op(*(arg.to_dense() if is_sparse(arg) else arg for arg in args), **kwargs)
    a, b = args[_PRODUCTS[name] :][:2]
    product = _sparse_times(a, b) if is_sparse(a) else _sparse_times(b.t(), a.t()).t()
    if not _PRODUCTS[name]:
        return product
    alpha, beta = kwargs.get("alpha", 1), kwargs.get("beta", 1)
    return alpha * product + beta * args[0].to_dense() if beta else alpha * product
