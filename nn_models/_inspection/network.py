"""The user's network as a likelihood sees it, and the choice of the weights to sample."""

import copy
import dataclasses
import fnmatch
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from _grhmc_shared.prediction.mixture import IGNORED
from torch_grhmc import TargetError
from torch_grhmc.adapters import full_precision, padding_rows, users_default

from .._data.inputs import Inputs
from .front import FrozenFront, without_stand_ins

_TINY = 1e-30  # keeps finite the logarithm of a probability that rounds to zero, in float32 too
_ALL = slice(None)

Features = Sequence[Tensor] | None  # None runs the frozen front itself


class Arguments(NamedTuple):
    """For a network to give the outputs of the `kept` rows."""

    x: Inputs
    features: Sequence[Tensor]
    kept: slice

    def like(self, weight: Tensor) -> tuple[Any, ...]:
        """As `Network.forward` takes them. They are copies, since it may write into its input."""
        given = Inputs((self.x.value, tuple(self.features))).map(torch.clone)
        return (*given.like(weight).value, self.kept)


@dataclasses.dataclass(frozen=True)
class OutputMeaning:
    """What the outputs are, and how they come to the order of y. The default takes them as is."""

    kind: str = "logits"  # or "probabilities", "log probabilities" or "rates"
    moved: tuple[int, int] = (0, 0)  # an axis of the output, and where it goes
    binary: bool = False
    next_token: bool = False  # each place's output is scored against the label of the next

    def aligned(self, y: Tensor) -> Tensor:
        """y, with each label at the place of its output."""
        return nn.functional.pad(y[..., 1:], (0, 1), value=IGNORED) if self.next_token else y

    def apply(self, output: Tensor) -> Tensor:
        output = output.movedim(*self.moved)
        if output.itemsize < 4:  # half precision cannot hold the small numbers below
            output = output.float()
        if self.kind == "logits":
            return output
        if self.kind == "log probabilities":
            return output - (_TINY - output.expm1()).log()
        logs = (output + _TINY).log()
        return logs - (1 - output + _TINY).log() if self.binary else logs


class Network(nn.Module):
    """Gives one tensor for `x` and its `features`, which are what `front` has computed of it.

    If `rows_interact`, as in a graph network, a row's output needs all the other rows.
    """

    def __init__(self, net: nn.Module, output: Callable[[Any], Tensor] | None = None) -> None:
        super().__init__()
        self.net, self.front, self.reading = net, FrozenFront(), OutputMeaning()
        self.rows_interact = False
        self._choose = [output or _first_tensor]  # in a list, as a module here is not sampled

    @property
    def choose_output(self) -> Callable[[Any], Tensor]:
        return self._choose[0]

    def forward(self, x: Any, features: Features = (), kept: slice = _ALL) -> Tensor:
        """`x` is the value of some `Inputs`, since a trace follows only tensors."""
        output = self.raw_output(Inputs(x), features)
        if not output.ndim:
            return output
        return self.reading.apply(output if kept == _ALL else output[kept])

    def raw_output(self, x: Inputs, features: Features = ()) -> Tensor:
        first = x.tensors[0]
        with (
            self.front.replaying(features, len(first)),
            full_precision(first.device),
            users_default(first.device),
        ):
            output = self.choose_output(x.call(self.net))
        if not isinstance(output, Tensor):
            raise TargetError(
                f"The network gives a {type(output).__name__}, not a tensor. Choose its part with "
                "output=lambda out: ..."
            )
        return output

    def arguments(self, x: Inputs, features: Sequence[Tensor], rows: slice) -> Arguments:
        if self.rows_interact:
            return Arguments(x, tuple(features), rows)
        return Arguments(x.take(rows), tuple(part[rows] for part in features), _ALL)

    def few(self, x: Inputs, rows: int) -> Inputs:
        """The first rows, if they can be had alone."""
        return self.arguments(x, (), slice(rows)).x

    def run(
        self, x: Inputs, features: Sequence[Tensor] | None = None, kept: slice = _ALL
    ) -> Tensor:
        """In the network's own precision, since `forward` may make tensors of that."""
        features = self.front.evaluate(x) if features is None else features
        with torch.random.fork_rng(devices=[]):
            return self(*Arguments(x, features, kept).like(next(self.parameters())))  # type: ignore[no-any-return]

    def sampled(self) -> dict[str, nn.Parameter]:
        return {name: p for name, p in self.net.named_parameters() if p.requires_grad}

    def frozen_state(self) -> dict[str, Tensor]:
        """All of the state that is not sampled."""
        sampled = {id(parameter) for parameter in self.sampled().values()}
        state = self.net.state_dict(keep_vars=True).items()
        return {name: value.detach() for name, value in state if id(value) not in sampled}

    def whole_copy(self) -> nn.Module:
        """Of the user's module, with its frozen front in its place again."""
        return without_stand_ins(copied(self.net, [self.front]))

    def padding_rows(self) -> dict[str, Tensor]:
        """Masks of the sampled embeddings' rows that must stay as they are."""
        return padding_rows(list(self.net.modules()), self.sampled())


def _first_tensor(output: Any) -> Any:
    if isinstance(output, Tensor):
        return output
    logits = (
        output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", None)
    )
    parts = output.values() if isinstance(output, Mapping) else output
    others = parts if isinstance(output, Mapping | list | tuple) else ()
    return next((part for part in (logits, *others) if isinstance(part, Tensor)), output)


def perceptron(widths: Sequence[int]) -> nn.Sequential:
    with torch.random.fork_rng(devices=[]):
        pairs = [(nn.Linear(a, b), nn.ReLU()) for a, b in itertools.pairwise(widths)]
    return nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])


def copied(module: Any, shared: Sequence[Any] = ()) -> Any:
    """A deep copy of all but `shared`."""
    # The older `weight_norm` keeps a computed weight, which torch will not copy.
    held = (value for part in module.modules() for value in vars(part).values())
    computed = {id(v): v.detach().clone() for v in held if isinstance(v, Tensor) and not v.is_leaf}
    result = copy.deepcopy(module, computed | {id(part): part for part in shared})
    for parameter in result.parameters():
        if not parameter.is_leaf:  # TorchScript's copy stays tied to the original by autograd
            parameter.detach_().requires_grad_()
    return result


def own_parameters(layer: nn.Module) -> list[nn.Parameter]:
    """With those from which a parametrization, such as `weight_norm`, makes its weight."""
    held = dict(layer.named_children()).get("parametrizations", nn.Module())
    return [*layer.parameters(recurse=False), *held.parameters()]


def choose_parameters(net: nn.Module, wanted: str | Sequence[str], last_layer: nn.Module) -> None:
    """Leave `requires_grad` on just the `wanted` parameters of `net`, which is our own copy."""
    named = dict(net.named_parameters(remove_duplicate=False))
    chosen: set[int] = set()
    for pattern in [wanted] if isinstance(wanted, str) else wanted:
        names = fnmatch.filter(named, pattern) or fnmatch.filter(named, f"{pattern}.*")
        if pattern == "last_layer":
            chosen.update(map(id, own_parameters(last_layer)))
        elif not names:
            raise ValueError(
                f"parameters names {pattern!r}, which matches none of the network's. Its last ones "
                f"are {list(named)[-6:]}."
            )
        chosen.update(id(named[name]) for name in names)
    for parameter in named.values():
        parameter.requires_grad_(id(parameter) in chosen)
