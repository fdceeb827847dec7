"""Evaluates the frozen front of a large network once, with its own fast kernels.

The front is each submodule that no sampled weight reaches. In the network it is replaced by a
stand-in that gives its recorded results, so sampling never holds or runs its weights.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten

from .._data.inputs import Inputs

_TRIAL_ROWS = (3, 5)  # two counts tell an axis of rows from one that has their length by chance
_ROWS_AT_ONCE = 32  # enough for the kernels, and a few hundred MB in a ResNet or a BERT


@dataclasses.dataclass
class _Result:
    """One leaf of a frozen module's output. It is the same for all rows, or else is kept as the
    feature of that number, or else nothing needs more of it than its shape."""

    example: Any
    by_row: bool
    feature: int | None = None


class _StandIn(nn.Module):
    def __init__(self, original: nn.Module, front: "FrozenFront") -> None:
        super().__init__()
        vars(self).update(original=original, front=front, structure=None, results=[])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "original" not in vars(self):
            raise AttributeError(name)
        return getattr(vars(self)["original"], name)  # such as a configuration

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        front: FrozenFront = self.front
        if front.features is None:
            output = self.original(*args, **kwargs)
            front.recorded[self] = tree_flatten(output)
            return output
        leaves = []
        for result in self.results:
            leaf = result.example
            if result.feature is not None:
                leaf = front.features[result.feature].clone()  # the network may change it in place
            elif result.by_row:
                leaf = leaf.new_zeros(()).expand(front.rows, *leaf.shape[1:])
            leaves.append(leaf)
        return self.structure.unflatten(leaves)


def without_stand_ins(net: nn.Module) -> nn.Module:
    for name, module in list(net.named_modules()):
        if isinstance(module, _StandIn):
            net.set_submodule(name, vars(module)["original"])
    return net


class FrozenFront:
    """Empty until `separate` is called."""

    def __init__(self) -> None:
        self.features: Sequence[Tensor] | None = ()  # None while the originals run
        self.rows = 0
        self.recorded: dict[_StandIn, Any] = {}
        self._kept: list[tuple[_StandIn, int]] = []
        self._run: Callable[[Any, Any], Tensor] | None = None
        self._weight = torch.empty(0)

    @contextlib.contextmanager
    def replaying(self, features: Sequence[Tensor] | None, rows: int) -> Iterator[None]:
        self.features, self.rows = features, rows
        try:
            yield
        finally:
            self.features = ()

    def evaluate(self, x: Inputs, rows_at_once: int | None = None) -> list[Tensor]:
        """The features of all rows of `x`, on the CPU."""
        size, parts = rows_at_once or _ROWS_AT_ONCE, []
        for first in range(0, x.rows if self._kept else 0, size):
            self._record(x.take(slice(first, first + size)))
            parts.append([self.recorded[module][0][at].cpu() for module, at in self._kept])
        self.recorded = {}
        return [torch.cat(column) for column in zip(*parts, strict=True)]

    @property
    def originals(self) -> list[nn.Module]:
        return [vars(module)["original"] for module, _ in self._kept]

    def to(self, device: torch.device) -> None:
        self._weight = self._weight.to(device)
        for original in self.originals:
            original.to(device)

    def _record(self, x: Inputs) -> Tensor:
        assert self._run is not None
        with torch.set_grad_enabled(x.requires_grad and torch.is_grad_enabled()):
            return self._run(x.like(self._weight).value, None)

    def separate(self, net: nn.Module, run: Callable[[Any, Any], Tensor], x: Inputs) -> None:
        """Put in the stand-ins, if they then give the network's output. `run` calls the network."""
        self._run, self._weight = run, next(net.parameters()).detach().new_empty(0)
        few, more = (x.take(torch.arange(n) % x.rows) for n in _TRIAL_ROWS)
        originals = _unreached(net, lambda: run(few.like(self._weight).value, ()))
        for name, original in originals.items():
            net.set_submodule(name, _StandIn(original, self))
        try:
            works = self._describe_results(few, more)
        except (RuntimeError, TypeError, AttributeError, ValueError, IndexError):
            works = False
        self.recorded = {}
        if not works:
            self._kept = []
            for name, original in originals.items():
                net.set_submodule(name, original)

    def _describe_results(self, few: Inputs, more: Inputs) -> bool:
        self._record(few)
        first = dict(self.recorded)
        expected = self._record(more)
        for module, (leaves, structure) in self.recorded.items():
            results = [
                _Result(leaf, isinstance(leaf, Tensor) and leaf.shape != other.shape)
                for leaf, other in zip(leaves, first[module][0], strict=True)
            ]
            vars(module).update(structure=structure, results=results)
            self._keep([*self._kept, *((module, at) for at, r in enumerate(results) if r.by_row)])
        features = {(module, at): self.recorded[module][0][at] for module, at in self._kept}

        def gives_the_output(kept: list[tuple[_StandIn, int]], spoilt: Any = None) -> bool:
            self._keep(kept)
            given = [features[key] * (math.nan if key == spoilt else 1) for key in kept]
            with torch.no_grad():
                found = self._run(more.like(self._weight).value, given)  # type: ignore[misc]
            return found.shape == expected.shape and torch.allclose(found, expected, 1e-4, 1e-5)

        needed = list(self._kept)
        for key in [key for key in needed if features[key].is_floating_point()]:
            if gives_the_output(needed, spoilt=key):
                needed.remove(key)
        return gives_the_output(needed) and bool(needed)

    def _keep(self, kept: list[tuple[_StandIn, int]]) -> None:
        for module, at in self._kept:
            module.results[at].feature = None
        for number, (module, at) in enumerate(kept):
            module.results[at].feature = number
        self._kept = list(kept)


def _unreached(net: nn.Module, run: Callable[[], Any]) -> dict[str, nn.Module]:
    """The largest submodules that are called once, and that no sampled weight reaches."""
    calls: dict[nn.Module, list[bool]] = {}

    def note(module: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        leaves = tree_flatten((args, kwargs, output))[0]
        reached = any(isinstance(leaf, Tensor) and leaf.requires_grad for leaf in leaves)
        calls.setdefault(module, []).append(reached)

    with contextlib.ExitStack() as stack, torch.enable_grad():
        for module in net.modules():
            if not isinstance(module, torch.jit.ScriptModule):  # it takes no hooks
                stack.enter_context(module.register_forward_hook(note, with_kwargs=True))
        run()
    found: dict[str, nn.Module] = {}
    for name, module in net.named_modules():
        frozen = not any(parameter.requires_grad for parameter in module.parameters())
        inside = any(name.startswith(f"{outer}.") for outer in found)
        if name and frozen and not inside and calls.get(module) == [False]:
            found[name] = module
    return found
