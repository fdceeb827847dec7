"""The options of a run, with their defaults and their checks."""

import dataclasses
import difflib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar

import numpy as np
import torch

from ._dynamics.boundary import REFLECTIONS
from ._dynamics.integrators import INTEGRATORS
from ._graph.internals import plug_in_device

METRICS = ("auto", "identity", "diagonal", "isg", "variance", "layer", "dense", "low_rank")
KINKS = ("auto", "exact", "absorb")
_LEAST = {"draws": 1, "warmup": 0, "chains": 1, "max_steps": 4, "optimize": 0, "seed": -(2**63)}
_DRAWS_PER_ESS = 200  # unless `draws` is given, a run gives up on `target_ess` at this ratio
Function = TypeVar("Function", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True)
class Guide:
    """What an adapter knows of its target. `adapters.sample` describes each."""

    held: Mapping[str, torch.Tensor] = dataclasses.field(default_factory=dict)
    notes: dict[str, Any] | None = None
    ess: Callable[[Any], float] | None = None
    continuous: bool = False
    tuning: dict[str, Any] | None = None


class SamplerOptions(TypedDict, total=False):
    """The fields of `Options`, for a type checker. `None` means the default."""

    draws: int | None
    warmup: int | None
    chains: int | None
    seed: int | None
    spacing: float | None
    refresh_rate: float | None
    metric: str | None
    integrator: str | None
    tolerance: float | None
    energy_budget: float | None
    kinks: str | None
    reflection: str | None
    max_steps: int | None
    init: str | Mapping[str, Any] | None
    constraints: Mapping[str, Any] | None
    trace: bool | None
    optimize: int | None
    device: str | torch.device | None
    dtype: torch.dtype | None
    compile: bool | str | None
    progress: bool | None
    target_ess: float | None
    max_seconds: float | None
    checkpoint: str | os.PathLike[str] | None
    store: str | os.PathLike[str] | None
    monitor: Callable[[Any], Mapping[str, torch.Tensor]] | None
    alone: bool | None


def lists_options(*own_defaults: str) -> Callable[[Function], Function]:
    """Puts each option into the signature that `help` shows, in the place of `**options`.

    The function chooses those named in `own_defaults` itself, so they are shown as `None`.
    """

    def decorate(function: Function) -> Function:
        signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        shown = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        for name in SamplerOptions.__annotations__:
            default = None if name in own_defaults else getattr(Options, name)
            shown.append(inspect.Parameter(name, keyword, default=default))
        function.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
        return function

    return decorate


@dataclasses.dataclass(frozen=True)
class Options:
    """The docstring of `sample` describes each."""

    draws: int = 1000
    warmup: int = 400
    chains: int = 8
    seed: int | None = None
    spacing: float | None = None
    refresh_rate: float | None = None
    metric: str = "auto"
    integrator: str = "auto"
    tolerance: float | None = None
    energy_budget: float = 0.05
    kinks: str = "auto"
    reflection: str = "deterministic"
    max_steps: int = 1024
    init: str | Mapping[str, Any] = "auto"
    constraints: Mapping[str, Any] | None = None
    trace: bool = True
    optimize: int = 0
    device: str | torch.device | None = None
    dtype: torch.dtype | None = None
    compile: bool | str = "auto"
    progress: bool | None = None
    target_ess: float | None = None
    max_seconds: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    store: str | os.PathLike[str] | None = None
    monitor: Callable[[Any], Mapping[str, torch.Tensor]] | None = None
    alone: bool = False
    guide: Guide = Guide()  # not an option of the user's

    @property
    def may_hide_jumps(self) -> bool:
        return not (self.trace or self.guide.continuous)

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Options":
        known = list(SamplerOptions.__annotations__)
        for name in given:
            if name not in known:
                close = difflib.get_close_matches(name, known, 1)
                hint = f"Did you mean '{close[0]}'?" if close else "Pass data by position."
                raise TypeError(f"Unknown option '{name}'. {hint}")
        options = cls(**{name: plain(v) for name, v in given.items() if v is not None})
        if options.target_ess and given.get("draws") is None:
            most = math.ceil(_DRAWS_PER_ESS * options.target_ess / options.chains)
            return dataclasses.replace(options, draws=most)
        return options

    def __post_init__(self) -> None:
        for name, least in _LEAST.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_count(name, value, least))
        for name in "spacing refresh_rate tolerance energy_budget target_ess max_seconds".split():
            object.__setattr__(self, name, check_positive(name, getattr(self, name)))
        check_choice("metric", self.metric, METRICS)
        check_choice("integrator", self.integrator, ("auto", *INTEGRATORS))
        check_choice("kinks", self.kinks, KINKS)
        check_choice("reflection", self.reflection, REFLECTIONS)
        check_choice("compile", self.compile, ("auto", True, False))
        check_choice("alone", self.alone, (True, False))
        check_choice("trace", self.trace, (True, False))
        if not isinstance(self.constraints, Mapping | None):
            raise ValueError(f"constraints must be a dict by name, not {self.constraints!r}.")
        check_choice("dtype", self.dtype, (None, torch.float32, torch.float64))
        if (self.integrator, self.kinks) == ("leapfrog", "exact"):
            raise ValueError(
                "integrator='leapfrog' absorbs kinks. Leave out kinks='exact', or use 'rkn43'."
            )
        if not isinstance(self.init, Mapping):
            check_choice("init", self.init, ("auto", "current"), ", or a dict of values by name")


def plain(value: Any) -> Any:
    """One of NumPy's booleans or numbers as Python's own."""
    return value.item() if isinstance(value, np.generic) else value


def check_count(name: str, value: Any, least: int) -> int:
    if not (isinstance(value, numbers.Integral) and int(value) >= least):
        bound = f" of at least {least}" if least >= 0 else ""
        raise ValueError(f"{name} must be a whole number{bound}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: Any) -> float | None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return None if value is None else float(value)


def check_choice(name: str, value: Any, choices: Sequence[Any], other: str = "") -> None:
    if isinstance(value, torch.Tensor) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}{other}, not {value!r}.")


def resolve_device(asked: str | torch.device | None, module: Any) -> torch.device:
    if asked is None:
        parameters = module.parameters() if isinstance(module, torch.nn.Module) else iter(())
        return next((p.device for p in parameters), torch.device("cpu"))
    try:
        device = torch.device(asked)
    except RuntimeError:
        device = torch.device("meta")
    if device.type not in ("cpu", "cuda", "mps", plug_in_device()):
        raise ValueError(f"device must be 'cpu', 'cuda' or 'mps', not {asked!r}.")
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise ValueError("No MPS device is available; use device 'cpu' instead.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"No CUDA device is available as '{asked}'; use device 'cpu' instead.")
    return device


def resolve_dtype(asked: torch.dtype | None, device: torch.device) -> torch.dtype:
    if device.type != "mps":
        return asked or torch.float64
    if asked == torch.float64:
        raise ValueError("MPS has no float64. Leave out dtype, or use device 'cpu'.")
    if asked is None:
        warnings.warn(
            "MPS has no float64, so this run samples in float32. Pass dtype=torch.float32 to "
            "accept that, or device='cpu' for float64.",
            stacklevel=4,
        )
    return torch.float32
