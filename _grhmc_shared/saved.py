"""An adapter's result is its posterior, with what else it needs in `posterior.attrs`."""

import os
from collections.abc import Mapping
from typing import Any

import torch_grhmc as grhmc

File = str | os.PathLike[str]


def load_posterior(path: File, adapter: str) -> grhmc.Posterior:
    posterior = grhmc.load(path)
    found = posterior.attrs.get("adapter")
    if found != adapter:
        reader = found or "torch_grhmc"
        raise ValueError(f"{path} is not a result of {adapter}. Open it with {reader}.load.")
    return posterior


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
