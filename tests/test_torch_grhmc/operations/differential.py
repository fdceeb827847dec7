"""Compares both engines with plain torch, for several functions in one compiled library."""

import dataclasses
import math

import torch
from support import randn
from torch import nn
from torch.utils._pytree import tree_leaves

import torch_grhmc as grhmc
from torch_grhmc._codegen.statements import Arithmetic
from torch_grhmc._codegen.values import UnsupportedError
from torch_grhmc._dynamics.state import Chains
from torch_grhmc._engine.functions import batched
from torch_grhmc._engine.native import NativeEngine
from torch_grhmc._graph.nodes import run
from torch_grhmc._regions.frozen import Frozen
from torch_grhmc._regions.reference import rounding_noise
from torch_grhmc._regions.target import trace

PRECISION = {torch.float64: 1e-7, torch.float32: 2e-3}


class Projection(nn.Module):
    """All of a sample's results, each element with a weight of its own."""

    def __init__(self, sample):
        super().__init__()
        self.function = sample.function
        self.inputs = nn.ParameterList(value.contiguous().clone() for value in sample.inputs)

    def forward(self):
        total = sum(value.flatten()[:0].sum() for value in self.inputs)
        for result in tree_leaves(self.function(*self.inputs)):
            if isinstance(result, torch.Tensor):
                parts = (result.real, result.imag) if result.is_complex() else (result,)
                for part in parts:
                    total = (
                        total
                        + (part * torch.arange(part.numel()).double().cos().view(part.shape)).sum()
                    )
        return total


def _plain(module, point):
    """The value and the gradient by plain torch, or None for what it cannot give."""
    nn.utils.vector_to_parameters(point.double(), [p for p in module.parameters() if p.numel()])
    try:
        value = module()
    except (RuntimeError, ValueError, IndexError):
        return None, None
    try:
        slopes = torch.autograd.grad(value, list(module.parameters()), materialize_grads=True)
        return value.detach(), torch.cat([slope.flatten() for slope in slopes])
    except RuntimeError:
        return value.detach(), None


