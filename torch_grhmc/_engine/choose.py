"""Picks the engine, and makes sure of it."""

import contextlib
import time
import warnings

from torch import Tensor

from .._codegen.build import BuildError
from .._codegen.statements import Arithmetic
from .._codegen.values import UnsupportedError
from .._dynamics import metric
from .._dynamics.leapfrog import Leapfrog
from .._dynamics.state import Chains
from .._dynamics.step import Step
from .._errors import TargetError, first_line, raise_if_out_of_memory
from .accelerator import Accelerator
from .eager import EagerEngine
from .native import NativeEngine
from .verify import engine_fault

Engine = EagerEngine | NativeEngine
AnyStep = Step | Leapfrog

# Seconds for the gradients of all chains. Under this, the torch engine's overhead alone is more.
_LARGE_GRADIENT = 0.005
# The engines round differently, so the clock's noise must seldom decide between them.
_TIMINGS, _CLEAR_GAIN = 2, 1.2
_CLEAR_SECONDS = 1.0  # one timing this long is not much swayed by a first call's set-up
# On a GPU, skipping a branch means waiting for the device, and giving up the CUDA graph. That costs
# a step a few milliseconds, so it pays once a pass of the model takes this many seconds.
_WORTH_A_WAIT = 0.002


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


def _eager(
    step: AnyStep, chains: Chains, probes: Tensor, optimise: bool, accelerator: Accelerator | None
) -> EagerEngine:
    # A module that is called as it is runs in Python, which a CUDA graph would leave out.
    may_read = None if step.model.target.is_traced else True
    engine = EagerEngine(step, chains, may_read, optimise, accelerator)
    if fault := engine_fault(engine, step.model, probes):
        raise RuntimeError(f"torch.vmap changes its {fault}")
    branches_run = isinstance(step, Step) and not chains.position.is_cpu
    if branches_run and _gradient_seconds(engine, step, chains) > _WORTH_A_WAIT:
        engine.skip_branches()
    return engine


def _gradient_seconds(engine: Engine, step: AnyStep, s: Chains) -> float:
    points, times = metric.to_parameters(s, s.position), []
    for _ in range(_TIMINGS):
        started = time.perf_counter()
        engine.call(step.model.gradient, points, s.bits)[0].cpu()  # which waits for a device
        times.append(time.perf_counter() - started)
        if times[-1] > _CLEAR_SECONDS:
            break
    return min(times)


def _faster(native: NativeEngine, step: AnyStep, chains: Chains, probes: Tensor) -> Engine:
    """The BLAS beats our kernels on large products, and can give one chain every core."""
    seconds = _gradient_seconds(native, step, chains)
    if seconds < _LARGE_GRADIENT:
        return native
    with contextlib.suppress(RuntimeError):
        eager = EagerEngine(step, chains)
        is_faster = _CLEAR_GAIN * _gradient_seconds(eager, step, chains) < seconds
        if is_faster and not engine_fault(eager, step.model, probes):
            return eager
    return native


def make_engine(
    step: AnyStep,
    chains: Chains,
    compile: bool | str,
    single: bool,
    probes: Tensor,
    accelerator: Accelerator | None,
) -> Engine:
    """An engine that agrees with torch at the points `probes`. "auto" takes the faster."""
    if compile and chains.position.is_cpu:
        try:
            native = _native(step, chains, single, probes)
            return _faster(native, step, chains, probes) if compile == "auto" else native
        except BuildError as error:
            reason = str(error)
        except UnsupportedError as error:
            reason = f"the compiler does not cover {error}"
        except Exception as error:  # torch can still run what our translator trips over
            raise_if_out_of_memory(error)
            reason = f"the step could not be translated ({first_line(error)})"
        warn_of_slow_engine(reason)
    try:
        optimise = compile is True and not chains.position.is_cpu
        return _eager(step, chains, probes, optimise, accelerator)
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        raise TargetError(
            f"The target cannot be run for several chains at once: {first_line(error)}. Write that "
            "step with other torch operations, or pass trace=False."
        ) from error
