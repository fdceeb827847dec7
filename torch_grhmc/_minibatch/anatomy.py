"""What a module shows that its parameters alone do not."""

import contextlib
import gc
import re
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

Named = Mapping[str, Tensor]
# Layers that call `functional.dropout`, or that skip or mask at random, keep the rate under such a
# name, in themselves or in a configuration of transformers.
_RATE = re.compile(r"dropout|layerdrop|pdrop|drop_(prob|path|rate)|mask_(time|feature)_prob")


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


def dropout_rates(holder: Any) -> list[str]:
    """The names of a layer's or a configuration's attributes that hold a rate above zero."""
    rates = {
        n for n, v in getattr(holder, "__dict__", {}).items() if type(v) is float and 0 < v < 1
    }
    is_dropout = isinstance(holder, nn.modules.dropout._DropoutNd)
    return [name for name in rates if _RATE.search(name) or (is_dropout and name == "p")]


def is_random(layer: nn.Module) -> bool:
    """Whether it may be so in training mode."""
    return bool(dropout_rates(layer) or dropout_rates(vars(layer).get("config")))


def switch_dropout_off(module: nn.Module) -> None:
    """For good: a trainer calls `train()` again before each step. The layers have read their rates
    of Dropout from a configuration already, but look there for the rest."""
    for layer in module.modules():
        for name in dropout_rates(layer):
            setattr(layer, name, 0.0)
        config = vars(layer).get("config")
        for name in dropout_rates(config):
            if "layerdrop" in name or "mask" in name:
                setattr(config, name, 0.0)


def without_autocast(device: str) -> contextlib.AbstractContextManager[Any]:
    """A loop may step within autocast, which would rotate the gradient in half precision."""
    is_on = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if is_on else contextlib.nullcontext()
