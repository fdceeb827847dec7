"""Picks the engine."""

import warnings

import torch

from .._codegen.build import BuildError
from .._codegen.values import UnsupportedError
from .._dynamics import metric
from .._dynamics.leapfrog import Leapfrog
from .._dynamics.state import Chains
from .._dynamics.step import Step
from .._errors import TargetError, first_line
from .._graph.nodes import run
from .eager import EagerEngine
from .native import NativeEngine

Engine = EagerEngine | NativeEngine
AnyStep = Step | Leapfrog


def _differ(found: torch.Tensor, expected: torch.Tensor) -> bool:
    allowed = torch.finfo(expected.dtype).eps ** 0.25 * (1 + expected.abs().max())
    return bool((found - expected).abs().max() > allowed)


def _verify(engine: NativeEngine, step: AnyStep, s: Chains) -> None:
    """Compare the compiled gradient with torch's, at the first chain."""
    point, graph = metric.to_parameters(s, s.position)[:1], step.model.gradient
    found = engine.call(graph, point, s.bits[:1])[1][0]
    if not engine.single and _differ(found, run(graph, [point[0], s.bits[0]])[1]):
        raise BuildError("the compiled gradient differs from torch's (please report this)")


def _verify_batched(engine: EagerEngine, step: AnyStep, s: Chains) -> None:
    """Compare the first chain's gradient, taken beside the others, with the one it has alone."""
    apart = 0.01 * torch.arange(len(s), device=s.position.device)[:, None] / len(s)
    points, graph = metric.to_parameters(s, s.position + apart).to(s.position), step.model.gradient
    if _differ(
        engine.functions[graph](points, s.bits)[1][0], run(graph, [points[0], s.bits[0]])[1]
    ):
        raise RuntimeError("torch.vmap changes its gradient")


def make_engine(step: AnyStep, chains: Chains, compile: bool, single: bool) -> Engine:
    if compile and chains.position.is_cpu:
        try:
            engine = NativeEngine(step, chains, single)
            _verify(engine, step, chains)
            return engine
        except BuildError as error:
            reason = str(error)
        except UnsupportedError as error:
            reason = f"the compiler does not cover {error}"
        except (RuntimeError, TypeError) as error:
            reason = f"the step could not be translated ({first_line(error)})"
        warnings.warn(f"Running the slower, uncompiled step: {reason}.", stacklevel=2)
    try:
        eager = EagerEngine(step, chains)
        _verify_batched(eager, step, chains)
        return eager
    except RuntimeError as error:
        raise TargetError(
            f"The target cannot be run for several chains at once: {first_line(error)}. Write that "
            "step with other torch operations."
        ) from error
