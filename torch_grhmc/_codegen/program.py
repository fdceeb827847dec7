"""Writes the C++ source that runs the step, one chain at a time."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._dynamics.state import Chains, Machine
from . import statements
from .function import Constants, Function, flag_type
from .kernels import Result
from .memory import aligned_bytes
from .pointwise import filled
from .statements import Arithmetic
from .translate import Translator
from .values import Array, Body, Buffer, Index, Value, dense_strides, storage_type

_SHARED = "void* const* data, char* work"


@dataclasses.dataclass(frozen=True)
class Program:
    source: str
    constants: list[Tensor]
    work_bytes: int  # for each thread
    callbacks: list[object]  # must outlive every call
    subroutines: list[statements.Subroutine]  # by their numbers, for the entry point `evaluate`


def headers() -> list[str]:
    return [(Path(__file__).parent / name).read_text() for name in ("scalar.h", "matrix.h")]


def _flat(name: str, shape: Any, dtype: torch.dtype) -> Array:
    strides = dense_strides(shape)
    return Array(Buffer(name, dtype, math.prod(shape)), shape, strides)


class _StepTranslator(Translator):
    def __init__(self, graph: Graph, chains: Chains, constants: Constants) -> None:
        super().__init__(Function(constants))
        self.registers = {
            name: _flat(f"r_{name}", (1, *tensor.shape[1:]), tensor.dtype)
            for name, tensor in chains.tensors.items()
        }
        self.written = {n.args[0] for n in graph.nodes if n.target is statements.store}
        self.definitions: dict[statements.Subroutine, tuple[str, str, int]] = {}
        self.statements |= {
            statements.load: lambda node, name, *_: self.registers[name],
            statements.store: self._store,
            statements.store_row: self._store_row,
            statements.begin: self._begin,
            statements.end: lambda node: self.function.add("}"),
            statements.invoke: self._invoke,
            statements.invoke_rarely: self._invoke_rarely,
        }

    def _constant(self, node: Node) -> Value:
        value = node.meta["value"]
        return super()._constant(node) if value.ndim else filled(value.item(), (), value.dtype)

    def _as_data(self, value: Any, out: Result) -> Any:
        """The step's own numbers never change, and as literals they compile faster."""
        return value

    def _preserve(self, names: set[Any]) -> None:
        """Evaluate now whatever is needed later and reads a register that is about to change."""
        buffers = {self.registers[name].buffer for name in names}
        for node, value in self.values.items():
            if isinstance(value, Value) and node.users and not buffers.isdisjoint(value.buffers):
                self.values[node] = self.function.copy(value)

    def _store(self, node: Node, name: str, value: Any) -> None:
        register = self.registers[name]
        if not isinstance(value, Value):
            value = filled(value, (), register.dtype)
        elif register.buffer in value.buffers:
            value = self.function.copy(value)
        self._preserve({name})
        self.function.assign(register, value)

    def _store_row(self, node: Node, name: str, slot: Array, value: Value) -> None:
        def statement(body: Body, index: Index) -> str:
            place = f"{body.element(slot, index)} * {value.size} + {index[1]}"
            return f"r_{name}[{place}] = {body.element(value, index)};"

        self.function.for_each(value.shape, statement, [slot, value])

    def _begin(self, node: Node, condition: Value) -> None:
        test, stored, depth = self.function.copy(condition), set(), 1
        while depth:
            node = node.next
            depth += (node.target is statements.begin) - (node.target is statements.end)
            if node.target is statements.store:
                stored.add(node.args[0])
        self._preserve(stored)
        self.function.add(f"if ({test.pointer}[0]) {{", [test])

    def _define(self, subroutine: statements.Subroutine, inline: bool) -> str:
        if subroutine not in self.definitions:
            name, function = f"f{len(self.definitions)}", Function(self.function.constants)
            nodes = [node for node in subroutine.graph.nodes if node.op == "placeholder"]
            inputs = [_flat(f"x{i}", n.meta["shape"], n.meta["dtype"]) for i, n in enumerate(nodes)]
            outputs = [_flat(f"y{i}", *result) for i, result in enumerate(subroutine.results)]
            values = Translator(function).translate(subroutine.graph, inputs)
            for output, value in zip(outputs, values, strict=True):
                function.assign(output, value)
            body, size = function.render()
            parameters = [
                f"{'const ' * (a in inputs)}{storage_type(a.dtype)}* __restrict {a.buffer.name}"
                for a in inputs + outputs
            ]
            kind = "inline" if inline else "__attribute__((noinline))"
            head = f"static {kind} void {name}({_SHARED}, {', '.join(parameters)})"
            self.definitions[subroutine] = name, f"{head} {{\n{body}\n}}", size
        return self.definitions[subroutine][0]

    def _invoke(self, node: Node, get: Callable[[], Any], *args: Value) -> list[Array]:
        inputs = [self.function.contiguous(arg) for arg in args]
        outputs = [self.function.allocate((1, n.numel()), dtype) for n, dtype in get().results]
        pointers = ", ".join(array.pointer for array in inputs + outputs)
        self.function.add(
            f"{self._define(get(), False)}(data, spare, {pointers});", inputs + outputs
        )
        return outputs

    def _invoke_rarely(self, node: Node, get: Callable[[], Any], mask: Value, *args: Value) -> Any:
        flags = self.function.contiguous(mask)
        result = self.function.copy(filled(math.inf, mask.shape, args[0].dtype))
        body = Body()
        operands = ", ".join(f"&{body.element(arg, ['0', 'i'])}" for arg in args)
        call = f"{self._define(get(), True)}(data, spare, {operands}, {result.pointer} + i);"
        visit = f"[&](long i) {{ {' '.join(body.lines)} {call} }}"
        self.function.add(
            f"for_set({flags.pointer}, {mask.size}, {visit});", [flags, result, *args]
        )
        return result


