"""Follows x and the sampled weights through one pass, to prove where a change of units is harmless.

A sampled affine layer can undo any scale of its inputs or outputs, and with a sampled bias any
shift. So a column that meets nothing else may be standardised, and so may a y that such a layer
gives. Whatever is not recognised here counts as something else.
"""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_grhmc.adapters import DispatchMode

from .._data.inputs import Inputs
from .network import Network
from .watching import name_of

_COPIES = frozenset("clone detach alias _to_copy lift_fresh".split())
_RESHAPES = frozenset("view _unsafe_view _reshape_alias".split())
_MOVES = frozenset(
    """expand permute t transpose squeeze unsqueeze select slice split split_with_sizes unbind
    unsafe_split cat stack index index_select flip repeat""".split()
)
_SHAPE_ONLY = frozenset(
    "empty_like zeros_like ones_like full_like new_empty new_zeros new_ones new_full".split()
)
_PRODUCTS = frozenset("mm mv bmm dot addmm addmv".split())
_POOLS = frozenset(
    """sum mean amax amin max min neg avg_pool2d _adaptive_avg_pool2d max_pool2d_with_indices
    upsample_nearest2d upsample_bilinear2d pixel_shuffle""".split()
)
_POSITIVE = frozenset("relu softplus exp abs".split())
# What these make of a weight can still take any size.
_REWEIGHTINGS = _POSITIVE | {"mul", "div", "neg", "_weight_norm_interface"}


class Flow(NamedTuple):
    scalable: Tensor  # for each number in a row of x
    shiftable: Tensor
    output: str  # "affine"; "linear" if it has no sampled bias; "positive"; or "" for any other
    first_layers: list[str]  # the names of the weight matrices whose columns meet those of x


@dataclasses.dataclass
class _Mark:
    """What a tensor is: "weight", "data", "other", or as `Flow.output`."""

    kind: str
    columns: Tensor | None = None  # of data: which number of a row each element is, or -1
    names: frozenset[str] = frozenset()  # of a weight
    unbiased: tuple[int, ...] = ()  # the products behind a linear tensor, by their numbers


_OTHER, _CONSTANT = _Mark("other"), _Mark("constant")
_LAYER_OUTPUTS = ("affine", "linear")


