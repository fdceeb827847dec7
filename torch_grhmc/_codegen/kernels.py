"""Loops for the operations that are neither pointwise nor views.

Each takes the function being written, the result's shape and dtype, and the ATen arguments.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from .._graph.memory import natural_order
from .function import Function, loop_index, loops
from .pointwise import filled, pointwise
from .values import (
    Array,
    Body,
    Index,
    Value,
    dense_strides,
    literal,
    padded_strides,
    storage_type,
    view,
    view_array,
)


class Result(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype


def reduced_axes(dims: Any, rank: int) -> list[int]:
    dims = [dims] if isinstance(dims, int) else dims
    return sorted(axis % rank for axis in dims) if dims and rank else list(range(rank))


def _reduction(update: str, clause: str, start: float) -> Callable[..., Value]:
    """`clause` is OpenMP's operator for `update`. Its maximum and minimum would lose a NaN."""

    def kernel(f: Function, out: Result, x: Value, dim: Any = None, *_: Any, **__: Any) -> Value:
        axes = reduced_axes(dim, len(x.shape))
        is_logical = out.dtype == torch.bool or clause in ("|", "&")  # `any` of uint8 is uint8
        if is_logical and x.dtype != torch.bool:
            x = pointwise("_to_copy", [x], x.shape, torch.bool)
        kept = [1 if axis in axes else length for axis, length in enumerate(x.shape)]
        kind = storage_type(out.dtype)
        bound = start if out.dtype.is_floating_point else max(min(start, 2**63 - 1), -(2**63))
        order = [axis for axis in natural_order(x.shape) if x.shape[axis] > 1]
        if x.size and x.size == math.prod(kept):  # nothing to combine
            return view(pointwise("_to_copy", [x], x.shape, out.dtype), lambda t: t.view(out.shape))
        result = f.allocate(kept, out.dtype)
        index, body = loop_index(x.shape), Body()
        place = result.at(loop_index(kept))
        if x.size and order[-1] in axes:
            term = f"({kind}){body.element(x, index)}"
            step = f"{' '.join(body.lines)} total = {update.format('total', term)};"
            pragma = f"omp simd reduction({clause}:total)" if clause else ""
            summed = [axis for axis in order if axis in axes]
            inner = loops(x.shape, summed, step, pragma)
            each = f"{kind} total = {literal(bound, out.dtype)}; {inner} {place} = total;"
            f.add(loops(x.shape, [axis for axis in order if axis not in axes], each), [x, result])
        else:
            f.assign(result, filled(bound, kept, out.dtype))
            f.for_each(
                x.shape,
                lambda b, i: f"{place} = {update.format(place, f'({kind}){b.element(x, i)}')};",
                [x, result],
            )
        return view(result, lambda t: t.view(out.shape))

    return kernel


def _along(f: Function, x: Value, axis: int, setup: str, step: str, result: Array) -> None:
    """Visit `x` along `axis` in order; `step` sees the element as `x`."""
    body = Body()
    element = body.element(x, loop_index(x.shape))
    inner = f"{' '.join(body.lines)} auto x = {element}; {step}"
    others = [other for other in natural_order(x.shape) if other != axis]
    f.add(loops(x.shape, others, f"{setup} {loops(x.shape, [axis], inner)}"), [x, result])


def _position_of(sign: str) -> Callable[..., Value]:
    def kernel(f: Function, out: Result, x: Value, dim: int | None = None, *_: Any) -> Value:
        if dim is None or not x.shape:
            x, dim = view(f.contiguous(x), lambda t: t.view(-1)), 0
        axis = dim % len(x.shape)
        kept = [1 if a == axis else length for a, length in enumerate(x.shape)]
        result, at = f.allocate(kept, out.dtype), loop_index(x.shape)[axis]
        better = f"{at} == 0 || x {sign} best || (x != x && best == best)"
        step = f"if ({better}) {{ best = x; {result.at(loop_index(kept))} = {at}; }}"
        _along(f, x, axis, f"{storage_type(x.dtype)} best = 0;", step, result)
        return view(result, lambda t: t.view(out.shape))

    return kernel


