"""Writes C++ for *routines*: Python functions that change a fixed set of tensors in place.

Each is recorded as it runs on the real tensors, which are then restored. The entry point `run`
makes a list of calls to them, so that one call from Python can take many steps.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import Graph

from .._graph.borrow import without_validation
from .._graph.capture import Capture
from .._graph.recorder import Recorder
from .decompose import decompose
from .function import Constants, Function, flag_type
from .masks import read_masks_off_outputs
from .program import headers
from .translate import Translator
from .values import Array, Buffer, UnsupportedError, Value, storage_type

STORED_AS_THEY_ARE = (torch.float32, torch.float64, torch.int64)


class RowBlocks:
    """Copies any rows of some `sources` into `targets` of a fixed size, a block at a time. A last
    block is filled up with its first row, for which `mask` is zero."""

    def __init__(self, sources: Sequence[Tensor], rows: int, real: torch.dtype) -> None:
        self.sources, self.targets = [], []
        for source in sources:
            if source.dtype not in STORED_AS_THEY_ARE:
                source = source.to(real if source.is_floating_point() else torch.int64)
            self.sources.append(source.contiguous())
            # The rows lie innermost, where the translator's loops vectorise.
            self.targets.append(source.new_empty(*source.shape[1:], rows).movedim(-1, 0))
        self.mask = torch.empty(rows, dtype=real, device="cpu")
        next(self.each(torch.arange(min(rows, len(sources[0])), device="cpu")))

    def each(self, rows: Tensor) -> Iterator[None]:
        size = len(self.mask)
        for block in rows.split(size):
            filled = torch.cat([block, block[:1].expand(size - len(block))])
            for source, target in zip(self.sources, self.targets, strict=True):
                target.copy_(source[filled])
            self.mask.copy_(torch.arange(size, device="cpu") < len(block))
            yield

    def tensors(self) -> dict[str, Tensor]:
        return {f"block {at}": part for at, part in enumerate([*self.targets, self.mask])}


class Routine(NamedTuple):
    """A call gives `function` so many `numbers`, which while it is recorded are tensors. Before
    them comes a tensor like `example`, which it may use up. Or the call begins with the numbers of
    some rows, and the function runs once for each of their `blocks`.

    `module` is the user's, if the function calls one.
    """

    function: Callable[..., None]
    numbers: int = 0
    example: Tensor | None = None
    blocks: RowBlocks | None = None
    module: nn.Module | None = None

    def __call__(self, *args: Tensor | float) -> None:
        if self.blocks is None:
            return self.function(*args)
        assert isinstance(args[0], Tensor)
        for _ in self.blocks.each(args[0]):
            self.function(*args[1:])


@dataclasses.dataclass(frozen=True)
class Library:
    source: str
    constants: list[Tensor]
    work_bytes: int
    callbacks: list[object]  # a library that has any is refused
    written: dict[str, list[int]]  # the places of the tensors that each routine changes


def _recorded(
    routine: Routine, tensors: Sequence[Tensor], args: Sequence[Tensor]
) -> tuple[Graph, list[int], list[int]]:
    """Its graph, and the places among `tensors` and `args` of the inputs and of the outputs."""
    given, real = [*tensors, *args], tensors[0].dtype
    recorder = Recorder() if routine.module is None else Capture(routine.module, real)
    inputs = [recorder.node(recorder.input(tensor)) for tensor in given]
    before = [tensor.detach().clone() for tensor in tensors]
    try:
        if isinstance(recorder, Capture):
            with without_validation():
                recorder.trace(lambda: routine.function(*args))
        else:
            with recorder:
                routine.function(*args)
    finally:
        for tensor, value in zip(tensors, before, strict=True):
            tensor.copy_(value)
    written = [at for at, tensor in enumerate(tensors) if recorder.node(tensor) is not inputs[at]]
    graph = recorder.finish([tensors[at] for at in written])
    read = [at for at, node in enumerate(inputs) if node.users]
    for node in inputs:
        if not node.users:
            graph.erase_node(node)
    graph = decompose(graph, [given[at] for at in read], exact=False)
    read_masks_off_outputs(graph)
    return graph, read, written


def _store(function: Function, targets: Sequence[Array], values: list[Value]) -> None:
    """As if all at once: a formula that still needs a target's old value is evaluated first."""
    for at, target in enumerate(targets):
        own = target.buffer
        for later in range(at, len(values)):
            value = values[later]
            is_in_step = later == at and value.readings.get(own) == target.readings[own]
            if own in value.buffers and not is_in_step:
                values[later] = function.copy(value)
        function.assign(target, values[at])


