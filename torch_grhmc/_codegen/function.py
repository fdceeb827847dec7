"""The statements and the memory of one generated C++ function."""

import copy
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence

import torch
from torch import Tensor

from .._graph.internals import storage_id
from .._graph.memory import layout_key, natural_order
from .._graph.simplify import compact
from .memory import ALIGNMENT, SMALL, lay_out, lifetimes, rounded_up
from .tables import Statement, bundles, renamed, tabulate
from .values import (
    Array,
    Body,
    Buffer,
    Index,
    Value,
    dense_strides,
    extent,
    padded_strides,
    storage_type,
)

_LONG_CODE = 40_000  # characters, which take the compiler about a second


def _aligned(elements: int) -> int:
    return rounded_up(elements, ALIGNMENT // 4)


class Constants:
    """The data of a program. They are passed at run time, so new data needs no new build.

    Equal numbers share a place if `merging`, though a chance equality then changes the code.
    """

    def __init__(self, real: torch.dtype, merging: bool = True) -> None:
        self.real, self._merging = real, merging
        self.used: dict[Buffer, int] = {}
        self.callbacks: list[object] = []  # their addresses are among the data
        self._known: dict[Hashable, tuple[Array, Tensor]] = {}
        self._numbers: dict[Hashable, Array] = {}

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
            flat = torch.zeros(count, _aligned(size), dtype=kind)
            flat.as_strided(small.shape, [flat.stride(0), *strides]).copy_(small)
            buffer = Buffer(f"c{len(self._known)}", tensor.dtype, size, flat)
            strides = [s if n > 1 else 0 for n, s in zip(shape, strides, strict=True)]
            self._known[key] = Array(buffer, blocks.shape[1:], strides), tensor
        return self._known[key][0]

    def number(self, value: float, dtype: torch.dtype) -> Array:
        key = repr(value), dtype
        if key not in self._numbers or not self._merging:
            self._numbers[key] = self.array(torch.tensor(value, dtype=dtype))
        return self._numbers[key]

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
        self._statements: list[Statement] = []
        self._temporaries: list[Buffer] = []
        # A result can take the memory of an operand that it reads last, element by element.
        self._may_overwrite: dict[Buffer, list[Buffer]] = {}

    def add(self, code: str, values: Iterable[Value] = ()) -> None:
        self._statements.append(Statement(code, frozenset().union(*(v.buffers for v in values))))

    def allocate(
        self, shape: Sequence[int], dtype: torch.dtype, strides: Sequence[int] | None = None
    ) -> Array:
        strides = strides or padded_strides(shape, natural_order(shape))
        buffer = Buffer(f"{self._prefix}{len(self._temporaries)}", dtype, extent(shape, strides))
        self._temporaries.append(buffer)
        return Array(buffer, shape, strides)

    def allocate_together(self, kinds: Sequence[tuple[Sequence[int], torch.dtype]]) -> list[Array]:
        """Arrays of these shapes and dtypes in one buffer for each dtype, so that they differ only
        in their offsets, which a table can hold."""
        pools: dict[torch.dtype, Buffer] = {}
        arrays = []
        for shape, dtype in kinds:
            if dtype not in pools:
                pools[dtype] = self.allocate([0], dtype).buffer
                pools[dtype].size = 0
            pool, strides = pools[dtype], padded_strides(shape, natural_order(shape))
            arrays.append(Array(pool, shape, strides, pool.size))
            pool.size += _aligned(extent(shape, strides))
        return arrays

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

    def render(self, branches: bool = False) -> tuple[str, int]:
        """The body, and the bytes that it needs at `work`. Callees get the memory at `spare`.

        With `branches`, statements open and close blocks, so they must stay where they are.
        """
        statements, temporaries = self._statements, set(self._temporaries)
        used = set().union(*(each.buffers for each in statements))
        own = {b.name: b for b in used if b in temporaries or b.constant is not None}
        prefix = self._prefix
        is_long = not branches and sum(len(each.code) for each in statements) > _LONG_CODE
        parts = bundles(statements, own, prefix) if is_long else [renamed(statements, own, prefix)]
        spans = lifetimes(part.buffers.values() for part in parts)
        in_one_part = {buffer for buffer, (first, last) in spans.items() if first == last}
        local = {buffer for buffer in in_one_part & temporaries if buffer.size <= SMALL}
        lives = lifetimes((each.buffers & temporaries) - local for each in statements)
        offsets, needed = lay_out(lives, self._may_overwrite)

        def declaration(name: str, buffer: Buffer) -> str:
            kind = storage_type(buffer.dtype)
            if buffer.constant is not None:
                slot = self.constants.slot(buffer)
                block = f" + block * {buffer.constant.stride(0)}" * (len(buffer.constant) > 1)
                return f"const {kind}* {name} = (const {kind}*)data[{slot}]{block};"
            if buffer in local:  # the space keeps its length from being taken for an offset
                return f"{kind} {name}[{max(buffer.size, 1)} ];"
            return f"{kind}* {name} = ({kind}*)(work + {offsets[buffer]});"

        blocks = [
            "\n".join([*itertools.starmap(declaration, part.buffers.items()), part.code])
            for part in parts
        ]
        code = self._tabulated(blocks) if is_long else blocks[0]
        return f"char* spare = work + {needed};\n{code}", needed + self.spare_bytes

    def _tabulated(self, blocks: list[str]) -> str:
        code, table = tabulate(blocks, self._prefix)
        slot = self.constants.slot(self.constants.array(torch.tensor(table)).buffer)
        return f"const i64* row = (const i64*)data[{slot}];\n{code}"


def flag_type(real: torch.dtype) -> str:
    """Declares `flag`, as `Constants.stored` has it."""
    return f"typedef {'long long' if real == torch.float64 else 'int'} flag;"