def _scan(sign: str, start: int) -> Callable[..., Value]:
    def kernel(f: Function, out: Result, x: Value, dim: int, **_: Any) -> Value:
        if not x.shape:
            return x
        result = f.allocate(*out)
        step = f"{result.at(loop_index(x.shape))} = total {sign}= x;"
        setup = f"{storage_type(out.dtype)} total = {start};"
        _along(f, x, dim % len(x.shape), setup, step, result)
        return result

    return kernel


def _flip(f: Function, out: Result, x: Value, dims: Sequence[int]) -> Value:
    axes = reduced_axes(dims, len(x.shape)) if dims else []

    def formula(body: Body, index: Index) -> str:
        back = [f"({x.shape[a] - 1} - {i})" if a in axes else i for a, i in enumerate(index)]
        return body.element(x, back)

    return Value(*out, formula, [x])


def _cat(f: Function, out: Result, parts: Sequence[Value], dim: int = 0) -> Value:
    parts = [part for part in parts if part.size]
    if len(parts) == 1 and parts[0].dtype == out.dtype:
        return parts[0]
    result, start = f.allocate(*out), 0
    for part in parts:
        length = part.shape[dim]
        f.assign(view_array(result, lambda t: t.narrow(dim, start, length)), part)  # noqa: B023
        start += length
    return result


def _scatter_into_view(op: Any) -> Callable[..., Value]:
    def kernel(f: Function, out: Result, base: Value, source: Value, *args: Any) -> Value:
        result = f.copy(base)
        f.assign(view_array(result, lambda t: op(t, *args)), source)
        return result

    return kernel


def _unfold_backward(f: Function, out: Result, x: Value, shape: Any, *window: int) -> Value:
    result = f.copy(filled(0, *out))
    windows = view_array(result, lambda t: t.unfold(*window))
    # Windows may overlap, but no two elements along one axis do, so the inner loop is safe.
    f.assign(windows, x, "+=")
    return result


def _place(body: Body, places: Value, index: Index, size: int) -> str:
    place = body.element(places, index)
    known = places.buffer.constant if isinstance(places, Array) else None
    is_safe = known is not None and bool(((known >= 0) & (known < size)).all())
    return place if is_safe else f"within({place}, {size})"


def _take(f: Function, out: Result, x: Value, places: Value) -> Value:
    table = f.contiguous(x)

    def formula(body: Body, index: Index) -> str:
        return body.let(out.dtype, f"{table.pointer}[{_place(body, places, index, x.size)}]")

    return Value(*out, formula, [table, places], cost=3)


def _put(f: Function, out: Result, x: Value, places: Value, new: Value, add: bool = False) -> Value:
    result = f.copy(x, dense_strides(x.shape))
    if new.shape != places.shape:
        new = view(f.contiguous(new), lambda t: t.view(places.shape))

    def statement(body: Body, index: Index) -> str:
        place, value = _place(body, places, index, x.size), body.element(new, index)
        return f"{result.pointer}[{place}] {'+=' if add else '='} {value};"

    f.for_each(places.shape, statement, [result, places, new], independent=False)
    return result


def _bmm(f: Function, out: Result, a: Value, b: Value) -> Value:
    """Vectorise along whichever of m, n and k is long and needs the least rearranging."""
    (batch, m, k), n = a.shape, b.shape[2]

    def runs_along(x: Value, axis: int) -> bool:
        if isinstance(x, Array):
            return x.strides[axis] == 1 or x.buffer.constant is not None
        return natural_order(x.shape)[-1] == axis

    def laid(x: Value, axis: int | None) -> Array:
        if axis is None or (isinstance(x, Array) and x.strides[axis] == 1):
            return f.array(x)
        return f.array(x, padded_strides(x.shape, [0, 3 - axis, axis]))

    def cost(length: int, wanted: list[tuple[Value, int]], extra: float) -> float:
        copies = sum(x.size for x, axis in wanted if not runs_along(x, axis))
        return batch * m * n * k * (1 / 8 + 1.5 / max(length, 1)) + 2 * copies + extra

    costs = {
        "n": cost(n, [(b, 2)], 2 * batch * m * n * (m > n)),
        "m": cost(m, [(a, 1)], 2 * batch * m * n * (n >= m)),
        "k": cost(k, [(a, 2), (b, 1)], 3 * batch * m * n),
    }
    form = min(costs, key=costs.__getitem__)
    left = laid(a, {"m": 1, "k": 2}.get(form))
    right = laid(b, {"n": 2, "k": 1}.get(form))
    order = {"m": [0, 2, 1], "n": [0, 1, 2]}.get(form, natural_order(out.shape))
    result = f.allocate(*out, padded_strides(out.shape, order))
    x, y, z = left, right, result
    if form == "m":
        x, y, z = (view_array(array, lambda t: t.mT) for array in (right, left, result))
    sizes = [z.shape[1], z.shape[2], k, *x.strides[1:], *y.strides[1:], *z.strides[1:]]
    pointers = ", ".join(f"{array.pointer} + i0 * {array.strides[0]}" for array in (x, y, z))
    shape = f"Product<{storage_type(out.dtype)}, {', '.join(map(str, sizes))}>"
    call = f"{shape}::{'by_dots' if form == 'k' else 'by_rows'}({pointers});"
    f.add(f"for (long i0 = 0; i0 < {batch}; i0++) {call}", [x, y, z])
    return result


