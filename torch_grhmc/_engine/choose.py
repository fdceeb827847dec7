"""Picks the engine."""

import warnings

from .._codegen.build import BuildError
from .._codegen.values import UnsupportedError
from .._dynamics.state import Chains
from .._dynamics.step import Step
from .._errors import TargetError, first_line
from .eager import EagerEngine
from .native import NativeEngine

Engine = EagerEngine | NativeEngine


def make_engine(step: Step, chains: Chains, compile: bool) -> Engine:
    if compile and chains.position.is_cpu:
        try:
            return NativeEngine(step, chains)
        except BuildError as error:
            reason = str(error)
        except UnsupportedError as error:
            reason = f"the compiler does not cover {error}"
        except (RuntimeError, TypeError) as error:
            reason = f"the step could not be translated ({first_line(error)})"
        warnings.warn(f"Running the slower, uncompiled step: {reason}.", stacklevel=2)
    try:
        return EagerEngine(step, chains)
    except RuntimeError as error:
        raise TargetError(
            f"The target cannot be run for several chains at once: {first_line(error)}. Write that "
            "step with other torch operations."
        ) from error
