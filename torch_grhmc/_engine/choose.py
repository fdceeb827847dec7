"""Picks the engine, and makes sure of it."""

import warnings

from torch import Tensor

from .._codegen.build import BuildError
from .._codegen.statements import Arithmetic
from .._codegen.values import UnsupportedError
from .._dynamics.leapfrog import Leapfrog
from .._dynamics.state import Chains
from .._dynamics.step import Step
from .._errors import TargetError, first_line
from .eager import EagerEngine
from .native import NativeEngine
from .verify import engine_fault

Engine = EagerEngine | NativeEngine
AnyStep = Step | Leapfrog


def warn_of_slow_engine(reason: str) -> None:
    warnings.warn(f"Running the slower, uncompiled step: {reason}.", stacklevel=1)


def miscompiled(what: str) -> str:
    return f"the compiled {what} and torch's differ (please report this)"


def _native(step: AnyStep, chains: Chains, single: bool, probes: Tensor) -> NativeEngine:
    engine = NativeEngine(step, chains, Arithmetic(single, step.model.needs_exact_rounding))
    if fault := engine_fault(engine, step.model, probes):
        if engine.single:
            return _native(step, chains, False, probes)
        raise BuildError(miscompiled(fault))
    return engine


def make_engine(
    step: AnyStep, chains: Chains, compile: bool, single: bool, probes: Tensor
) -> Engine:
    """An engine that agrees with torch at the points `probes`."""
    if compile and chains.position.is_cpu:
        try:
            return _native(step, chains, single, probes)
        except BuildError as error:
            reason = str(error)
        except UnsupportedError as error:
            reason = f"the compiler does not cover {error}"
        except Exception as error:  # torch can still run what our translator trips over
            reason = f"the step could not be translated ({first_line(error)})"
        warn_of_slow_engine(reason)
    try:
        eager = EagerEngine(step, chains)
        if fault := engine_fault(eager, step.model, probes):
            raise RuntimeError(f"torch.vmap changes its {fault}")
        return eager
    except RuntimeError as error:
        raise TargetError(
            f"The target cannot be run for several chains at once: {first_line(error)}. Write that "
            "step with other torch operations, or pass trace=False."
        ) from error