def _points(start):
    """The sample's own, one beside it, one with other signs, and then some that are not finite."""
    noise = randn(len(start), seed=1).to(start)
    points = [start, start * (1 + 0.01 * noise) + 1e-3 * noise, -0.7 * start + 0.3 * noise]
    for odd in (math.nan, math.inf, -math.inf):
        points.append(points[1].clone())
        points[-1][len(start) // 2] = odd
    return torch.stack(points)


class Case:
    def __init__(self, sample, dtype):
        self.name, self.module, self.dtype = sample.name, Projection(sample), dtype
        self.model = model = Frozen(trace(self.module, (), dtype), absorb=False)
        # torch turns whole numbers into float32, whatever the precision of the run.
        whole = any(kind in sample.name for kind in ("int64", "uint8", "bool"))
        self.precision = max(PRECISION[dtype], 1e-5 * whole)
        self.points = _points(model.target.position)
        if whole:  # the integer that NaN or infinity becomes is undefined, and `lcm` traps on it
            finite = self.points[self.points.isfinite().all(1)]
            self.points = finite[[_plain(self.module, point)[0] is not None for point in finite]]
        self.bits = torch.stack([run(model.locate, [point])[1] for point in self.points])
        velocities = randn(*self.points.shape, seed=2).to(dtype)
        self.calls = {model.gradient: [self.points, self.bits], model.locate: [self.points]}
        if model.surfaces:
            self.calls[model.margins] = [self.points, velocities, self.bits]

    def _differs(self, found, expected, function=None, point=None):
        size = expected.nan_to_num(0.0, 0.0, 0.0).abs().max() if expected.numel() else 0
        excess = (found.view(expected.shape) - expected).abs().nan_to_num(math.inf)
        excess = torch.where(expected.isfinite(), excess - self.precision * (1 + size), 0)
        if function is None or not (excess > 0).any():
            return bool((excess > 0).any())
        return bool((excess > 30 * rounding_noise(function, point)).any())

    def faults(self, engine, call):
        """`call(graph, *args)` applies a function of the model to each row."""
        model, results = self.model, {graph: call(graph, *a) for graph, a in self.calls.items()}
        values, gradients = results[model.gradient]
        for row, point in enumerate(self.points):
            where = f"{self.name}, {self.dtype}, {engine}, point {row}"
            value, gradient = _plain(self.module, point)
            if value is None:
                continue
            if not point.isfinite().all():
                # A step that leaves the finite numbers is rejected, so NaN may stand for anything.
                if values[row].isfinite() and self._is_wrong(values[row], value, point):
                    yield f"{where}: {float(values[row])}, not {float(value)}"
                continue
            if value.isnan() and values[row].isfinite():
                yield f"{where}: a NaN is lost"
            if not value.isfinite():
                continue
            for found in (values[row], results[model.locate][0][row]):
                if self._differs(found, value, self._plain_part(0), point):
                    yield f"{where}: value {float(found)}, not {float(value)}"
            # The sample's own point is often on a kink, where either side's gradient is right.
            comparable = row and gradient is not None
            differs = comparable and self._differs(
                gradients[row], gradient, self._plain_part(1), point
            )
            if differs and not self._is_slope(gradients[row], point):
                yield f"{where}: gradient"
            if row and model.surfaces:
                yield from self._margin_faults(where, row, results)

    def _is_slope(self, gradient, point):
        """Autograd's gradient is not always the value's: that of `cholesky` is made symmetric."""
        direction, value = randn(len(point), seed=3), self._plain_part(0)
        slope = (value(point + 1e-6 * direction) - value(point - 1e-6 * direction)) / 2e-6
        allowed = max(1e-5, self.precision) * (1 + gradient.norm())
        return abs(gradient.double() @ direction - slope) < allowed

    def _is_wrong(self, found, value, point):
        return not value.isfinite() or self._differs(found, value, self._plain_part(0), point)

    def _plain_part(self, place):
        def function(point):
            found = _plain(self.module, point)[place]
            return (
                torch.tensor(math.nan).double().expand(point.shape[:place])
                if found is None
                else found
            )

        return function

    def _margin_faults(self, where, row, results):
        graph = self.model.margins
        point, velocity, bits = (arg[row] for arg in self.calls[graph])
        margins, rates = (result[row] for result in results[graph])
        expected = run(graph, [point, velocity, bits])
        if self._differs(margins, expected[0]) or (expected[0] < 0).any():
            yield f"{where}: margins"
        if self.dtype == torch.float64:
            ahead, behind = (
                run(graph, [point + e * velocity, velocity, bits])[0] for e in (1e-6, -1e-6)
            )
            slopes = (ahead - behind) / 2e-6
            if ((rates - slopes).abs() > 1e-3 * (1 + slopes.abs() + 1e-5 * ahead.abs()))[
                slopes.isfinite()
            ].any():
                yield f"{where}: rates"


def _native(cases, exact):
    s = Chains.zeros(cases[0].points[:1])

    def step(s):
        for case in cases:
            for graph, args in case.calls.items():
                first = s.call(graph, *(arg[:1] + 0 * s.time.to(arg.dtype) for arg in args))[0]
                s.log_density = first[:, :1]

    return NativeEngine(step, s, Arithmetic(exact=exact))


def _compiled_faults(cases, exact):
    try:
        engine = _native(cases, exact) if cases else None
    except Exception as error:
        if len(cases) > 1:
            return [fault for case in cases for fault in _compiled_faults([case], exact)]
        is_known = isinstance(error, UnsupportedError)  # such a target runs uncompiled
        return [] if is_known else [f"{cases[0].name}: not translated: {error!r:.200}"]
    return [fault for case in cases for fault in case.faults("compiled", engine.call)]


def _eager(graph, *args):
    with torch.no_grad():
        return batched(graph, args)(*args)


def _case(sample, dtype):
    """Where an operation's indices are refused, its values are still compared."""
    try:
        return Case(sample, dtype)
    except grhmc.TargetError:
        first = dataclasses.replace(
            sample, function=lambda *x: tree_leaves(sample.function(*x))[:1]
        )
        return Case(first, dtype)


def compare(samples, dtype):
    """The faults found, and the samples that were compared. The others are refused."""
    faults, cases = [], []
    for sample in samples:
        try:
            case = _case(sample, dtype)
            faults += case.faults("eager", _eager)
            cases.append(case)
        except grhmc.TargetError:
            continue
        except Exception as error:
            faults.append(f"{sample.name}, {dtype}: {error!r:.200}")
    for exact in (False, True):
        faults += _compiled_faults(
            [c for c in cases if c.model.needs_exact_rounding == exact], exact
        )
    return faults, [case.name for case in cases]
