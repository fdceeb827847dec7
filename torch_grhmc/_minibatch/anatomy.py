"""What a module shows that its parameters alone do not."""

import contextlib
import gc
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

Named = Mapping[str, Tensor]
# Where layers that call `functional.dropout` keep their rate, as attention and recurrent ones do.
_RATES = ("dropout", "attention_dropout", "activation_dropout", "dropout_p", "drop_prob")


def layers_holding(named: Named) -> list[nn.Module]:
    """The layers that hold any of these parameters.

    A parameter has no link to its module, so this looks through the interpreter's objects, once. A
    global forward hook would find them too, but would upset `torch.compile`.
    """
    ours = set(map(id, named.values()))
    modules = [found for found in gc.get_objects() if issubclass(type(found), nn.Module)]
    return [m for m in modules if ours & set(map(id, vars(m).get("_parameters", {}).values()))]


def _lookups(layers: list[nn.Module], named: Named) -> Iterator[tuple[str, Any]]:
    names = {id(parameter): name for name, parameter in named.items()}
    for layer in layers:
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and id(layer.weight) in names:
            yield names[id(layer.weight)], layer


def lookup_names(layers: list[nn.Module], named: Named) -> set[str]:
    return {name for name, _ in _lookups(layers, named)}


def matrix_shapes(layers: list[nn.Module], named: Named) -> dict[str, torch.Size]:
    """Of the tensors that multiply a layer's inputs. An embedding only looks its rows up."""
    lookups = lookup_names(layers, named)
    return {name: p.shape for name, p in named.items() if p.ndim > 1 and name not in lookups}


def padding_places(layers: list[nn.Module], named: Named) -> dict[str, int]:
    """Each embedding's padding row. It gets no gradient, so its prior alone would carry it off."""
    places = {}
    for name, layer in _lookups(layers, named):
        owners = sum(any(p is layer.weight for p in m.parameters(recurse=False)) for m in layers)
        if layer.padding_idx is not None and owners == 1:  # a tied one has its decoder's gradient
            places[name] = layer.padding_idx
    return places


def padding_rows(layers: list[nn.Module], named: Named) -> dict[str, Tensor]:
    """The same, as masks."""
    masks = {}
    for name, place in padding_places(layers, named).items():
        row = torch.arange(len(named[name]), device="cpu") == place
        masks[name] = row[:, None].expand(named[name].shape)
    return masks


def tracks_statistics(layer: nn.Module) -> bool:
    return isinstance(layer, nn.modules.batchnorm._NormBase) and layer.track_running_stats


def dropout_rates(layer: nn.Module) -> list[str]:
    """The names of its attributes that hold a rate above zero."""
    names = ("p",) if isinstance(layer, nn.modules.dropout._DropoutNd) else _RATES
    return [n for n in names if isinstance(rate := vars(layer).get(n), float) and 0 < rate < 1]


def switch_dropout_off(module: nn.Module) -> None:
    """For good: a trainer calls `train()` again before each step."""
    for layer in module.modules():
        for name in dropout_rates(layer):
            setattr(layer, name, 0.0)


def without_autocast(device: str) -> contextlib.AbstractContextManager[Any]:
    """A loop may step within autocast, which would turn the gradient in half precision."""
    is_on = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if is_on else contextlib.nullcontext()