def _per_matrix(f: Function, routine: str, sizes: Sequence[int], *arrays: Array) -> None:
    batch = math.prod(arrays[0].shape[:-2])
    pointers = ", ".join(f"{a.pointer} + i0 * {a.size // batch}" for a in arrays)
    call = f"{routine}({pointers}, {', '.join(map(str, sizes))});"
    f.add(f"for (long i0 = 0; i0 < {batch}; i0++) {call}", arrays)


def _cholesky(f: Function, out: None, matrix: Value, **_: Any) -> list[Value]:
    factor = f.copy(matrix, dense_strides(matrix.shape))
    _per_matrix(f, "cholesky", matrix.shape[-1:], factor)
    return [factor, filled(0, matrix.shape[:-2], torch.int32)]  # a failure shows as NaN


def _solve_triangular(
    f: Function, out: Result, a: Value, b: Value, upper: bool, unitriangular: bool = False
) -> Value:
    solution = f.copy(b, dense_strides(b.shape))
    sizes = [*b.shape[-2:], int(upper), int(unitriangular)]
    _per_matrix(f, "solve_triangular", sizes, f.contiguous(a), solution)
    return solution


def eliminate(matrix: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """The inverse, and the sign and logarithm of the determinant."""
    return torch.linalg.inv_ex(matrix)[0].contiguous(), *torch.linalg.slogdet(matrix)


def _eliminate(f: Function, out: None, matrix: Value) -> list[Value]:
    rows, batch = dense_strides(matrix.shape), matrix.shape[:-2]
    results = [f.allocate(matrix.shape, matrix.dtype, rows)]
    results += [f.allocate(batch, matrix.dtype, dense_strides(batch)) for _ in range(2)]
    _per_matrix(f, "eliminate", matrix.shape[-1:], f.copy(matrix, rows), *results)
    return list(results)


def _argsort(f: Function, out: Result, rows: Value) -> Value:
    places = f.allocate(*out, dense_strides(out.shape))
    _per_matrix(f, "argsort", out.shape[-1:], f.contiguous(rows), places)
    return places


def argsort_rows(rows: torch.Tensor) -> torch.Tensor:
    """The order of (..., 1, length)."""
    return rows.argsort(dim=-1, stable=True).contiguous()


KERNELS: dict[str, Callable[..., Any]] = {
    "sum": _reduction("{} + {}", "+", 0),
    "prod": _reduction("{} * {}", "*", 1),
    "any": _reduction("{} | {}", "|", 0),
    "all": _reduction("{} & {}", "&", 1),
    "amax": _reduction("larger({}, {})", "", -math.inf),
    "amin": _reduction("smaller({}, {})", "", math.inf),
    "argmax": _position_of(">"),
    "argmin": _position_of("<"),
    "cumsum": _scan("+", 0),
    "cumprod": _scan("*", 1),
    "flip": _flip,
    "cat": _cat,
    "slice_scatter": _scatter_into_view(torch.ops.aten.slice.Tensor),
    "select_scatter": _scatter_into_view(torch.select),
    "diagonal_scatter": _scatter_into_view(torch.diagonal),
    "unfold_backward": _unfold_backward,
    "take": _take,
    "put": _put,
    "bmm": _bmm,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "eliminate": _eliminate,
    "argsort_rows": _argsort,
}