class _Follower(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self._marks: dict[int, tuple[Tensor, _Mark]] = {}  # it holds them, so that ids stay apart
        self.raw: set[int] = set()
        self.unbiased: dict[int, set[int]] = {}  # the columns of each product that lacks a bias
        self.met: dict[frozenset[str], list[Tensor | None]] = {}  # by weights, on each use

    def mark(self, tensor: Any, mark: _Mark) -> None:
        if isinstance(tensor, Tensor):
            self._marks[id(tensor)] = tensor, mark

    def of(self, value: Any) -> _Mark:
        return self._marks.get(id(value), (None, _CONSTANT))[1]

    def spoil(self, *marks: _Mark) -> None:
        for mark in marks:
            self.raw |= _columns(mark.columns)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = op(*args, **(kwargs or {})), name_of(op)
        marks = [self.of(leaf) for leaf in tree_leaves((args, kwargs))]
        if name in _SHAPE_ONLY or all(mark is _CONSTANT for mark in marks):
            return result
        if name in _COPIES | _RESHAPES | _MOVES and tree_leaves(result)[0].is_floating_point():
            self._move(op, args, kwargs or {}, result)
            return result
        found = self._apply(name, args, marks)
        if op._schema.is_mutable and isinstance(result, Tensor):
            self._forget_views_of(result)
        for number, leaf in enumerate(tree_leaves(result)):
            self.mark(leaf, _OTHER if number else found)
        return result

    def _forget_views_of(self, changed: Tensor) -> None:
        for tensor, mark in list(self._marks.values()):
            whole = tensor.layout == changed.layout == torch.strided and mark.kind != "data"
            if whole and tensor.untyped_storage() is changed.untyped_storage():
                self.mark(tensor, _OTHER)

    def _move(self, op: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        sources = [self.of(leaf) for leaf in tree_leaves(args[0])]
        if not any(mark.kind == "data" for mark in sources):
            for leaf in tree_leaves(result):
                self.mark(leaf, _together(sources))
            return

        def columns_of(tensor: Tensor) -> Tensor:
            known = self.of(tensor).columns
            return torch.full(tensor.shape, -1, device=tensor.device) if known is None else known

        moved = tree_map_only(Tensor, columns_of, args[0])
        if name_of(op) in _RESHAPES | _COPIES:
            moved = moved.reshape(result.shape).to(result.device)
        else:
            moved = op(moved.clone() if isinstance(moved, Tensor) else moved, *args[1:], **kwargs)
        for leaf, columns in zip(tree_leaves(result), tree_leaves(moved), strict=True):
            self.mark(leaf, _Mark("data", columns))

    def _apply(self, name: str, args: Any, marks: list[_Mark]) -> _Mark:
        given, kinds = [self.of(argument) for argument in args], {mark.kind for mark in marks}
        if kinds <= {"weight", "constant"} and name != "embedding":
            free = name in _REWEIGHTINGS and (name != "div" or given[0].kind == "weight")
            names = frozenset().union(*(mark.names for mark in marks))
            return _Mark("weight", names=names) if free else _OTHER
        found = None
        if name in _PRODUCTS:
            found = self._product(given[0] if name.startswith("add") else None, *given[-2:])
        elif name == "mul":
            found = self._elementwise(args, *given)
        elif "batch_norm" in name:
            found = self._batch_norm(args, given)
        if found:
            return found
        self.spoil(*marks)
        return self._without_data(name, given)

    def _layer(self, weight: _Mark, source: _Mark, met: Tensor | None, bias: _Mark | None) -> _Mark:
        """`met` has the column of x for each of the layer's inputs."""
        self.met.setdefault(weight.names, []).append(met)
        number = sum(map(len, self.met.values()))
        self.unbiased[number] = _columns(source.columns)
        linear = _Mark("linear", unbiased=(number,))
        return self._biased(linear) if bias and bias.kind == "weight" else linear

    def _biased(self, *marks: _Mark) -> _Mark:
        for number in (number for mark in marks for number in mark.unbiased):
            self.unbiased.pop(number, None)
        return _Mark("affine")

    def _product(self, bias: _Mark | None, left: _Mark, right: _Mark) -> _Mark | None:
        if "weight" not in (left.kind, right.kind):
            return None
        weight, source = (right, left) if right.kind == "weight" else (left, right)
        met = source.columns
        if met is not None:
            met = met if source is left or met.ndim < 2 else met.mT
            met = met.reshape(-1, met.shape[-1])
            if (met != met[0]).any():  # the same weights meet several columns, as in a filter
                self.spoil(source)
            met = met[0]
        layer = self._layer(weight, source, met, bias)
        if bias is None or bias.kind in ("weight", "constant"):
            return layer
        self.spoil(bias)
        return self._sum(layer, bias)

    def _elementwise(self, args: Any, left: _Mark, right: _Mark) -> _Mark | None:
        for weight, source, values in ((left, right, args[0]), (right, left, args[1])):
            if weight.kind == "weight" and source.kind in ("data", "other"):
                met = None if source.columns is None else source.columns.unique()
                if met is not None and len(met) > values.numel():
                    self.spoil(source)
                return self._layer(weight, source, met, None)
        return None

    def _batch_norm(self, args: Any, given: list[_Mark]) -> _Mark | None:
        """One that has seen no data is just an affine layer."""
        mean, variance = args[3:5]
        if not isinstance(mean, Tensor) or given[1].kind != "weight":
            return None
        if mean.any() or (variance != 1).any() or (given[0].kind == "data" and args[0].ndim != 2):
            return None
        if given[2].kind == "weight":
            self._biased(given[0])
        met = None if given[0].columns is None else given[0].columns[0]
        return self._layer(given[1], given[0], met, given[2])

    def _sum(self, *terms: _Mark) -> _Mark:
        kinds = {term.kind for term in terms}
        if kinds <= {"linear"}:
            return _together(list(terms))
        if kinds <= {"affine", "linear", "weight"} or kinds == {"affine", "constant"}:
            return self._biased(*terms)
        return _Mark("linear") if kinds == {"weight", "positive"} else _OTHER

    def _without_data(self, name: str, given: list[_Mark]) -> _Mark:
        first = given[0]
        if name in ("add", "sub"):
            return self._sum(*given[:2])
        if name in ("embedding", "_embedding_bag") and first.kind == "weight":
            return _Mark("affine")
        if name == "convolution" and given[1].kind == "weight":
            return self._layer(given[1], _OTHER, None, given[2])
        if name in _POOLS and first.kind in (*_LAYER_OUTPUTS, "positive"):
            return _OTHER if given[1:2] and given[1].kind != "constant" else first
        if name in _POSITIVE and first.kind in _LAYER_OUTPUTS:
            return _Mark("positive")
        if name in ("mul", "div", "bmm", "mm"):  # a factor leaves a scale free, but not a shift
            for one, other in [given[:2]] if name == "div" else [given[:2], given[1::-1]]:
                if one.kind == "positive" or (one.kind, other.kind) == ("affine", "constant"):
                    return one
                if one.kind in _LAYER_OUTPUTS:
                    return _Mark("linear")
        return _OTHER


def _columns(ids: Tensor | None) -> set[int]:
    return set() if ids is None else set(ids.unique().tolist()) - {-1}


def _together(marks: list[_Mark]) -> _Mark:
    kinds = {mark.kind for mark in marks}
    if len(marks) == 1:
        return marks[0]
    if kinds == {"weight"}:
        return _Mark("weight", names=frozenset().union(*(mark.names for mark in marks)))
    if kinds <= set(_LAYER_OUTPUTS):
        unbiased = tuple(number for mark in marks for number in mark.unbiased)
        return _Mark("linear" if "linear" in kinds else "affine", unbiased=unbiased)
    return _Mark("positive") if kinds <= {*_LAYER_OUTPUTS, "positive"} else _OTHER


def follow(network: Network, x: Inputs) -> Flow:
    """`x` has a few rows. Only if it is one tensor of real numbers are its columns followed."""
    follower = _Follower()
    x = x.map(torch.clone).like(next(network.parameters()))
    for name, weight in network.sampled().items():
        follower.mark(weight, _Mark("weight", names=frozenset([name])))
    for part in x.tensors:
        follower.mark(part, _OTHER)
    shape = torch.Size()
    if (reals := x.reals) is not None:
        shape = reals.shape[1:]
        columns = torch.arange(shape.numel(), device=reals.device).view(shape)
        follower.mark(reals, _Mark("data", columns.expand(reals.shape)))
    with torch.no_grad(), follower:
        output = follower.of(network.raw_output(x))
    follower.spoil(output)

    first_layers: list[str] = []
    for names, uses in follower.met.items():
        if all(met is not None and torch.equal(met, uses[0]) for met in uses):  # type: ignore[arg-type]
            first_layers += names if len(names) == 1 else []
        else:  # shared weights cannot undo two scales
            follower.raw.update(*map(_columns, uses))
    scalable, shiftable = (torch.ones(shape.numel(), dtype=torch.bool) for _ in range(2))
    scalable[list(follower.raw)] = False
    shiftable[list(follower.raw.union(*follower.unbiased.values()))] = False
    kind = output.kind if output.kind in (*_LAYER_OUTPUTS, "positive") else ""
    return Flow(scalable.view(shape), shiftable.view(shape), kind, first_layers)
