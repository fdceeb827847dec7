"""Reduces ATen to the operations that have a formula or a kernel.

The rules here come first, then torch's own decompositions. A rule returns `NotImplemented` to
keep the operation.
"""

import functools
import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._graph.catalogue import VIEWS
from .._graph.internals import OpOverload, decomposition, op_name, written_arguments
from .._graph.nodes import call, run
from .._graph.recorder import CHECKS, READS, Recorder, record
from .._graph.simplify import simplifying
from .._regions.layers import REWRITES, per_axis, windows
from . import indexing, pointwise
from .kernels import KERNELS, argsort_rows, eliminate
from .memory import SMALL
from .sums import RowSums

aten = torch.ops.aten
_LONG_GRAPH = 2000  # operations, which take a third of a second to simplify
_KEPT = pointwise.NAMES | VIEWS | set(KERNELS) | {"clone", "detach", "alias", "as_strided"}


class Decomposer(Recorder):
    """With `exact`, the rules that are faster but round otherwise than torch are left out."""

    def __init__(self, exact: bool = False) -> None:
        super().__init__()
        self._open: list[Any] = []
        self._rules = _RULES | indexing.RULES | _recorded_rules(self) | ({} if exact else _FASTER)

    def dispatch(self, op: OpOverload, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = op_name(op)
        if self.is_live(args, kwargs) and not written_arguments(op) and name not in CHECKS | READS:
            rule = self._rules.get(name)
            if rule is None and name not in _KEPT and op not in self._open:
                rule = None if name.endswith("_like") or "new_" in name else decomposition(op)
            if rule is not None:
                self._open.append(op)
                try:
                    with self:
                        result = rule(*args, **kwargs)
                finally:
                    self._open.pop()
                if result is not NotImplemented:
                    return result
        return super().dispatch(op, args, kwargs)


def _is_long_loop(graph: Graph) -> bool:
    """Many operations on a few numbers each. A second pass would cost more than it saves."""
    sizes = [node.meta["shape"].numel() for node in graph.nodes if "shape" in node.meta]
    return len(sizes) > _LONG_GRAPH and statistics.mean(sizes) <= SMALL


def decompose(graph: Graph, examples: Sequence[Tensor], exact: bool) -> Graph:
    first, second = Decomposer(exact), Recorder()
    plain = record(lambda *args: run(graph, args, simplifying(first)), *examples, by=first)
    if _is_long_loop(plain):
        return plain

    sums = RowSums()

    def replay(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if node.target in (eliminate, argsort_rows):
            return second.record(node.target, *args)  # type: ignore[arg-type]
        return call(node, args, kwargs) if exact else sums.call(node, args, kwargs)

    return record(lambda *args: run(plain, args, simplifying(second, replay)), *examples, by=second)


def _with_alpha(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def rule(a: Any, b: Any, alpha: float = 1) -> Any:
        return NotImplemented if alpha == 1 else combine(a, b * alpha)

    return rule


def _pow(x: Any, power: Any, powers: Sequence[float] = (2, 3, 0.5, -0.5, -1, -2, 1, 0)) -> Any:
    """By products and roots, for `powers`. The default ones are those that torch does so."""
    if isinstance(power, Tensor) or power not in powers or not x.is_floating_point():
        return NotImplemented
    if power <= 0:
        return 1 / x**-power if power else torch.ones_like(x)
    factors = [x] * int(power) + ([x.sqrt()] if power != int(power) else [])
    return functools.reduce(torch.mul, factors)


def _div(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode is None:
        return NotImplemented
    if rounding_mode == "floor":
        return torch.floor_divide(a, b)
    if torch.result_type(a, b).is_floating_point:
        return (a / b).trunc()
    return (a - torch.fmod(a, b)) // b


def _div_by_reciprocal(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    """A division takes ten times as long as a product, so do it on the smaller operand."""
    if rounding_mode is not None or not isinstance(a, Tensor) or not a.is_floating_point():
        return _div(a, b, rounding_mode)
    if not isinstance(b, Tensor):
        return a * (1 / b) if b else NotImplemented
    smaller = b.is_floating_point() and 4 * b.numel() <= a.numel()
    return a * b.reciprocal() if smaller else NotImplemented


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    for bound, pick in ((min, torch.maximum), (max, torch.minimum)):
        if isinstance(bound, Tensor):
            x = pick(x, bound)
        elif bound is not None:
            x = torch.where(x < bound if pick is torch.maximum else x > bound, bound, x)
    return x


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    total = x.sum(dim, keepdim)
    return total / (x.numel() // max(total.numel(), 1))


def _var(x: Tensor, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Tensor:
    total = (x - x.mean(dim, keepdim=True)).square().sum(dim, keepdim)
    count = x.numel() // max(total.numel(), 1)
    return total / max(count - (1 if correction is None else correction), 0)


def _extreme(value: Any, place: Any) -> Callable[..., Any]:
    def rule(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
        numbers = x.long() if x.dtype == torch.bool else x
        return value(x) if dim is None else (value(x, dim, keepdim), place(numbers, dim, keepdim))

    return rule


def _bmm(a: Tensor, b: Tensor) -> Any:
    if not 0 < a.shape[2] <= 2:
        return NotImplemented
    terms = [a[:, :, k : k + 1] * b[:, k : k + 1] for k in range(a.shape[2])]
    return functools.reduce(torch.add, terms)


def _plus_product(product: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def rule(bias: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
        result = product(a, b) if alpha == 1 else alpha * product(a, b)
        return result + (bias if beta == 1 else beta * bias) if beta else result

    return rule


def _into_zeros(scatter: Any) -> Callable[..., Tensor]:
    return lambda x, shape, *args: scatter(x.new_zeros(()).expand(shape), x, *args)


def _pad(x: Tensor, pad: Sequence[int], value: float = 0) -> Tensor:
    for pair in range(len(pad) // 2):
        axis, (before, after) = x.ndim - 1 - pair, pad[2 * pair : 2 * pair + 2]
        x = x.narrow(axis, max(-before, 0), x.shape[axis] + min(before, 0) + min(after, 0))
        ends = [[*x.shape[:axis], max(n, 0), *x.shape[axis + 1 :]] for n in (before, after)]
        left, right = (x.new_full((), value).expand(shape) for shape in ends)
        x = torch.cat([left, x, right], axis)
    return x


def _pool_windows(x: Tensor, size: Any, stride: Any, padding: Any, dilation: Any, fill: Any) -> Any:
    return windows(x, per_axis(size, 2), stride or size, padding, dilation, fill)


def _places_in_windows(x: Tensor, *window: Any) -> Tensor:
    places = torch.arange(x.shape[-2] * x.shape[-1]).reshape(x.shape[-2:])
    return _pool_windows(places, *window, -1)  # type: ignore[no-any-return,call-arg]


def _max_pool(
    x: Tensor, size: Any, stride: Any = (), padding: Any = (0,), dilation: Any = (1,), ceil: Any = 0
) -> Any:
    if ceil:
        return NotImplemented
    values = _pool_windows(x, size, stride, padding, dilation, -math.inf)
    places = _places_in_windows(x, size, stride, padding, dilation)
    best, where = values[..., 0, 0], places[..., 0, 0]
    for i, j in [(i, j) for i in range(values.shape[-2]) for j in range(values.shape[-1])][1:]:
        better = (values[..., i, j] > best) | values[..., i, j].isnan()
        best = torch.where(better, values[..., i, j], best)
        where = torch.where(better, places[..., i, j], where)
    return best, where.expand(best.shape)


def _unfold_back(spread: Tensor, x: Tensor, size: Any, stride: Any, padding: Any) -> Tensor:
    """The transpose of `_pool_windows`."""
    size, stride, padding = (per_axis(v, 2) for v in (size, stride or size, padding))
    padded = [*x.shape[:-2], x.shape[-2] + 2 * padding[0], x.shape[-1] + 2 * padding[1]]
    rows = [*spread.shape[:-3], padded[-1], size[0]]
    spread = aten.unfold_backward(spread, rows, x.ndim - 1, size[1], stride[1])
    spread = aten.unfold_backward(spread, padded, x.ndim - 2, size[0], stride[0])
    return spread.narrow(-2, padding[0], x.shape[-2]).narrow(-1, padding[1], x.shape[-1])


def _max_pool_backward(
    g: Tensor, x: Tensor, size: Any, stride: Any, padding: Any, dilation: Any, ceil: Any, at: Tensor
) -> Any:
    if ceil or set(dilation) != {1}:
        return NotImplemented
    chosen = at[..., None, None] == _places_in_windows(x, size, stride, padding, dilation)
    return _unfold_back(torch.where(chosen, g[..., None, None], 0.0), x, size, stride, padding)


def _avg_pool(x: Tensor, size: Any, stride: Any = (), padding: Any = (0,), *rest: Any) -> Any:
    if list(rest) != [False, True, None][: len(rest)]:
        return NotImplemented
    return _pool_windows(x, size, stride, padding, (1,), 0.0).mean((-2, -1))


def _avg_pool_backward(g: Tensor, x: Tensor, size: Any, stride: Any, pad: Any, *rest: Any) -> Any:
    if list(rest) != [False, True, None]:
        return NotImplemented
    window = per_axis(size, 2)
    spread = (g / math.prod(window))[..., None, None].expand(*g.shape, *window)
    return _unfold_back(spread, x, size, stride, pad)


def _solve_triangular(
    a: Tensor, b: Tensor, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    solve = functools.partial(torch.linalg.solve_triangular, unitriangular=unitriangular)
    if not left:
        return solve(a.mT, b.mT, upper=not upper).mT
    if a.shape[:-2] == b.shape[:-2]:
        return NotImplemented
    batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return solve(a.expand(*batch, -1, -1), b.expand(*batch, -1, -1), upper=upper)


def _cholesky_solve(b: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower, solve = factor.mT if upper else factor, torch.linalg.solve_triangular
    return solve(lower.mT, solve(lower, b, upper=False), upper=True)  # type: ignore[no-any-return]


def _recorded_rules(recorder: Recorder) -> dict[str, Callable[..., Any]]:
    def order(x: Tensor, dim: int, descending: bool) -> Tensor:
        if descending:  # by mirroring twice, so that NaN comes first and ties keep their order
            return x.shape[dim] - 1 - order(x.flip(dim), dim, False).flip(dim)
        rows = x.movedim(dim, -1).unsqueeze(-2)
        return recorder.record(argsort_rows, rows).squeeze(-2).movedim(-1, dim)  # type: ignore[no-any-return]

    def sort(x: Tensor, dim: int = -1, descending: bool = False, **_: Any) -> Any:
        if not x.ndim:
            return x, torch.zeros_like(x, dtype=torch.long)
        places = order(x, dim, descending)
        return x.gather(dim, places), places

    def topk(x: Tensor, k: int, dim: int = -1, largest: bool = True, *_: Any) -> Any:
        parts = sort(x, dim, largest)
        return tuple(part.narrow(dim, 0, k) for part in parts) if x.ndim else parts

    def median(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            return median(x.reshape(-1), 0)[0]
        if not x.ndim:
            return sort(x)
        middle = [part.narrow(dim, (x.shape[dim] - 1) // 2, 1) for part in sort(x, dim)]
        if x.is_floating_point():
            middle[0] = torch.where(x.isnan().any(dim, keepdim=True), math.nan, middle[0])
        return tuple(part if keepdim else part.squeeze(dim) for part in middle)

    def inverse(a: Tensor, **_: Any) -> Any:
        return recorder.record(eliminate, a)[0], torch.zeros(a.shape[:-2], dtype=torch.int32)

    def slogdet(a: Tensor) -> Any:
        return *recorder.record(eliminate, a)[1:], None, None  # see `determinants`

    def det(a: Tensor) -> Any:
        sign, size, *factors = slogdet(a)
        return sign * size.exp(), *factors

    def index_select(x: Tensor, dim: int, index: Tensor) -> Any:
        """A fixed range, as a view of a buffer is recorded, needs no gather."""
        if x.ndim and index.ndim == 1 and len(index) and not recorder.is_live(index):
            first = int(index[0])
            if first >= 0 and torch.equal(index, torch.arange(first, first + len(index)).to(index)):
                return x.narrow(dim, first, len(index))
        return indexing.RULES["index_select"](x, dim, index)

    return {
        "index_select": index_select,
        "sort": sort,
        "topk": topk,
        "median": median,
        "linalg_inv_ex": inverse,
        "_linalg_slogdet": slogdet,
        "_linalg_det": det,
    }


def _split(x: Tensor, sizes: int | Sequence[int], dim: int = 0) -> list[Tensor]:
    length = x.shape[dim]
    if isinstance(sizes, int):
        sizes = [min(sizes, length - at) for at in range(0, max(length, 1), max(sizes, 1))]
    starts = itertools.accumulate(sizes, initial=0)
    return [x.narrow(dim, start, size) for start, size in zip(starts, sizes, strict=False)]


def _softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    return torch.where(x * beta > threshold, x, (x * beta).exp().log1p() / beta)


def _nan_to_num(x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Tensor:
    if not x.is_floating_point():
        return x.clone()
    largest = torch.finfo(x.dtype).max
    finite = torch.where(x > largest, largest if posinf is None else posinf, x)
    finite = torch.where(x < -largest, -largest if neginf is None else neginf, finite)
    return torch.where(x != x, 0.0 if nan is None else nan, finite)


def _vector_norm(
    x: Tensor, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> Any:
    if ord != 2 or dtype is not None:
        return decomposition(aten.linalg_vector_norm.default)(x, ord, dim, keepdim, dtype=dtype)  # type: ignore[misc]
    return (x * x).sum(dim, keepdim).sqrt()


def _logsumexp(x: Tensor, dim: Any, keepdim: bool = False) -> Any:
    if not (x.numel() and x.is_floating_point()):
        return decomposition(aten.logsumexp.default)(x, dim, keepdim)  # type: ignore[misc]
    top = x.amax(dim, keepdim=True)
    top = torch.where(top.abs() == math.inf, 0.0, top)
    total = (x - top).exp().sum(dim, keepdim)
    return total.log() + top.view(total.shape)


# Some of these only spare time: torch's own versions import its compiler, which takes seconds.
_RULES: dict[str, Callable[..., Any]] = {
    "logsumexp": _logsumexp,
    "nan_to_num": _nan_to_num,
    "linalg_vector_norm": _vector_norm,
    "add": _with_alpha(torch.add),
    "sub": _with_alpha(torch.sub),
    "rsub": lambda a, b, alpha=1: NotImplemented if alpha == 1 else b - a * alpha,
    "pow": _pow,
    "div": _div,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "relu": lambda x: _clamp(x, 0),
    "addcmul": lambda x, a, b, value=1: x + (a * b if value == 1 else value * a * b),
    "frac": lambda x: x - x.trunc(),
    "isnan": lambda x: x != x,
    "softplus": _softplus,
    "log_sigmoid_forward": lambda x: (x.clamp(max=0) - (-x.abs()).exp().log1p(), (-x.abs()).exp()),
    "masked_fill": lambda x, mask, value: torch.where(mask, value, x),
    "copy": lambda x, source, *_: source.to(x.dtype).expand(x.shape),
    "mean": _mean,
    "var": _var,
    "max": _extreme(torch.amax, torch.argmax),
    "min": _extreme(torch.amin, torch.argmin),
    "bmm": _bmm,
    "mm": lambda a, b: torch.bmm(a[None], b[None])[0],
    "mv": lambda a, b: torch.bmm(a[None], b[None, :, None])[0, :, 0],
    "dot": lambda a, b: (a * b).sum(),
    "addmm": _plus_product(torch.mm),
    "addmv": _plus_product(torch.mv),
    "baddbmm": _plus_product(torch.bmm),
    **dict.fromkeys("split split_with_sizes unsafe_split unsafe_split_with_sizes".split(), _split),
    "unbind": lambda x, dim=0: [x.select(dim, at) for at in range(x.shape[dim])],
    "stack": lambda parts, dim=0: torch.cat([part.unsqueeze(dim) for part in parts], dim),
    "slice_backward": _into_zeros(aten.slice_scatter),
    "select_backward": _into_zeros(aten.select_scatter),
    "diagonal_backward": _into_zeros(aten.diagonal_scatter),
    "constant_pad_nd": _pad,
    "max_pool2d_with_indices": _max_pool,
    "max_pool2d_with_indices_backward": _max_pool_backward,
    "avg_pool2d": _avg_pool,
    "avg_pool2d_backward": _avg_pool_backward,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "_linalg_solve_ex": lambda *a, **k: (*REWRITES["_linalg_solve_ex"](*a, **k), None, None, None),
}

_FASTER: dict[str, Callable[..., Any]] = {
    "div": _div_by_reciprocal,
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "pow": functools.partial(_pow, powers=[half / 2 for half in range(-8, 9)]),
}
