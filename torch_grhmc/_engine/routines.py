"""Makes calls to routines, in torch or in compiled code, which it checks against torch."""

import array
import ctypes
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._codegen.build import load_library
from .._codegen.routines import Library, Routine, sources_of, write_library
from .._codegen.values import UnsupportedError
from .._graph.borrow import MODULES_LOCK
from .._graph.internals import storage_id
from .._graph.nodes import building_graphs
from .choose import miscompiled, warn_of_slow_engine
from .native import addresses

Call = tuple[str, tuple[Any, ...]]  # a routine's name, and its arguments

_AUDIT_GROWTH = 16  # a routine is checked at its second call, and then at this many times that
# Another order of summation, and a row that it takes across a kink, explain a difference of this
# share of what a routine changed, and of that share of the result.
_OF_CHANGE, _OF_RESULT = 2e-2, 1e-5
_MOST_MISMATCHES = 3  # in a row. A sum that nearly cancels may give one


class Build(NamedTuple):
    """It serves any of its `routines`, on tensors of the `forms` that it has for their names."""

    library: Library
    run: Any
    routines: list[str]
    forms: dict[str, Any]

    def serves(self, routines: Iterable[str], tensors: Mapping[str, Tensor]) -> bool:
        is_known = all(self.forms.get(name) == _form(part) for name, part in tensors.items())
        return is_known and set(routines) <= set(self.routines)


def _form(tensor: Tensor) -> Any:
    return tensor.shape, tensor.stride(), tensor.dtype


def _distinct(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    first: dict[int, str] = {}
    for name, tensor in tensors.items():
        first.setdefault(storage_id(tensor), name)
    return {name: tensors[name] for name in first.values()}


class TorchRoutines:
    compiled = False

    def __init__(self, routines: Mapping[str, Routine]) -> None:
        self._routines = routines

    def run(self, calls: Iterable[Call]) -> None:
        for name, args in calls:
            self._routines[name](*args)
            del args  # which may be as large as the model


class NativeRoutines(TorchRoutines):
    """It uses an `earlier` build if that fits."""

    def __init__(
        self, routines: Mapping[str, Routine], tensors: Mapping[str, Tensor], earlier: Build | None
    ) -> None:
        super().__init__(routines)
        tensors = _distinct(tensors)
        is_served = earlier is not None and earlier.serves(routines, tensors)
        self.build = earlier if earlier and is_served else self._build(tensors)
        # A tensor that only an absent routine uses, as after the descent, is never touched.
        absent = torch.empty(0, device="cpu")
        self._tensors = [tensors.get(name, absent) for name in self.build.forms]
        self._sources = sources_of(routines)
        library = self.build.library
        self._work = torch.empty(library.work_bytes + 64, dtype=torch.uint8, device="cpu")
        self._shared = addresses(self._tensors + self._sources), addresses(library.constants)
        self._numbers = {name: number for number, name in enumerate(self.build.routines)}
        self._calls, self._mismatches = dict.fromkeys(routines, 0), dict.fromkeys(routines, 0)
        self._next_audit = dict.fromkeys(routines, 2)
        self.compiled = True

    def _build(self, tensors: Mapping[str, Tensor]) -> Build:
        with building_graphs():
            library = write_library(self._routines, list(tensors.values()))
        if library.callbacks:
            raise UnsupportedError("one of the network's operations")
        run = load_library(library.source, exact=False).run
        run.restype, run.argtypes = None, [ctypes.c_void_p] * 5 + [ctypes.c_int64]
        forms = {name: _form(tensor) for name, tensor in tensors.items()}
        return Build(library, run, list(self._routines), forms)

    def run(self, calls: Iterable[Call]) -> None:
        calls, waiting, counts, due = iter(calls), [], self._calls, self._next_audit
        for call in calls if self.compiled else ():
            name = call[0]
            counts[name] += 1
            if counts[name] < due[name]:
                waiting.append(call)
                continue
            self._make(waiting)
            waiting = []
            with MODULES_LOCK:  # a user's network may not be safe in two chains' threads
                self._audit(call)
            if not self.compiled:
                break
        self._make(waiting)
        super().run(calls)

    def _make(self, calls: list[Call]) -> None:
        codes, numbers = array.array("q"), array.array("d")
        for name, args in calls:
            if args and type(args[0]) is Tensor:
                codes.extend((self._numbers[name], args[0].data_ptr(), args[0].numel()))
                numbers.extend(args[1:])
            else:
                codes.extend((self._numbers[name], 0, 0))
                numbers.extend(args)
        lists = codes.buffer_info()[0], numbers.buffer_info()[0]
        self.build.run(*self._shared, self._work.data_ptr(), *lists, len(calls))

    def _audit(self, call: Call) -> None:
        """Make it in both ways. Where they differ, torch's results stand."""
        name, args = call
        written = [self._tensors[at] for at in self.build.library.written[name]]
        before = [tensor.detach().clone() for tensor in written]
        self._make([call])
        found = [tensor.detach().clone() for tensor in written]
        for tensor, value in zip(written, before, strict=True):
            tensor.copy_(value)
        self._routines[name](*args)
        if all(map(_agree, found, written, before)):
            for tensor, value in zip(written, found, strict=True):
                tensor.copy_(value)
            self._mismatches[name], self._next_audit[name] = 0, _AUDIT_GROWTH * self._calls[name]
            return
        self._mismatches[name] += 1
        if self._mismatches[name] == _MOST_MISMATCHES:
            self.compiled = False
            warn_of_slow_engine(miscompiled(f"routine '{name}'"))


def _agree(found: Tensor, expected: Tensor, before: Tensor) -> bool:
    """Where `expected` is not finite, nothing is asked."""
    expected = expected.detach().double()
    allowed = _OF_CHANGE * (expected - before).nan_to_num(0.0).norm() + _OF_RESULT * expected.norm()
    return not math.isfinite(allowed) or bool((found - expected).norm() <= allowed)
