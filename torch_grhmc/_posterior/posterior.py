"""The draws of a run."""

import copy
import functools
import inspect
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .. import _storage
from .._errors import warn
from .._graph.devices import on_the_host
from .._graph.internals import tree_flatten
from .._options import check_count
from .evaluator import Evaluator
from .fingerprint import Difference, Fingerprint, differences, doubt_of, warning_if_called
from .matching import match_parameters, refuse_if_lacking, renaming
from .plots import plot_draws
from .stats import Stats, remarks_on
from .summary import summarize

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Posterior(Mapping[str, Tensor]):
    """Draws by parameter name, each of shape (chains, draws, ...) and on the CPU.

    :func:`sample`, :meth:`MiniBatchGRHMC.posterior` and :func:`load` make one.

    Attributes:
        stats: What the run did.
        attrs: A dict for your own tensors and plain values, which is saved with the draws.
        buffers: From mini-batches, the model's buffers at each draw.
        descent: From mini-batches, the weights and buffers where each chain's descent ended, of
            shape (chains, 1, ...).

    Examples:
        >>> posterior["beta"].shape
        torch.Size([8, 200, 2, 2])
        >>> posterior.predict(target.mean, torch.zeros(5, 2)).shape
        torch.Size([8, 200, 5])
    """

    def __init__(
        self,
        values: Mapping[str, Tensor],
        stats: Stats,
        target: nn.Module | None = None,
        parameters: Mapping[str, nn.Parameter] | None = None,
        buffers: Mapping[str, Tensor] | None = None,
        descent: Mapping[str, Tensor] | None = None,
    ) -> None:
        self._values, self.buffers = dict(values), dict(buffers or {})
        self._target, self._parameters = target, dict(parameters or {})
        self.stats, self.descent = stats, dict(descent or {})
        self.attrs: dict[str, Any] = {}
        self._fingerprint: Fingerprint = {}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._values:
            raise KeyError(f"{name!r} was not sampled; the names are {list(self._values)}")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        same_names = isinstance(other, Mapping) and list(self) == list(other)
        return same_names and all(torch.equal(self[n], other[n]) for n in self)  # type: ignore[index]

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        chains, draws = self.stats.log_density.shape
        names = ", ".join(f"{name}{list(value.shape[2:]) or ''}" for name, value in self.items())
        if self.stats.integrator == "minibatch":
            names += "; from mini-batches"
        if self.stats.temperature != 1:
            names += f"; at temperature {self.stats.temperature:g}"
        names = "; ".join([names, *remarks_on(self.stats)])
        return f"Posterior({chains} chains x {draws} draws: {names})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Posterior":
        other = memo[id(self)] = object.__new__(type(self))
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A target that cannot be pickled is left behind, as it is by `save`."""
        try:
            pickle.dumps(self._target)
        except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
            return vars(self) | {"_target": None, "_parameters": {}}
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"buffers": {}, "descent": {}, "_fingerprint": {}} | state)

    def summary(self, *names: str) -> "pd.DataFrame":
        """Mean, sd, quantiles, MCSE, ESS and R-hat of each element of `names`, or of all."""
        return summarize({name: self[name] for name in names or self})

    def plot(self, *names: str) -> "Figure":
        """Traces and histograms of up to ten elements of `names`, or of all parameters."""
        return plot_draws({name: self[name] for name in names or self})

    @on_the_host()
    def predict(
        self, function: Callable[..., Any], *args: Any, thin: int = 1, **kwargs: Any
    ) -> Any:
        """Evaluate a function at each draw, with Dropout off. Other threads may do so too.

        Args:
            function: The target, one of its submodules, a module built the same way, or a function
                that uses the target's parameters.
            *args: Its arguments. A tokenizer's output will do for a model of transformers.
            thin: Use only one draw in this many.
            **kwargs: Its keyword arguments.

        Returns:
            Its results, each of shape (chains, draws, ...). If those would be too large, gather
            what you need in a loop over :meth:`each_draw`.
        """
        owner = getattr(function, "__self__", function)
        if not isinstance(owner, nn.Module) and (owner := self._target) is None:
            raise ValueError(
                "This posterior does not know which module a function uses. Pass the module "
                "itself, or give it to load(path, target=...)."
            )
        if len(args) == 1 and _holds_keywords(args[0], function):
            kwargs = {**args[0], **kwargs}
            args = args[1:]
        evaluator, found = evaluator_of(self, owner, check_count("thin", thin, 1))
        results = evaluator.stacked(function, *args, **kwargs)
        each = [leaf.flatten(0, 1) for leaf in tree_flatten(results)[0] if leaf is not None]
        should_differ = self.stats.integrator == "minibatch" and evaluator.leading.numel() > 1
        alike = should_differ and all(_is_constant(leaf) for leaf in each)
        once = functools.partial(evaluator.once, function, *args, **kwargs)
        if message := doubt_of(evaluator, found, once, alike):
            warn(message)
        return results

    def each_draw(self, model: nn.Module, draws: int | None = None) -> Iterator[int]:
        """Put each draw into the model itself in turn, with its buffers, and with Dropout off.

        In the loop's body ``generate``, ``save_pretrained`` or anything else then uses that draw.
        Afterwards, or after an error, the model has its own weights again.

        Args:
            model: The one that was sampled, a part of it, or one built the same way.
            draws: Take only this many, evenly spaced.

        Yields:
            The draw's number, counted through all the chains.

        Examples:
            >>> [k for k in posterior.each_draw(target, draws=2)]
            [799, 1599]
        """
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, not a {type(model).__name__}.")
        evaluator, found = evaluator_of(self, model)
        total = evaluator.leading.numel()
        count = total if draws is None else min(check_count("draws", draws, 1), total)

        def numbers() -> Iterator[int]:
            with evaluator.lent(), warning_if_called(model, found):
                for place in range(1, count + 1):
                    evaluator.put(number := place * total // count - 1)
                    yield number

        return numbers()

    def save(self, path: _storage.File) -> None:
        """Write the draws, statistics and `attrs` to one file, whole or not at all."""
        _check_plain(self.attrs)
        # torch saves the whole of what a view shows part of. Mapped draws may not fit in memory.
        needed = sum(value.nbytes for value in self.values())
        shared = max(value.untyped_storage().nbytes() for value in self.values()) == needed
        values = dict(self) if shared else {name: value.clone() for name, value in self.items()}
        content = {"values": values, "stats": vars(self.stats), "attrs": self.attrs}
        content |= {"buffers": self.buffers, "descent": self.descent, "model": self._fingerprint}
        _storage.write(path, "posterior", content)

    @on_the_host()
    def to_arviz(
        self, thin: int = 1, *, coords: Any = None, dims: Any = None, **groups: Mapping[str, Tensor]
    ) -> Any:
        """Every `thin`-th draw and the sampler's statistics, for ArviZ.

        `coords` and `dims` name the axes, as in ArviZ. Each other keyword adds or replaces a
        group, such as `log_likelihood={"y": ...}`.
        """
        try:
            import arviz  # noqa: PLC0415
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        stats, densities = self.stats, self.stats.log_density[:, ::thin]
        own = {"posterior": {name: value[:, ::thin] for name, value in self.items()}}
        by_chain = "energy_drift tolerance refresh_rate spacing gradients crossings".split()
        sampler = {name: getattr(stats, name)[:, None].expand_as(densities) for name in by_chain}
        own["sample_stats"] = {"lp": densities, **sampler}
        arrays = {
            group: {name: value.cpu().contiguous().numpy() for name, value in values.items()}
            for group, values in (own | groups).items()
        }
        from_dict: Any = functools.partial(arviz.from_dict, coords=coords, dims=dims)
        return from_dict(**arrays) if arviz.__version__.startswith("0.") else from_dict(arrays)


def _holds_keywords(given: Any, function: Callable[..., Any]) -> bool:
    """As a tokenizer's output does, for a module that takes its entries and not the whole."""
    if not isinstance(given, Mapping) or isinstance(given, dict):
        return False
    if not isinstance(function, nn.Module) and not inspect.ismethod(function):
        return False
    taken = inspect.signature(getattr(function, "forward", function)).parameters
    first = next(iter(taken.values()), None)
    return bool(taken.keys() & given.keys()) or (
        first is not None and first.kind == first.VAR_POSITIONAL
    )


