"""Calls of every operation in the catalogue: torch's own OpInfo samples, and ours for the rest."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable

import torch
from support import randn
from torch.nn import functional as F
from torch.utils._pytree import tree_flatten

from torch_grhmc._graph import catalogue
from torch_grhmc._graph.internals import DispatchMode, op_name
from torch_grhmc._regions import layers, lowering

aten = torch.ops.aten
CATALOGUE = {*catalogue.SMOOTH, *catalogue.CONTINUOUS, *lowering.LOWERED, *layers.REWRITES}
# The recorder makes these itself, from `view` and from operations with several results.
RECORDED_AS = {"reshape": "view", "getitem": "split"}
_SAMPLES_LOOKED_AT, _MOST_ELEMENTS = 40, 1500
# They return nonsense where we give NaN, draw random numbers, or return raw memory.
_UNSUITED = """cholesky_ex inv_ex solve_ex empty rand dropout jiterator as_strided resize sparse
_segment histogram lu_ ldl""".split()
_NARROWING = ("bfloat16", "half", "float", "chalf", "cfloat", "to")  # tracing ignores these casts


@dataclasses.dataclass
class Sample:
    """`function(*inputs)` returns tensors. The inputs are real, and are sampled."""

    name: str
    function: Callable
    inputs: list
    operations: frozenset = frozenset()


class _Listening(DispatchMode):
    def __init__(self):
        super().__init__()
        self.heard = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.heard.add(op_name(op))
        return op(*args, **(kwargs or {}))


def _heard(sample):
    try:
        with _Listening() as listening:
            sample.function(*sample.inputs)
    except Exception:  # a sample that torch itself cannot run here
        return dataclasses.replace(sample)
    return dataclasses.replace(sample, operations=frozenset(listening.heard))


def _from_op_info(info, number, given, kind):
    """Its tensors of `kind` are sampled; whole numbers and truth values by way of a floor."""
    leaves, structure = tree_flatten((given.input, given.args, given.kwargs))
    places = [at for at, v in enumerate(leaves) if isinstance(v, torch.Tensor) and v.dtype == kind]
    places = [at for at in places if leaves[at].layout == torch.strided]
    if not kind.is_floating_point:
        places = places[:1]  # the others may be indices
    if info.name in ("bucketize", "searchsorted"):  # the edges must stay in order
        places = places[info.name == "searchsorted" :][:1]

    def function(*inputs):
        filled = list(leaves)
        for at, value in zip(places, inputs, strict=True):
            whole = not kind.is_floating_point
            filled[at] = (
                (value > 1 if kind == torch.bool else value.floor().to(kind)) if whole else value
            )
        first, args, kwargs = structure.unflatten(filled)
        return info.op(first, *args, **kwargs)

    inputs = [leaves[at].detach().double() + 0.5 * (not kind.is_floating_point) for at in places]
    name = f"{info.name}{'.' * bool(info.variant_test_name)}{info.variant_test_name}"
    return Sample(f"{name}-{str(kind)[6:]}-{number}", function, inputs)


def _op_info_samples():
    from torch.testing._internal.common_methods_invocations import op_db  # noqa: PLC0415

    for info in op_db:
        if any(word in info.name for word in _UNSUITED) or info.name in _NARROWING:
            continue
        elementwise = type(info).__name__ in (
            "UnaryUfuncInfo",
            "BinaryUfuncInfo",
            "ReductionOpInfo",
        )
        for kind in (torch.float64, *(torch.int64, torch.uint8, torch.bool) * elementwise):
            if not info.supports_dtype(kind, "cpu"):
                continue
            most = _SAMPLES_LOOKED_AT if kind.is_floating_point else 4
            for number, given in enumerate(
                itertools.islice(info.sample_inputs_func(info, "cpu", kind, False), most)
            ):
                sample = _from_op_info(info, number, given, kind)
                if 0 < sum(value.numel() for value in sample.inputs) <= _MOST_ELEMENTS:
                    yield sample


def _own_samples():
    m, index = randn(3, 4, seed=0), torch.tensor([2, 0, -1])
    mask, starts = m > 0, torch.tensor([0, 2])
    whole = lambda x: (3 * x).floor().long()  # noqa: E731
    own = {
        "shifts": lambda x: [aten.__lshift__(whole(x), 2), aten.__rshift__(whole(x), 1)],
        "embedding_bag": lambda x: aten._embedding_bag(x, index.abs(), starts)[0],
        "euclidean_dist": lambda x: aten._euclidean_dist(x, x.sin() + 1),
        "masked_softmax": lambda x: aten._masked_softmax(x, mask & (m < 0.5), 1, 2),
        "unsafe_index": lambda x: aten._unsafe_index(x, [index]),
        "unsafe_index_put": lambda x: aten._unsafe_index_put(x, [index[:2]], x[:2] * 2),
        "unsafe_split": lambda x: aten.unsafe_split_with_sizes(x, [1, 3], 1),
        "weight_norm": lambda x: aten._weight_norm_interface(x, x[:, :1].clone(), 0)[0],
        "affine_grid": lambda x: F.affine_grid(x.view(2, 2, 3), [2, 1, 2, 2], False),
        "fold": lambda x: F.fold(x.T[None], (2, 4), 2),
        "negative take": lambda x: x.take(whole(x[0]).clamp(-12, 11)),
        "negative put": lambda x: x.put(whole(x[0, :1]).clamp(-12, 11), x[1, :1]),
        "im2col": lambda x: F.unfold(x[None, None], 2),
        "slice_scatter": lambda x: x.slice_scatter(x[:1].sin(), 0, 1, 2),
        "incomplete gammas": lambda x: [f(m.exp(), x.exp()) for f in (torch.igamma, torch.igammac)],
        "empty product": lambda x: x[:, :0] @ x[:0] + (x[:0] @ x.T).sum() + x,
        "step": lambda x: x.heaviside(m).detach(),
        "summed gelu": lambda x: F.gelu(x).sum(),
        "soft margin": lambda x: F.soft_margin_loss(x, m.sign()),
        "safe_softmax": lambda x: aten._safe_softmax(x.masked_fill(mask, -torch.inf), 0),
        "all and any of uint8": lambda x: [
            f(whole(x).to(torch.uint8), 0) for f in (torch.all, torch.any)
        ],
        "argmax": lambda x: [x.argmax(), x.argmin(1)],
        "largest few": lambda x: [x.topk(2).values, x.sort(0, True).values, x[0, 0].topk(1).values],
        "no flip": lambda x: x.flip([]),
        "uint8": lambda x: whole(x).to(torch.uint8) * 100 - 7,
        "tails of ndtri": lambda x: torch.special.ndtri((-90 * x.square() - 1).exp()),
        "whole quotients": lambda x: [
            (whole(x) * 49) // 49,
            (x.floor() * 49) // 49.0,
            7.0 // (x.floor() + 9),
        ],
        "ties": lambda x: [
            x.floor() / 10 <= 0.1,
            x.floor() * 0.1 + 0.2 > 0.3,
            x.clamp(max=0.5).round(),
        ],
        "resting quotient": lambda x: x.clamp(max=0.3) // 0.1,
        "norm after a convolution": lambda x: F.group_norm(
            F.conv1d(x[:, None], x[:2, None, :2]), 2
        ),
    }
    for name, function in own.items():
        yield Sample(name, function, [m])


@functools.cache
def all_samples():
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore")
        torch.manual_seed(0)
        return [_heard(sample) for sample in (*_own_samples(), *_op_info_samples())]


def samples_of(operation, most):
    """Up to `most` samples that use `operation`: the most direct ones, of unlike shapes."""
    name = RECORDED_AS.get(operation, operation)
    using = [sample for sample in all_samples() if name in sample.operations]
    fewest = min((len(sample.operations) for sample in using), default=0)
    direct = [sample for sample in using if len(sample.operations) <= fewest + 2]
    own = [sample for sample in using if "-" not in sample.name]
    return direct[:: max(1, len(direct) // most)][:most] + own[: most - 1]


def own_samples():
    return list(_own_samples())
