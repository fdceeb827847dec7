"""An adapter's result is its posterior, with what else it needs in `posterior.attrs`."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, Self

import torch_grhmc as grhmc
from torch_grhmc.adapters import plain

File = str | os.PathLike[str]
NO_KEY_IF_NONE = {"key": "unless None"}  # a field's metadata


@dataclasses.dataclass(frozen=True)
class Stored:
    """A typed view of `attrs`, with a key for each field. A field that is `Stored` itself has its
    keys beside the others, and a field with a default need not be there."""

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> Self:
        values: dict[str, Any] = {}
        for field in dataclasses.fields(cls):
            if isinstance(field.type, type) and issubclass(field.type, Stored):
                values[field.name] = field.type.from_attrs(attrs)
            elif field.name in attrs:
                values[field.name] = attrs[field.name]
        return cls(**values)

    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Stored):
                attrs |= value.attrs()
            elif value is not None or field.metadata != NO_KEY_IF_NONE:
                attrs[field.name] = value
        return attrs


def load_posterior(path: File, adapter: str) -> grhmc.Posterior:
    posterior = grhmc.load(path)
    found = posterior.attrs.get("adapter")
    if found != adapter:
        reader = found or "torch_grhmc"
        raise ValueError(f"{path} is not a result of {adapter}. Open it with {reader}.load.")
    return posterior


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: plain(value) for name, value in options.items() if value is not None}