def _is_constant(draws: Tensor) -> bool:
    return all(torch.equal(draw, draws[0]) for draw in draws[1:])


def _check_plain(value: Any) -> None:
    """Refuse at saving what `load` would refuse later."""
    if type(value) is dict:
        _check_plain([*value.keys(), *value.values()])
    elif type(value) in (list, tuple):
        for item in value:
            _check_plain(item)
    elif type(value) not in (Tensor, str, int, float, bool, type(None)):
        raise TypeError(
            f"attrs holds a {type(value).__name__}; only tensors, numbers, strings, and lists and "
            "dicts of them can be saved."
        )


def load(path: _storage.File, target: nn.Module | None = None) -> Posterior:
    """Read what :meth:`Posterior.save` wrote. No code in the file is ever run.

    Args:
        path: The file.
        target: The module that was sampled, for ``predict`` to take its parts and functions.

    Examples:
        >>> posterior.save("posterior.pt")
        >>> grhmc.load("posterior.pt") == posterior
        True
    """
    content = _storage.read(path, "posterior")
    values = content["values"]
    parameters = None if target is None else match_parameters(target, values, {})
    stats, buffers = Stats(**content["stats"]), content["buffers"]
    posterior = Posterior(values, stats, target, parameters, buffers, content["descent"])
    posterior.attrs, posterior._fingerprint = content["attrs"], content["model"]
    return posterior


