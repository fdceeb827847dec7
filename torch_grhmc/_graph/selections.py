"""Forms that need more than recording: sparse constants, and `z[m] = f(z[m])`."""

from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

_PRODUCTS = {
    "mm": 0,
    "mv": 0,
    "addmm": 1,
    "_sparse_addmm": 1,
    "addmv": 1,
}  # the first factor's place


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


def same_value(a: Any, b: Any, depth: int = 4) -> bool:
    """Whether two nodes are plainly computed alike, as the masks of `z[z > 0] = -z[z > 0]` are."""
    if not (isinstance(a, Node) and isinstance(b, Node)):
        return type(a) is type(b) and bool(a == b)
    if a is b or a.op != "call_function" or not depth:
        return a is b
    alike = (a.target, len(a.args), a.kwargs) == (b.target, len(b.args), b.kwargs)
    return alike and all(same_value(x, y, depth - 1) for x, y in zip(a.args, b.args, strict=True))