def _evaluate(subroutines: list[statements.Subroutine]) -> str:
    """The entry point that calls one subroutine, with its inputs and then its outputs `at`."""
    cases = []
    for number, subroutine in enumerate(subroutines):
        dtypes = [node.meta["dtype"] for node in subroutine.graph.find_nodes(op="placeholder")]
        dtypes += [dtype for _, dtype in subroutine.results]
        pointers = ", ".join(f"({storage_type(d)}*)at[{n}]" for n, d in enumerate(dtypes))
        cases.append(f"if (number == {number}) f{number}(data, work, {pointers});")
    head = f"EXPORTED void evaluate(i64 number, {_SHARED}, void* const* at)"
    return "\n".join([f"{head} {{", *cases, "}"])


def write_program(
    step: Callable[[Machine], None], chains: Chains, arithmetic: Arithmetic
) -> Program:
    """The entry point `advance` runs each chain to its quota, or for its `allowed` steps.

    Threads call it together. Each claims a chain by taking its allowance, runs one `burst` of
    steps, and puts the rest back, so that none idles long while another has work.
    """
    graph, real = statements.record_step(step, chains, arithmetic), chains.position.dtype
    constants = Constants(real)
    translator = _StepTranslator(graph, chains, constants)
    translator.translate(graph, [])
    body, size = translator.function.render(branches=True)

    # A thread works on its own copy of the registers that it writes: neighbouring chains share
    # cache lines.
    enter, leave, offset = [], [], 0
    for place, (name, register) in enumerate(translator.registers.items()):
        kind, count = storage_type(register.dtype), register.size
        home = f"({kind}*)registers[{place}] + chain * strides[{place}]"
        if name not in translator.written:
            enter.append(f"{kind}* r_{name} = {home};")
            continue
        if count == 1:
            enter.append(f"{kind} r_{name}[1];")
        else:
            enter.append(f"{kind}* r_{name} = ({kind}*)(own + {offset});")
            offset += aligned_bytes(register.buffer)
        enter.append(f"__builtin_memcpy(r_{name}, {home}, {count} * sizeof({kind}));")
        leave.append(f"__builtin_memcpy({home}, r_{name}, {count} * sizeof({kind}));")

    definitions = translator.definitions.values()
    lines = [
        flag_type(real),
        *headers(),
        *(text for _, text, _ in definitions),
        _evaluate(list(translator.definitions)),
        "EXPORTED void advance(void* const* registers, const i64* strides, void* const* data,",
        "             char* own, i64* allowed, i64 chains, i64 burst) {",
        f"char* work = own + {offset};",
        "for (i64 chain = 0, passed = 0; passed++ < chains; chain = (chain + 1) % chains) {",
        "i64 left = __atomic_exchange_n(allowed + chain, 0, __ATOMIC_ACQUIRE), taken = 0;",
        "if (!left) continue;",
        "passed = 0;",
        *enter,
        "for (; taken < burst && taken < left && r_slot[0] < r_quota[0] && !r_fault[0]; taken++) {",
        body,
        "}",
        *leave,
        "__atomic_store_n(allowed + chain, taken < burst ? 0 : left - burst, __ATOMIC_RELEASE);",
        "}}",
    ]
    data = [buffer.constant for buffer in constants.used if buffer.constant is not None]
    work_bytes = offset + size + max(d[2] for d in definitions)
    return Program(
        "\n".join(lines), data, work_bytes, constants.callbacks, list(translator.definitions)
    )
