"""All that this package knows of the files of older releases.

A checkpoint goes on with the model that it began with, so its format decides the `Rules` by which
that is built again. A pickle names its classes by their modules: `_former` has those of format 2.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from _grhmc_shared.encoding.labels import Labels, as_text
from _grhmc_shared.encoding.levels import levels_of
from torch_grhmc import adapters

from ._data.scaling import Scaling

_PRESENT = 5


@dataclasses.dataclass(frozen=True)
class Rules:
    format: int = _PRESENT

    @classmethod
    def of(cls, stored: adapters.StoredRun | None) -> "Rules":
        if stored is None:
            return cls()
        return cls(2 if stored.notes is None else stored.notes.get("format", 3))

    def labels(self, y: Any) -> Labels:
        if self.format > 2:
            return Labels.of(y)
        column = as_text(y)
        return Labels([] if column is None else levels_of(column.dropna()))

    @property
    def proves_units(self) -> bool:
        """Whether x and y are scaled only where the network is shown to be able to undo that."""
        return self.format > 2

    @property
    def encodes_tables(self) -> bool:
        """Whether text may be a date, and "auto" has ramps, lookups and several likelihoods."""
        return self.format > 3

    @property
    def tries_candidates(self) -> bool:
        """Whether "auto" chooses by held-out rows, keeps long tails and knows each range."""
        return self.format > 4

    @property
    def has_kronecker_metric(self) -> bool:
        """Whether mini-batches have the Kronecker metric, and are sized for it."""
        return self.format > 3

    @property
    def holds_padding(self) -> bool:
        """Whether an embedding's padding row stays as it is, on the exact path."""
        return self.format > 3


def present_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """With what older fits did not record."""
    y = attrs["y"]
    older = {"rows": len(y), "width": y[0].numel(), "check_tolerance": 0.0}
    for name in ("x", "y"):
        as_it_is = Scaling(**attrs[f"{name}_scaling"]).is_none
        older[f"{name}_words"] = "as it is" if as_it_is else "standardised"
    return older | dict(attrs)


def with_scales(chain: dict[str, Any], beside: Mapping[str, Any]) -> dict[str, Any]:
    """A mini-batch chain's state. Format 3 kept its sampled scales `beside` it."""
    if "scales" not in beside or not chain["process"]:
        return chain
    draws = beside["scale_draws"] or [beside["scales"]] * chain["schedule"]["drawn"]
    scales = {"values": beside["scales"], "has begun": bool(beside["limits"]), "draws": draws}
    return chain | {"process": chain["process"] | {"scales": scales}}


def present_cooling(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Format 4 had other names, and may be past its descent without having kept its logits."""
    names = {"looks": "scorings", "next_look": "next_scoring"}
    return {"has_descended": True} | {names.get(name, name): v for name, v in stored.items()}
