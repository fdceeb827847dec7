"""Tensors as the code generator sees them: arrays in memory, or formulas not yet evaluated."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Index = Sequence[str]
Reading = tuple[tuple[int, ...], int]  # strides and an offset


class UnsupportedError(Exception):
    """The graph holds something that cannot be compiled."""


def storage_type(dtype: torch.dtype) -> str:
    """`flag` is an integer as wide as the working type, so that loops over both vectorise."""
    if dtype.is_complex:
        raise UnsupportedError("complex numbers")
    names = {torch.float64: "double", torch.float32: "float", torch.bool: "flag"}
    return names.get(dtype, "i64")


def scalar_type(dtype: torch.dtype) -> str:
    return "bool" if dtype == torch.bool else storage_type(dtype)


def literal(number: Any, dtype: torch.dtype) -> str:
    if not dtype.is_floating_point:
        number = bool(number) if dtype == torch.bool else number
        return f"({scalar_type(dtype)}){int(number) % 2**64}ULL"
    text = '__builtin_nan("")' if math.isnan(number) else float(number).hex()
    return f"({scalar_type(dtype)})({text.replace('inf', '__builtin_inf()')})"


@dataclasses.dataclass(eq=False)
class Buffer:
    name: str
    dtype: torch.dtype
    size: int
    constant: Tensor | None = None  # its contents, (blocks, size), if they are known before the run


class Body:
    """The straight-line code for one element. Equal expressions are evaluated once."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names: dict[str, str] = {}
        self._elements: dict[Any, str] = {}

    def let(self, dtype: torch.dtype, expression: str) -> str:
        definition = f"{scalar_type(dtype)} % = {expression};"
        if definition not in self._names:
            self._names[definition] = f"t{len(self._names)}"
            self.lines.append(definition.replace("%", self._names[definition], 1))
        return self._names[definition]

    def element(self, value: "Value", index: Index) -> str:
        """`value` at `index`, which is broadcast from the right."""
        own = index[len(index) - len(value.shape) :]
        key = value, tuple(i if n > 1 else "0" for i, n in zip(own, value.shape, strict=True))
        if key not in self._elements:
            self._elements[key] = value.formula(self, key[1])
        return self._elements[key]


class Value:
    """A formula for each element. `cost` counts the operations in it.

    `readings` has the buffers of which each element reads just one place, and how that is found.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: torch.dtype,
        formula: Callable[[Body, Index], str],
        sources: Sequence["Value"] = (),
        cost: int = 0,
    ) -> None:
        self.shape, self.dtype, self.formula = tuple(shape), dtype, formula
        self.size = math.prod(shape)
        self.buffers: frozenset[Buffer] = frozenset().union(*(s.buffers for s in sources))
        self.cost: int = cost + sum(source.cost for source in sources)
        self.readings: dict[Buffer, Reading] = {}


class Array(Value):
    def __init__(
        self, buffer: Buffer, shape: Sequence[int], strides: Sequence[int], offset: int = 0
    ) -> None:
        super().__init__(shape, buffer.dtype, lambda body, i: body.let(self.dtype, self.at(i)))
        self.buffer, self.strides, self.offset = buffer, tuple(strides), offset
        self.buffers = frozenset([buffer])
        self.readings = {buffer: _reading(shape, strides, offset)}

    def at(self, index: Index) -> str:
        return f"{self.buffer.name}[{affine(index, self.strides, self.offset)}]"

    @property
    def pointer(self) -> str:
        return f"({self.buffer.name} + {self.offset})"

    def has_strides(self, wanted: Sequence[int]) -> bool:
        return all(
            n == 1 or a == b for n, a, b in zip(self.shape, self.strides, wanted, strict=True)
        )


def _reading(shape: Sequence[int], strides: Sequence[int], offset: int) -> Reading:
    return tuple(s if n > 1 else 0 for n, s in zip(shape, strides, strict=True)), offset


def shared_readings(shape: Sequence[int], sources: Sequence[Value]) -> dict[Buffer, Reading]:
    """Of a pointwise function of `sources`."""
    found: dict[Buffer, set[Reading | None]] = {}
    for source in sources:
        for buffer in source.buffers:
            reading = source.readings.get(buffer) if source.shape == tuple(shape) else None
            found.setdefault(buffer, set()).add(reading)
    return {b: reading for b, each in found.items() if len(each) == 1 and (reading := each.pop())}


def affine(index: Index, strides: Sequence[int], offset: int) -> str:
    terms = [f"{i} * {s}" for i, s in zip(index, strides, strict=True) if s and i != "0"]
    return f"({' + '.join([*terms, str(offset)])})" if terms else str(offset)


def dense_strides(shape: Sequence[int], order: Sequence[int] | None = None) -> list[int]:
    """Row-major, or with the axes in `order` from outermost to innermost."""
    strides, step = [0] * len(shape), 1
    for axis in reversed(order or range(len(shape))):
        strides[axis] = step
        step *= shape[axis]
    return strides


def padded_strides(shape: Sequence[int], order: Sequence[int]) -> list[int]:
    """As `dense_strides`, but each long row of a matrix starts on a vector boundary."""
    lengths = list(shape)
    axes = [axis for axis in order if shape[axis] > 1]
    if len(axes) == 2 and shape[axes[1]] > 128:
        lengths[axes[1]] = -(-shape[axes[1]] // 8) * 8
    return dense_strides(lengths, order)


def extent(shape: Sequence[int], strides: Sequence[int]) -> int:
    return 1 + sum(max(n - 1, 0) * stride for n, stride in zip(shape, strides, strict=True))


def view(value: Value, apply: Callable[[Tensor], Tensor]) -> Value:
    """A view of `value`. torch works out the strides, on a tensor whose memory is never touched.

    Raises RuntimeError for a reshape that strides cannot express.
    """

    def probe(strides: Sequence[int], offset: int = 0) -> Tensor:
        memory = torch.empty(offset + extent(value.shape, strides), dtype=torch.uint8, device="cpu")
        return apply(memory.as_strided(value.shape, strides, offset))

    if isinstance(value, Array):
        seen = probe(value.strides, value.offset)
        return Array(value.buffer, seen.shape, seen.stride(), int(seen.storage_offset()))
    rank = len(value.shape)
    axes = [probe([int(a == axis) for a in range(rank)]) for axis in range(rank)]

    def formula(body: Body, index: Index) -> str:
        return body.element(
            value, [affine(index, a.stride(), int(a.storage_offset())) for a in axes]
        )

    result = Value(probe([0] * rank).shape, value.dtype, formula, [value])
    for buffer, reading in value.readings.items():
        seen = probe(*reading)
        result.readings[buffer] = _reading(seen.shape, seen.stride(), int(seen.storage_offset()))
    return result


def view_array(array: Array, apply: Callable[[Tensor], Tensor]) -> Array:
    seen = view(array, apply)
    assert isinstance(seen, Array)
    return seen