def _matched(
    module: nn.Module, posterior: Posterior
) -> tuple[dict[str, str], Callable[[str], str | None]]:
    known = posterior._parameters
    parameters = match_parameters(module, posterior, known)
    own = {id(parameter): name for name, parameter in module.named_parameters()}
    if (target := posterior._target) is not None and own.keys() & map(id, known.values()):
        held = set(map(id, target.parameters()))  # its adapters may have been taken out since
        refuse_if_lacking(target, [name for name, p in known.items() if id(p) not in held])
    renamed, buffers = renaming(module, parameters), dict(module.named_buffers())
    names = {name: own[id(parameter)] for name, parameter in parameters.items()}
    names |= {name: new for name in posterior.buffers if (new := renamed(name)) in buffers and new}
    return names, renamed


def names_in(module: nn.Module, posterior: Posterior) -> dict[str, str]:
    """The module's own name for each parameter and buffer of it that the posterior has draws of."""
    return _matched(module, posterior)[0]


def evaluator_of(
    posterior: Posterior, module: nn.Module, thin: int = 1
) -> tuple[Evaluator, list[Difference]]:
    """With the ways in which the module seems to differ from the one that was sampled."""
    names, renamed = _matched(module, posterior)
    found = list(differences(module, posterior._fingerprint, renamed))
    every = {**posterior, **posterior.buffers}
    draws = {own: every[name][:, ::thin] for name, own in names.items()}
    return Evaluator(module, draws, posterior.stats.integrator != "minibatch"), found


def check_model(posterior: Posterior, module: nn.Module, run: Callable[[], Any]) -> None:
    """Warn if the module differs from the one that was sampled, in what `run` gives."""
    evaluator, found = evaluator_of(posterior, module)
    if message := doubt_of(evaluator, found, lambda: evaluator.once(run), alike=True):
        warn(message)