def _define(
    routine: Routine, tensors: Sequence[Tensor], constants: Constants
) -> tuple[str, int, list[int]]:
    """The body of its function, the bytes that this needs, and the tensors that it writes."""
    args = [] if routine.example is None else [routine.example.clone()]
    places = [f"tensors[{at}]" for at in range(len(tensors))] + ["argument"] * len(args)
    args += [tensors[0].new_ones(()) for _ in range(routine.numbers)]
    graph, read, written = _recorded(routine, tensors, args)
    arrays, lines = {}, []
    for at, tensor in enumerate([*tensors, *args]):
        if at not in read and at not in written:
            continue
        if tensor.dtype not in STORED_AS_THEY_ARE:
            raise UnsupportedError(f"a state of {tensor.dtype}")
        kind = storage_type(tensor.dtype)
        buffer = Buffer(f"r{at}", tensor.dtype, tensor.numel())
        arrays[at] = Array(buffer, tensor.shape, tensor.stride())
        if at < len(places):
            lines.append(f"{kind}* __restrict r{at} = ({kind}*){places[at]};")
        else:
            lines.append(f"{kind} r{at}[] = {{({kind})numbers[{at - len(places)}]}};")
    function = Function(constants)
    values = Translator(function).translate(graph, [arrays[at] for at in read])
    _store(function, [arrays[at] for at in written], list(values))
    body, size = function.render()
    return "\n".join([*lines, body]), size, written


def _over_blocks(call: str, blocks: RowBlocks, tensors: Sequence[Tensor], first: int) -> str:
    """The sources are `tensors[first]` and those after it."""
    size, places, lines = len(blocks.mask), {id(t): at for at, t in enumerate(tensors)}, []
    for at, target in enumerate(blocks.targets):
        kind = storage_type(target.dtype)
        pointers = f"({kind}*)tensors[{first + at}], ({kind}*)tensors[{places[id(target)]}]"
        lines.append(f"take_rows<{kind}, {target[0].numel()}, {size}>({pointers}, rows, left);")
    mask = f"(({storage_type(blocks.mask.dtype)}*)tensors[{places[id(blocks.mask)]}])"
    lines.append(f"for (long i = 0; i < {size}; i++) {mask}[i] = i < left;")
    start = "i64 *rows = (i64*)argument, left = length"
    head = f"for ({start}; left > 0; rows += {size}, left -= {size})"
    return "\n".join([f"{head} {{", *lines, call, "}"])


def sources_of(routines: Mapping[str, Routine]) -> list[Tensor]:
    """`run` takes their addresses after those of the tensors."""
    return [part for each in routines.values() if each.blocks for part in each.blocks.sources]


@torch.no_grad()
def write_library(routines: Mapping[str, Routine], tensors: Sequence[Tensor]) -> Library:
    """No two `tensors` share memory, and the first is in the working precision.

    For each call, `run` reads three integers: the routine's number, and the address and the length
    of its tensor. The calls' `numbers` follow each other.
    """
    constants, definitions, cases = Constants(tensors[0].dtype, merging=False), [], []
    written, work_bytes, first_source = {}, 0, len(tensors)
    shared = "void* const* tensors, void* const* data, char* work"
    for number, (name, routine) in enumerate(routines.items()):
        body, size, written[name] = _define(routine, tensors, constants)
        work_bytes = max(work_bytes, size)
        head = f"static __attribute__((noinline)) void f{number}"
        definitions.append(
            f"{head}({shared}, void* argument, const double* numbers) {{\n{body}\n}}"
        )
        call = f"f{number}(tensors, data, work, argument, numbers);"
        if routine.blocks:
            call = _over_blocks(call, routine.blocks, tensors, first_source)
            first_source += len(routine.blocks.sources)
        cases.append(f"case {number}: {call} numbers += {routine.numbers}; break;")
    lines = [
        flag_type(tensors[0].dtype),
        *headers(),
        *definitions,
        f"EXPORTED void run({shared}, const i64* call, const double* numbers, i64 count) {{",
        "for (; count--; call += 3) {",
        "void* argument = (void*)call[1]; i64 length = call[2];",
        "switch (call[0]) {",
        *cases,
        "}}}",
    ]
    data = [buffer.constant for buffer in constants.used if buffer.constant is not None]
    return Library("\n".join(lines), data, work_bytes, constants.callbacks, written)
