"""Tells whether a module is the one that a loop sampled, in all that the draws do not hold.

That is its layers' kinds and settings, such as an adapter's scaling, and its frozen tensors. Much
of this may differ and change no output. So a difference is only a suspicion until it is tried.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._errors import warn
from .._graph.borrow import swapped
from .._minibatch.anatomy import dropout_rates
from .evaluator import Evaluator, tensors_of

_SAMPLED = 16  # elements of each frozen tensor
_SAME_VALUES = 0.02  # relative, which allows for half precision
_REMEDY = "Build it as it was sampled, with the same base, adapters and settings, and unmerged."

Fingerprint = dict[str, dict[str, Any]]


def _is_setting(name: str, value: Any) -> bool:
    if type(value) is dict:
        return bool(value) and all(
            type(k) is str and type(v) in (int, float) for k, v in value.items()
        )
    if type(value) is list:
        return all(type(item) is str for item in value)
    return type(value) is float or name == "_disable_adapters"  # peft's switch


def _settings(layer: nn.Module) -> dict[str, Any]:
    """Training's noise is no part of the model."""
    if isinstance(layer, nn.modules.dropout._DropoutNd):
        return {}
    own = {name: value for name, value in vars(layer).items() if "drop" not in name}
    return {name: copy.copy(value) for name, value in own.items() if _is_setting(name, value)}


def _kind(layer: nn.Module) -> str | None:
    """Of an activation or the like. A layer with weights may be quantised or wrapped."""
    is_plain = not (layer._modules or layer._parameters or dropout_rates(layer))
    is_idle = isinstance(layer, nn.Identity | nn.modules.dropout._DropoutNd)
    return type(layer).__name__ if is_plain and not is_idle else None


def _sample(tensor: Tensor) -> Tensor | None:
    if not tensor.is_floating_point() or tensor.is_meta or tensor.layout != torch.strided:
        return None
    if nn.parameter.is_lazy(tensor) or not tensor.numel() or not tensor.is_contiguous():
        return None
    # One more than a round step, so that the elements lie in different columns.
    return tensor.detach().view(-1)[:: tensor.numel() // _SAMPLED + 1].float().cpu().clone()


def fingerprint_of(module: nn.Module, drawn: Collection[Tensor]) -> Fingerprint:
    """In plain values and small tensors, by the names in `module`. Buffers are all drawn."""
    skipped, layers = set(map(id, drawn)), dict(module.named_modules())
    frozen = {n: _sample(p) for n, p in module.named_parameters() if id(p) not in skipped}
    return {
        "kinds": {name: kind for name, layer in layers.items() if (kind := _kind(layer))},
        "settings": {name: own for name, layer in layers.items() if (own := _settings(layer))},
        "frozen": {name: values for name, values in frozen.items() if values is not None},
    }


class Difference(NamedTuple):
    """`otherwise` is a context in which the module does not have it, or has it far worse."""

    layer: nn.Module
    words: str
    otherwise: Callable[[], contextlib.AbstractContextManager[Any]]


@contextlib.contextmanager
def _with_attribute(layer: nn.Module, name: str, value: Any) -> Iterator[None]:
    own = dict(vars(layer))
    vars(layer)[name] = value
    try:
        yield
    finally:
        vars(layer).clear()
        vars(layer).update(own)


@contextlib.contextmanager
def spoilt(tensors: Collection[Tensor]) -> Iterator[None]:
    """Whatever they reach is then NaN."""
    with swapped(tensors):
        for tensor in tensors:
            tensor.data.fill_(math.nan)
        yield


def differences(
    module: nn.Module, stored: Fingerprint, own_name: Callable[[str], str | None]
) -> Iterator[Difference]:
    """`own_name` gives the module's for a name in the model that was sampled."""
    layers, tensors = dict(module.named_modules()), tensors_of(module)
    for name, kind in stored.get("kinds", {}).items():
        layer = layers.get(own_name(name))  # type: ignore[arg-type]
        if layer is not None and _kind(layer) not in (None, kind):
            words = f"'{name}' is a {_kind(layer)}, and was a {kind}"
            yield Difference(layer, words, lambda v=layer: _with_attribute(v, "forward", torch.neg))  # type: ignore[misc]
    for name, settings in stored.get("settings", {}).items():
        layer = layers.get(own_name(name))  # type: ignore[arg-type]
        for key, now in _settings(layer).items() if layer is not None else ():
            if (then := settings.get(key, now)) != now:
                words = f"'{name or 'it'}' has {key}={now}, and had {then}"
                yield Difference(layer, words, lambda v=(layer, key, then): _with_attribute(*v))  # type: ignore[misc,arg-type]
    for name, then in stored.get("frozen", {}).items():
        tensor = tensors.get(own := own_name(name) or "")
        now = None if tensor is None else _sample(tensor)
        is_comparable = now is not None and now.shape == then.shape
        if is_comparable and (now - then).norm() > _SAME_VALUES * then.norm():
            layer = layers[own.rpartition(".")[0]]
            yield Difference(layer, f"'{name}' has other values", lambda v=tensor: spoilt([v]))  # type: ignore[misc]


def _message(difference: Difference) -> str:
    return f"The model is not the one that was sampled: {difference.words}. {_REMEDY}"


def _are_equal(first: list[Tensor], second: list[Tensor]) -> bool:
    pairs = zip(first, second, strict=False)
    return all(a.shape == b.shape and torch.allclose(a, b, 1e-5, 0, True) for a, b in pairs)


def first_that_matters(found: list[Difference], call: Callable[[], list[Tensor]]) -> str:
    """A message, if one changes what `call` gives. A function that is random shows nothing."""
    if not found or not _are_equal(usual := call(), call()):
        return ""

    def matter(some: list[Difference]) -> bool:
        with contextlib.ExitStack() as stack:
            for difference in some:
                stack.enter_context(difference.otherwise())
            try:
                return not _are_equal(usual, call())
            except (RuntimeError, ValueError, TypeError, KeyError):  # as a check of NaN raises
                return True

    if not matter(found):
        return ""
    while len(found) > 1:
        half = len(found) // 2
        found = found[:half] if matter(found[:half]) else found[half:]
    return _message(found[0])


def doubt_of(
    evaluator: Evaluator, found: list[Difference], call: Callable[[], list[Tensor]], alike: bool
) -> str:
    """A warning for `call`, whose results are `alike` if they are the same at all the draws."""
    if not (found or alike):
        return ""
    with evaluator.ready():
        evaluator.put(0)
        if message := first_that_matters(found, call):
            return message
        reach = Difference(evaluator.module, "", lambda: spoilt(evaluator.parameters))
        if not alike or first_that_matters([reach], call):
            return ""
    return (
        "No draw reaches the output, so it shows no uncertainty. Adapters that are merged or "
        "disabled do that, and so does a function that uses another copy of the model."
    )


@contextlib.contextmanager
def warning_if_called(module: nn.Module, found: list[Difference]) -> Iterator[None]:
    """For code that cannot be run twice. The module's own settings, such as a learning rate, are
    left out, since it is always called."""
    words = {d.layer: d for d in found if d.layer is not module}
    with contextlib.ExitStack() as hooks:

        def tell(layer: nn.Module, _: Any) -> None:
            if words:
                message = _message(words[layer])
                words.clear()
                warn(message)

        for layer in words:
            hooks.enter_context(layer.register_forward_pre_hook(tell))
        yield
