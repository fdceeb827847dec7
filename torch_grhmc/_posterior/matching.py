"""Finds which of a module's tensors a posterior has the draws of."""

import itertools
from collections.abc import Callable, Mapping

from torch import Tensor, nn


def _prefixes(needed: Mapping[str, nn.Parameter], values: Mapping[str, Tensor]) -> list[str]:
    """Each prefix under which `values` has all of `needed`, in their shapes."""
    first = next(iter(needed), "\0")
    prefixes = [n.removesuffix(first) for n in values if n == first or n.endswith(f".{first}")]
    shapes = {name: value.shape[2:] for name, value in values.items()}
    return [at for at in prefixes if all(shapes.get(at + n) == p.shape for n, p in needed.items())]


def refuse_if_lacking(module: nn.Module, unmatched: list[str], prefix: str = "") -> None:
    """Draws may lie beside a model, as a noise scale does, but none in its layers may be unused."""
    layers = tuple(f"{prefix}{name}." for name, _ in module.named_children() if name != "prior")
    if lacking := [name for name in unmatched if name.startswith(layers)]:
        raise ValueError(
            f"The posterior has draws of {lacking[:4]}, which the model lacks. Build the model as "
            "it was sampled, with the same layers and adapters."
        )


def match_parameters(
    module: nn.Module, values: Mapping[str, Tensor], known: Mapping[str, nn.Parameter]
) -> dict[str, nn.Parameter]:
    """The module's parameters by their names in the posterior: by identity, or else by name."""
    own = dict(module.named_parameters())
    identities = set(map(id, own.values()))
    if same := {name: p for name, p in known.items() if id(p) in identities}:
        return same
    needed = {name: p for name, p in own.items() if p.requires_grad} or own
    fitting = _prefixes(needed, values)
    if not fitting:  # only some of the module's parameters were sampled, as in its last layer
        inner = {name.partition(".")[2] for name in values} | set(values)
        needed = {name: p for name, p in own.items() if name in inner}
        fitting = _prefixes(needed, values)
    if len(fitting) != 1 and "" not in fitting:
        raise ValueError(
            f"The module's parameters {list(own)[:4]} do not match exactly one part of the "
            f"posterior, which holds {list(values)[:4]}. Build the target as it was sampled, and "
            "pass it whole or give it to load(path, target=...)."
        )
    prefix = min(fitting)
    inside = [name for name in values if name.startswith(prefix)]
    refuse_if_lacking(module, [n for n in inside if n.removeprefix(prefix) not in own], prefix)
    # A model that was loaded for inference may have frozen some of what was sampled.
    return {prefix + name: p for name, p in own.items() if prefix + name in values}


def renaming(
    module: nn.Module, parameters: Mapping[str, nn.Parameter]
) -> Callable[[str], str | None]:
    """From a name in what was sampled to that in `module`, which may be a part of it or a wrapper
    around it. The names of its `parameters` show which."""
    stored, parameter = next(iter(parameters.items()))
    own = next(name for name, p in module.named_parameters() if p is parameter)
    from_the_end = zip(stored.split(".")[::-1], own.split(".")[::-1], strict=False)
    shared = sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], from_the_end))
    before, after = (
        "".join(f"{p}." for p in n.split(".")[: -shared or None]) for n in (stored, own)
    )

    def renamed(name: str) -> str | None:
        path = f"{name}." * bool(name)
        return (after + path.removeprefix(before))[:-1] if path.startswith(before) else None

    return renamed
