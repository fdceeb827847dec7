"""An adapter's result is its posterior, with what else it needs in `posterior.attrs`."""

import os
from typing import Any

import torch_grhmc as grhmc
from torch_grhmc import adapters

File = str | os.PathLike[str]


def load_posterior(path: File, adapter: str) -> grhmc.Posterior:
    posterior = grhmc.load(path)
    found = posterior.attrs.get("adapter")
    if found != adapter:
        reader = found or "torch_grhmc"
        raise ValueError(f"{path} is not a result of {adapter}. Open it with {reader}.load.")
    return posterior


def stored_chains(checkpoint: File | None) -> int | None:
    """Those of the run in `checkpoint`, which it must keep whatever its budget is now."""
    stored = adapters.read_checkpoint(checkpoint)
    return None if stored is None else stored.chains


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
