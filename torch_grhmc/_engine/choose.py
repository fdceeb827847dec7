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
from .functions import Functions, is_large
from .native import NativeEngine
from .verify import engine_fault

Engine = EagerEngine | NativeEngine
AnyStep = Step | Leapfrog

# Seconds for the gradients of all chains. Under this, the torch engine's overhead alone is more.
_LARGE_GRADIENT = 0.005
_TORCH_SECONDS_PER_WEIGHT = 2e-8  # what the rest of a step takes there, beyond a compiled one
_TIMINGS = 2  # the first may include setting up
_CLEAR_GAIN = 1.1  # the engines round differently, so the clock's noise must seldom decide
_CLEAR_SECONDS = 1.0  # one timing this long is not much swayed by a first call's set-up
# On a GPU, skipping a branch means waiting for the device, and giving up the CUDA graph. That costs
# a step a few milliseconds, so it pays once a pass of the model takes this many seconds.
_WORTH_A_WAIT = 0.002


def warn_of_slow_engine(reason: str) -> None:
    warnings.warn(f"Running the slower, uncompiled step: {reason}.", stacklevel=1)


def miscompiled(what: str) -> str:
    return f"the compiled {what} and torch's differ (please report this)"


def why_not_compiled(error: Exception) -> str:
    raise_if_out_of_memory(error)
    if isinstance(error, BuildError):
        return str(error)
    if isinstance(error, UnsupportedError):
        return f"the compiler does not cover {error}"
    return f"the step could not be translated ({first_line(error)})"


def _native(step: AnyStep, chains: Chains, single: bool, probes: Tensor) -> NativeEngine:
    engine = NativeEngine(step, chains, Arithmetic(single, step.model.needs_exact_rounding))
    if fault := engine_fault(engine, step.model, probes):
        if engine.single:
            return _native(step, chains, False, probes)
        raise BuildError(miscompiled(fault))
    return engine


def _eager(
    step: AnyStep, chains: Chains, single: bool, probes: Tensor, accelerator: Accelerator | None
) -> EagerEngine:
    """The fastest form of the model's functions that agrees with torch."""
    model = step.model
    if not model.target.is_traced:  # it runs in Python, which a CUDA graph would leave out
        return EagerEngine(step, Functions(model, chains), may_read=True)
    # Most GPUs work float64 far more slowly, whatever the size.
    fusible = (is_large(model) or (single and not chains.position.is_cpu)) and not model.bits
    for in_single in dict.fromkeys([single, False]) if fusible else ():
        with contextlib.suppress(TargetError, NotImplementedError):
            engine = EagerEngine(step, Functions(model, chains, accelerator, True, in_single))
            if not engine_fault(engine, model, probes):
                return engine
    engine = EagerEngine(step, Functions(model, chains, accelerator))
    if fault := engine_fault(engine, model, probes):
        raise RuntimeError(f"torch.vmap changes its {fault}")
    return engine


def _for_device(engine: EagerEngine, step: AnyStep, chains: Chains, optimise: bool) -> EagerEngine:
    is_slow = isinstance(step, Step) and _gradient_seconds(engine, step, chains) > _WORTH_A_WAIT
    if optimise:  # after the timing, since its first call compiles
        engine.functions.optimise()
    return EagerEngine(step, engine.functions, may_read=True) if is_slow else engine


def _gradient_seconds(engine: Engine, step: AnyStep, s: Chains) -> float:
    points, times = metric.to_parameters(s, s.position), []
    for _ in range(_TIMINGS):
        started = time.perf_counter()
        engine.call(step.model.gradient, points, s.bits)[0].cpu()  # which waits for a device
        times.append(time.perf_counter() - started)
        if times[-1] > _CLEAR_SECONDS:
            break
    return min(times)


def _faster(
    native: NativeEngine, step: AnyStep, chains: Chains, single: bool, probes: Tensor
) -> Engine:
    """The BLAS beats our kernels on large products, and can give one chain every core."""
    seconds = _gradient_seconds(native, step, chains)
    rest_of_step = _TORCH_SECONDS_PER_WEIGHT * chains.position.numel()
    if seconds < max(_LARGE_GRADIENT, 2 * rest_of_step):
        return native
    with contextlib.suppress(RuntimeError):
        eager = _eager(step, chains, single, probes, None)
        if _CLEAR_GAIN * (_gradient_seconds(eager, step, chains) + rest_of_step) < seconds:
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
    on_cpu = chains.position.is_cpu
    if compile and on_cpu:
        try:
            native = _native(step, chains, single, probes)
            return _faster(native, step, chains, single, probes) if compile == "auto" else native
        except Exception as error:  # torch can still run what our translator trips over
            warn_of_slow_engine(why_not_compiled(error))
    try:
        engine = _eager(step, chains, single, probes, accelerator)
        return engine if on_cpu else _for_device(engine, step, chains, compile is True)
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        raise TargetError(
            f"The target cannot be run for several chains at once: {first_line(error)}. Write that "
            "step with other torch operations, or pass trace=False."
        ) from error
