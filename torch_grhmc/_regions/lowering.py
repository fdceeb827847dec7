"""Rewrites every non-smooth operation as a gate and a `where`."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._errors import TargetError
from .._graph import catalogue
from .._graph.nodes import call, name_of, origin_of, run
from .._graph.recorder import Recorder, record, tensors_in
from .._graph.simplify import simplifying
from . import gates, layers
from .facts import Facts, Range

aten = torch.ops.aten
Operand = Tensor | float
_MOST_RESULTS = 4  # of any operation in `layers.REWRITES`


class Lowering:
    """Each method named in `LOWERED` takes the arguments of the ATen operation of that name.

    The operations named in `kept` are left as they are.
    """

    def __init__(self, kept: frozenset[str] = frozenset()) -> None:
        self.recorder, self._kept = Recorder(), kept
        self._facts = Facts()
        self._index_guards: list[Tensor] = []

    def lower(self, graph: Graph, examples: list[Tensor]) -> Graph:
        def density(*parameters: Tensor) -> Tensor:
            value: Tensor = run(graph, parameters, simplifying(self.recorder, self._rule))
            for inside in self._index_guards:
                value = torch.where(inside, value, -math.inf)
            return value

        return record(density, *examples, by=self.recorder)

    def _rule(self, node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = name_of(node)
        updates_statistics = name == "native_batch_norm" and args[5]
        if name in self._kept and not updates_statistics:
            return call(node, args, kwargs)
        if name == "where" and not self.recorder.is_live(args[0]) and args[0].all():
            return args[1].to(node.meta["dtype"])  # a wall that was proved out of reach
        if name in _INDEXED:
            args = self._guard_indices(name, args)
        if name in layers.REWRITES:
            result = layers.REWRITES[name](*args, **kwargs)
            if isinstance(result, tuple) and _uses_output(node, *range(len(result), _MOST_RESULTS)):
                raise TargetError(
                    f"The target uses a by-product of `{name}`{origin_of(node)}. Use only its main "
                    "result, or compute the other from elementary operations."
                )
            if result is not NotImplemented:
                return result
        if not self._varies(args, kwargs):
            return call(node, args, kwargs)
        if name in LOWERED:
            result = getattr(self, LOWERED[name])(*args, **kwargs)
            if result is not NotImplemented:
                return result
        if name in ("max", "min") and "shape" not in node.meta and _uses_output(node, 1):
            return call(node, args, kwargs)[0], getattr(self, f"arg{name}")(*args, **kwargs)
        _check_class(node)
        if name in ("_linalg_eigh", "_linalg_svd"):  # these raise on the NaN of a trial step
            parts = call(node, (args[0].nan_to_num(0.0, 0.0, 0.0), *args[1:]), kwargs)
            return tuple(part + 0 * args[0].sum() for part in parts)
        return call(node, args, kwargs)

    def _varies(self, *trees: Any) -> bool:
        live = [tensor for tensor in tensors_in(*trees) if self.recorder.is_live(tensor)]
        return any(self._facts.degree(self.recorder.node(tensor)) for tensor in live)

    def _range(self, value: Operand) -> Range:
        return self._facts.range(self.recorder.node(value) if isinstance(value, Tensor) else value)

    def _equals(self, value: Operand, number: float) -> bool:
        return not self.recorder.is_live(value) and bool(torch.as_tensor(value == number).all())

    def _minus(self, a: Operand, b: Operand) -> Any:
        return a if isinstance(b, int | float) and b == 0 else a - b

    def _guard_indices(self, name: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """Make an index that leaves its range a wall, so that looking beyond it cannot raise."""

        def guard(index: Tensor | None, length: int, lowest: int = 0) -> Tensor | None:
            if index is None or not self.recorder.is_live(index) or index.dtype == torch.bool:
                return index
            self._index_guards.append(((index >= lowest) & (index < length)).all())
            return index.clamp(lowest, length - 1)

        table = args[0]
        if name in ("index", "index_put"):
            pairs = zip(args[1], table.shape, strict=False)
            return table, [guard(index, length, -length) for index, length in pairs], *args[2:]
        if name == "embedding":
            return table, guard(args[1], len(table)), *args[2:]
        if name in ("take", "put"):
            return table, guard(args[1], table.numel(), -table.numel()), *args[2:]
        length = table.shape[args[1]] if table.ndim else 1
        return table, args[1], guard(args[2], length, -length * (name == "index_fill")), *args[3:]

    # Kinks

    def _above(self, a: Operand, b: Operand, if_nan: Tensor | bool = False) -> Tensor:
        side: Tensor = self.recorder.record(gates.kink, self._minus(a, b), if_nan)
        return side

    def _is_nan(self, a: Operand, b: Operand) -> Tensor | bool:
        """Whether it is `a` that makes a - b NaN."""
        if not (self.recorder.is_live(a) and self.recorder.is_live(b)):
            return self.recorder.is_live(a)
        return a != a

    def _is_not_nan(self, a: Operand, b: Operand) -> Tensor | bool:
        found = self._is_nan(a, b)
        return ~found if isinstance(found, Tensor) else not found

    def relu(self, x: Tensor) -> Tensor:
        return torch.where(self._above(x, 0, True), x, 0.0)

    def leaky_relu(self, x: Tensor, slope: Operand = 0.01) -> Tensor:
        return torch.where(self._above(x, 0), x, x * slope)

    def abs(self, x: Tensor) -> Any:
        if x.is_complex():
            return torch.hypot(x.real, x.imag)
        return x if self._range(x) else torch.where(self._above(x, 0), x, -x)

    def maximum(self, a: Tensor, b: Operand) -> Tensor:
        return torch.where(self._above(a, b, self._is_nan(a, b)), a, b)

    def minimum(self, a: Tensor, b: Operand) -> Tensor:
        return torch.where(self._above(a, b, self._is_not_nan(a, b)), b, a)

    def fmax(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.where(self._above(a, b, b != b), a, b)

    def fmin(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.where(self._above(a, b, a != a), b, a)

    def clamp(self, x: Tensor, min: Operand | None = None, max: Operand | None = None) -> Tensor:
        if min is not None and not self._equals(min, -math.inf):
            x = self.maximum(x, min)
        if max is not None and not self._equals(max, math.inf):
            x = self.minimum(x, max)
        return x

    def hardtanh(self, x: Tensor, low: float = -1.0, high: float = 1.0) -> Tensor:
        inner = torch.where(self._above(x, low, True), x, low)
        return torch.where(self._above(x, high), high, inner)

    def softshrink(self, x: Tensor, width: float = 0.5) -> Tensor:
        return x - self.hardtanh(x, -width, width)

    def linalg_vector_norm(
        self, x: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False, **_: Any
    ) -> Any:
        if order == 0:
            return self.ne(x, 0).sum(dim, keepdim).to(x.dtype)
        return self.abs(x).sum(dim, keepdim) if order == 1 else NotImplemented

    # Jumps

    def gt(self, a: Operand, b: Operand, inclusive: bool = False) -> Tensor:
        if not self._varies(a, b):
            return torch.as_tensor(a >= b if inclusive else a > b)
        needed = Range.NONNEGATIVE if inclusive else Range.POSITIVE
        if (
            (self._equals(b, 0) and self._range(a) >= needed)
            or (self._equals(a, 1) and self._range(b) == Range.UNIT)
            or self._equals(a, math.inf)
            or self._equals(b, -math.inf)
        ):
            tensors = tensors_in(a, b)
            shape = np.broadcast_shapes(*(t.shape for t in tensors))  # torch's imports SymPy
            return torch.ones(shape, dtype=torch.bool, device=tensors[0].device)
        side: Tensor = self.recorder.record(gates.jump, self._minus(a, b), inclusive)
        return side

    def ge(self, a: Operand, b: Operand) -> Tensor:
        return self.gt(a, b, inclusive=True)

    def lt(self, a: Operand, b: Operand) -> Tensor:
        return self.gt(b, a)

    def le(self, a: Operand, b: Operand) -> Tensor:
        return self.ge(b, a)

    def eq(self, a: Tensor, b: Operand) -> Tensor:
        if any(name_of(s) == "_linalg_slogdet" for s in self.recorder.node(a).all_input_nodes):
            return a == b  # `logdet` tests the sign, which changes only through a zero density
        same: Tensor = self.recorder.record(gates.held, a == b)
        return same

    def ne(self, a: Tensor, b: Operand) -> Tensor:
        return ~self.eq(a, b)

    def isnan(self, x: Tensor) -> Tensor:
        return self.ne(x, x)

    def isposinf(self, x: Tensor) -> Tensor:
        return self.eq(x, math.inf)

    def isneginf(self, x: Tensor) -> Tensor:
        return self.eq(x, -math.inf)

    def isinf(self, x: Tensor) -> Tensor:
        return self.isposinf(x) | self.isneginf(x)

    def nan_to_num(self, x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Any:
        largest = torch.finfo(x.dtype).max
        y = torch.where(self.isnan(x), nan or 0.0, x)
        y = torch.where(self.isposinf(x), largest if posinf is None else posinf, y)
        return torch.where(self.isneginf(x), -largest if neginf is None else neginf, y)

    def signbit(self, x: Tensor) -> Tensor:
        return self.lt(x, 0)

    def sign(self, x: Tensor) -> Tensor:
        return self.gt(x, 0).to(x.dtype) - self.lt(x, 0).to(x.dtype)

    def heaviside(self, x: Tensor, at_zero: Tensor) -> Tensor:
        return torch.where(self.gt(x, 0), 1.0, torch.where(self.ge(x, 0), at_zero, 0.0))

    @staticmethod
    def _nan_of(x: Tensor) -> Tensor:
        """NaN where `x` is, and zero elsewhere."""
        return torch.where(x != x, math.nan, torch.zeros_like(x))

    def threshold(self, x: Tensor, limit: float, value: float) -> Tensor:
        if limit == value:
            return torch.where(self._above(x, limit, True), x, value)
        return torch.where(self.gt(x, limit), x, value + self._nan_of(x))

    def hardshrink(self, x: Tensor, width: float = 0.5) -> Tensor:
        return torch.where(self.gt(x, width) | self.lt(x, -width), x, self._nan_of(x))

    def copysign(self, x: Tensor, sign: Operand) -> Tensor:
        size = self.abs(x) if self._varies(x) else x.abs()
        return torch.where(self.lt(sign, 0), -size, size)

    def atan2(self, y: Tensor, x: Tensor) -> Tensor:
        side = 2 * self.ge(y, 0).to(y.dtype) - 1
        return side * (math.pi / 2 - torch.atan2(x, side * y))

    def floor(self, x: Tensor) -> Tensor:
        below: Tensor = self.recorder.record(gates.level, x) if self._varies(x) else x.floor()
        return below

    def ceil(self, x: Tensor) -> Tensor:
        return -self.floor(-x)

    def _as_torch_has_it(
        self, lowered: Tensor, exact: Callable[[], Tensor], *of: Operand
    ) -> Tensor:
        """`lowered` is a whole number that can be one off at a tie. A value that moves is never at
        one, but a value such as clamp(x, max=2.5) can rest there."""
        nodes = [self.recorder.node(x) for x in tensors_in(*of)]
        if not any(map(self._facts.is_gated, nodes)):
            return lowered
        wanted = exact()
        low, high = (
            self.recorder.record(gates.held, t) for t in (lowered < wanted, lowered > wanted)
        )
        return lowered + low - high.to(lowered.dtype)  # type: ignore[no-any-return]

    def round(self, x: Tensor, decimals: int = 0) -> Tensor:
        unit = 10.0 ** abs(decimals)
        scaled = x * unit if decimals > 0 else x / unit if decimals else x
        whole = self._as_torch_has_it(self.floor(scaled + 0.5), scaled.round, x)
        return whole / unit if decimals > 0 else whole * unit if decimals else whole

    def trunc(self, x: Tensor) -> Tensor:
        below = self.floor(x)
        return torch.where(below < 0, self.ceil(x), below)

    def frac(self, x: Tensor) -> Tensor:
        return x - self.trunc(x)

    def floor_divide(self, a: Operand, b: Operand) -> Tensor:
        below = self.floor(torch.as_tensor(a / b))
        return self._as_torch_has_it(below, lambda: torch.as_tensor(a // b), a, b)

    def remainder(self, a: Operand, b: Operand) -> Tensor:
        return a - b * self.floor_divide(a, b)

    def fmod(self, a: Tensor, b: Operand) -> Tensor:
        return a - b * self.trunc(a / b)

    def div(self, a: Tensor, b: Operand, rounding_mode: str | None = None) -> Any:
        if rounding_mode is None:
            return NotImplemented
        return self.floor_divide(a, b) if rounding_mode == "floor" else self.trunc(a / b)

    def searchsorted(self, edges: Tensor, x: Operand, right: bool = False, **options: Any) -> Any:
        inclusive = right or options.get("side") == "right"
        values = x.unsqueeze(-1) if isinstance(x, Tensor) else x
        rows = edges.unsqueeze(-2) if edges.ndim > 1 else edges
        passed = self.gt(values, rows, inclusive)
        return (passed | (values != values)).sum(-1)  # NaN sorts last

    def bucketize(self, x: Operand, edges: Tensor, **options: Any) -> Any:
        return self.searchsorted(edges, x, **options)

    def argmax(self, x: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
        """A knock-out tournament, in which NaN wins and a tie goes to the earlier."""
        values = x.reshape(-1) if dim is None or not x.ndim else x.movedim(dim, -1)
        places = torch.arange(values.shape[-1], device=x.device).expand(values.shape)
        while (paired := values.shape[-1] // 2 * 2) > 0:
            first, second = values[..., 0:paired:2], values[..., 1:paired:2]
            only_nan = self.recorder.record(gates.held, (second != second) & (first == first))
            later = self.gt(second, first) | only_nan
            winners = torch.where(later, places[..., 1:paired:2], places[..., :paired:2])
            places = torch.cat([winners, places[..., paired:]], -1)
            values = torch.cat([torch.where(later, second, first), values[..., paired:]], -1)
        return places.reshape(torch.argmax(torch.zeros_like(x), dim, keepdim).shape)

    def argmin(self, x: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
        return self.argmax(-x, dim, keepdim)

    def cast(self, x: Tensor, dtype: torch.dtype | None = None, **_: Any) -> Any:
        if dtype is None or dtype.is_floating_point or dtype.is_complex:
            return NotImplemented
        if dtype == torch.bool:
            return self.ne(x, 0)
        raise TargetError(
            f"A value that depends on a sampled parameter is cast to an integer"
            f"{self.recorder.origin}. Round it first, as in torch.floor(x).long(): the jumps of "
            "floor, ceil and round are treated exactly."
        )

    def _truth(self, x: Tensor) -> Tensor:
        return self.ne(x, 0) if self._varies(x) else x.bool()


def _on_truth_values(name: str) -> Callable[..., Any]:
    def method(self: Lowering, *args: Any, **kwargs: Any) -> Any:
        truths = [self._truth(arg) if isinstance(arg, Tensor) else arg for arg in args]
        return getattr(aten, name)(*truths, **kwargs)

    return method


_LOGICAL = "all any logical_not logical_and logical_or logical_xor".split()
for _name in _LOGICAL:
    setattr(Lowering, _name, _on_truth_values(_name))
Lowering.clamp_max = lambda self, x, high: self.clamp(x, None, high)  # type: ignore[attr-defined]

_INDEXED = frozenset(
    """index index_put embedding take put gather index_select scatter scatter_add scatter_reduce
    index_add index_copy index_fill index_reduce""".split()
)

# The method that lowers each operation.
LOWERED = {
    **{
        name: name
        for name in """relu leaky_relu abs maximum minimum clamp clamp_max hardtanh softshrink
        linalg_vector_norm gt ge lt le eq ne isnan isinf isposinf isneginf nan_to_num signbit sign
        heaviside threshold hardshrink copysign atan2 floor ceil round trunc frac floor_divide
        remainder fmod div fmax fmin argmax argmin searchsorted bucketize""".split()
        + _LOGICAL
    },
    "_prelu_kernel": "leaky_relu",
    "clamp_min": "clamp",
    "sgn": "sign",
    "_to_copy": "cast",
}


def _uses_output(node: Node, *places: int) -> bool:
    return any(user.target is operator.getitem and user.args[1] in places for user in node.users)


def _check_class(node: Node) -> None:
    name, where = name_of(node), origin_of(node)
    if name in catalogue.REFUSED:
        raise TargetError(
            f"`{name}` is applied to a value that depends on a sampled parameter{where}, and "
            f"cannot be sampled through. {catalogue.REFUSED[name]}."
        )
    if name not in catalogue.SMOOTH | catalogue.CONTINUOUS and name not in layers.REWRITES:
        raise TargetError(
            f"`{name}`{where} is not known to be continuous in the sampled parameters. Write it "
            "from operations that are: docs/targets.md lists them. Or pass trace=False."
        )
    places, what, remedy = catalogue.JUMPING_OUTPUTS.get(name, ((), "", ""))
    if _uses_output(node, *places):
        raise TargetError(
            f"The target uses the {what} of `{name}`{where}, which can jump as the sampled "
            f"parameters move. {remedy}."
        )
