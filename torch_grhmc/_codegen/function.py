"""The statements and the memory of one generated C++ function."""

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence

import torch
from torch import Tensor

from .._graph.internals import storage_id
from .._graph.memory import layout_key
from .._graph.simplify import compact
from .values import (
    Array,
    Body,
    Buffer,
    Index,
    Value,
    dense_strides,
    extent,
    natural_order,
    padded_strides,
    storage_type,
)

_STACK_ELEMENTS = 32  # smaller buffers are local arrays, which the compiler can keep in registers
_ALIGNMENT = 64  # bytes: a cache line, and the widest vector
_ALIGNED_ELEMENTS = _ALIGNMENT // 4


class Constants:
    """The data of a program. They are passed at run time, so new data needs no new build."""

    def __init__(self, real: torch.dtype) -> None:
        self.real = real
        self.used: dict[Buffer, int] = {}
        self.callbacks: list[object] = []  # their addresses are among the data
        self._known: dict[Hashable, tuple[Array, Tensor]] = {}

    def working_in(self, real: torch.dtype) -> "Constants":
        """The same data, for code in another precision."""
        other = copy.copy(self)
        other.real = real
        return other

    def stored(self, dtype: torch.dtype) -> torch.dtype:
        flag = torch.int64 if self.real == torch.float64 else torch.int32
        return {"flag": flag, "i64": torch.int64}.get(storage_type(dtype), dtype)

    def array(
        self, tensor: Tensor, strides: Sequence[int] | None = None, blocked: bool = False
    ) -> Array:
        """If `blocked`, the array is `tensor[block]` within a loop over `block`."""
        blocks, kind = tensor if blocked else tensor[None], self.stored(tensor.dtype)
        key = storage_id(blocks), layout_key(blocks), kind, strides and tuple(strides)
        if key not in self._known:
            small = compact(blocks) if strides is None else blocks
            count, *shape = small.shape
            strides = strides or padded_strides(shape, natural_order(shape))
            size = extent(shape, strides)
            flat = torch.zeros(count, -(-size // _ALIGNED_ELEMENTS) * _ALIGNED_ELEMENTS, dtype=kind)
            flat.as_strided(small.shape, [flat.stride(0), *strides]).copy_(small)
            buffer = Buffer(f"c{len(self._known)}", tensor.dtype, size, flat)
            strides = [s if n > 1 else 0 for n, s in zip(shape, strides, strict=True)]
            self._known[key] = Array(buffer, blocks.shape[1:], strides), tensor
        return self._known[key][0]

    def slot(self, buffer: Buffer) -> int:
        return self.used.setdefault(buffer, len(self.used))


def loops(shape: Sequence[int], axes: Sequence[int], inner: str, pragma: str = "") -> str:
    """`inner` within a loop for each of `axes`; `pragma` goes on the innermost."""
    for axis in reversed([axis for axis in axes if shape[axis] != 1]):
        head = f"\n#pragma {pragma}\n" if pragma and shape[axis] >= 4 else ""
        inner = f"{head}for (long i{axis} = 0; i{axis} < {shape[axis]}; i{axis}++) {{ {inner} }}"
        pragma = ""
    return f"{{ {inner} }}"


def loop_index(shape: Sequence[int]) -> list[str]:
    return [f"i{axis}" if length != 1 else "0" for axis, length in enumerate(shape)]


class Function:
    """`prefix` names its buffers, apart from those of a function that it is written inside."""

    def __init__(self, constants: Constants, prefix: str = "b") -> None:
        self.constants = constants
        self.spare_bytes = 0  # that its statements use at `spare`
        self._prefix = prefix
        self._statements: list[tuple[str, frozenset[Buffer]]] = []
        self._temporaries: list[Buffer] = []
        # A result can take the memory of an operand that it reads last, element by element.
        self._may_overwrite: dict[Buffer, list[Buffer]] = {}

    def add(self, code: str, values: Iterable[Value] = ()) -> None:
        self._statements.append((code, frozenset().union(*(v.buffers for v in values))))

    def allocate(
        self, shape: Sequence[int], dtype: torch.dtype, strides: Sequence[int] | None = None
    ) -> Array:
        strides = strides or padded_strides(shape, natural_order(shape))
        buffer = Buffer(f"{self._prefix}{len(self._temporaries)}", dtype, extent(shape, strides))
        self._temporaries.append(buffer)
        return Array(buffer, shape, strides)

    def for_each(
        self,
        shape: Sequence[int],
        statement: Callable[[Body, Index], str],
        values: Iterable[Value],
        independent: bool = True,
    ) -> None:
        """Run `statement` at each index; `independent` lets the innermost loop vectorise."""
        if 0 not in shape:
            body = Body()
            last = statement(body, loop_index(shape))
            pragma = "omp simd" if independent else ""
            self.add(
                loops(shape, natural_order(shape), " ".join([*body.lines, last]), pragma), values
            )

    def assign(self, target: Array, value: Value, operator: str = "=") -> Array:
        def statement(body: Body, index: Index) -> str:
            return f"{target.at(index)} {operator} {body.element(value, index)};"

        self.for_each(target.shape, statement, [target, value])
        return target

    def copy(self, value: Value, strides: Sequence[int] | None = None) -> Array:
        target = self.allocate(value.shape, value.dtype, strides)
        own = target.buffer
        self._may_overwrite[own] = [
            buffer
            for buffer, reading in value.readings.items()
            if (reading, buffer.dtype, buffer.size) == (target.readings[own], own.dtype, own.size)
        ]
        return self.assign(target, value)

    def array(self, value: Value, strides: Sequence[int] | None = None) -> Array:
        """`value` in memory, with `strides` if they are given."""
        if not isinstance(value, Array):
            return self.copy(value, strides)
        if strides is None or value.has_strides(strides):
            return value
        if value.buffer.constant is None:
            return self.copy(value, strides)
        flat = value.buffer.constant
        seen = flat.as_strided(
            [len(flat), *value.shape], [flat.stride(0), *value.strides], value.offset
        )
        return self.constants.array(seen.to(value.dtype), strides, blocked=True)

    def contiguous(self, value: Value) -> Array:
        return self.array(value, dense_strides(value.shape))

    def render(self) -> tuple[str, int]:
        """The body, and the bytes that it needs at `work`. Callees get the memory at `spare`."""
        first: dict[Buffer, int] = {}
        last: dict[Buffer, int] = {}
        for place, (_, buffers) in enumerate(self._statements):
            for buffer in sorted(buffers, key=lambda buffer: buffer.name):
                first.setdefault(buffer, place)
                last[buffer] = place
        temporaries = set(self._temporaries)
        head, held, needed = [], list[tuple[int, int, Buffer]](), 0
        for buffer, place in first.items():
            kind = storage_type(buffer.dtype)
            if buffer.constant is not None:
                slot = self.constants.slot(buffer)
                block = f" + block * {buffer.constant.stride(0)}" * (len(buffer.constant) > 1)
                head.append(f"const {kind}* {buffer.name} = (const {kind}*)data[{slot}]{block};")
            elif buffer in temporaries and buffer.size <= _STACK_ELEMENTS:
                head.append(f"{kind} {buffer.name}[{max(buffer.size, 1)}];")
            elif buffer in temporaries:
                held = sorted((h for h in held if last[h[2]] >= place), key=lambda h: h[0])
                spent = [b for b in self._may_overwrite.get(buffer, ()) if last[b] == place]
                size = aligned_bytes(buffer)
                start = next((at for at, _, b in held if b in spent), _first_gap(held, size))
                held.append((start, start + size, buffer))
                needed = max(needed, start + size)
                head.append(f"{kind}* {buffer.name} = ({kind}*)(work + {start});")
        lines = [*head, f"char* spare = work + {needed};", *(code for code, _ in self._statements)]
        return "\n".join(lines), needed + self.spare_bytes


def _first_gap(held: Sequence[tuple[int, int, Buffer]], size: int) -> int:
    start = 0
    for begin, end, _ in held:
        if begin - start >= size:
            break
        start = max(start, end)
    return start


def flag_type(real: torch.dtype) -> str:
    """Declares `flag`, as `Constants.stored` has it."""
    return f"typedef {'long long' if real == torch.float64 else 'int'} flag;"


def aligned_bytes(buffer: Buffer) -> int:
    size = buffer.size * (4 if buffer.dtype == torch.float32 else 8)
    return -(-size // _ALIGNMENT) * _ALIGNMENT
