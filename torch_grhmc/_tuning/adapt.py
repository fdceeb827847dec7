"""Fits each chain's metric to a window, and moves the chains into the new coordinates."""

import functools
import math

import torch
from torch import Tensor

from .._dynamics import metric as coordinates
from .._engine.process import Process
from .._graph.nodes import name_of
from .._regions.frozen import frozen
from .._regions.target import Target
from . import estimators
from .estimators import RANK, Metric

STARTS_DENSE = 32  # up to this size, the warm-up begins with a dense metric
_LARGEST_DENSE = 256  # beyond, a window has too few draws to fit one, and it leaves the cache
_MOST_SHRINKAGE = 1e-4  # of a scale in one window, so that a chain that stood still can move again
_FEW_ROWS = 16  # of each chain, which give a typical force to within a tenth
_CLEAR_GAIN = 1.5  # for a correlated metric to be taken: the estimates are this noisy
_PRODUCT_COST = 1 / 4  # of a term of a product with the metric, in passes over one element
_STEP_COST = 20  # of the rest of a step, for each coordinate, in the same
# The variance between chains of the log scales within a tensor, past which a weight's own scale is
# a passing one. A window's noise alone gives a quarter of it.
_OWN_VARIANCE = 0.4


class Window:
    """The draws and gradients of the block just finished, pooled over chains that agree.

    `time` is how long each chain ran.
    """

    def __init__(self, process: Process, time: Tensor) -> None:
        self._process, self._time = process, time
        self._walls = process.model.has_jumps
        self._sizes = [shape.numel() for shape in process.target.layout.shapes.values()]
        self.draws = process.chains.draws.double()
        self.gradients = process.draw_gradients().double()
        self.groups = estimators.agreeing_groups(self.draws)

    def pooled(self, group: Tensor, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        first, last = int(group[0]), int(group[-1])
        chains = slice(first, last + 1) if last - first < len(group) else group  # saves a copy
        draws, gradients = (v[chains, rows].flatten(0, 1) for v in (self.draws, self.gradients))
        return draws, estimators.tame(gradients) if self._walls else gradients

    def fit(self, kind: str, group: Tensor, rows: slice = slice(None)) -> Metric:
        draws, gradients = self.pooled(group, rows)
        old = self._process.chains.scale[group].double().log().mean(0).exp()
        if kind == "identity":
            return Metric.diagonal(torch.ones_like(old))
        if kind in ("layer", "shared"):
            stiffness = self._shared_stiffness if kind == "shared" else 1.0
            scale = estimators.layer_scale(draws, gradients, self._walls, self._sizes, stiffness)
            old = estimators.by_tensor(old.log(), self._sizes).exp()
        else:
            scale = estimators.diagonal_scale(kind, draws, gradients, self._walls)
            if self._walls or kind == "variance":  # the scale then rests on the draws' spread
                time = float(self._time[group].mean())
                scale = estimators.allow_for_time(scale, old, self.draws[group, rows], time)
        scale = torch.where(scale > 0, scale, old).maximum(old * _MOST_SHRINKAGE)
        rank = {"dense": len(scale), "low_rank": min(RANK, len(scale))}.get(kind)
        if rank is None:
            return Metric.diagonal(scale)
        return estimators.correlated(scale, draws, gradients, self._walls, rank)

    def best_kind(self, diagonal: str) -> str:
        """A correlated metric if it repays its cost on draws that it was not fitted to."""
        group, (_, rows, size) = max(self.groups, key=len), self.draws.shape
        kind = "dense" if size <= _LARGEST_DENSE else "low_rank"
        unseen = self.pooled(group, slice(rows // 2, None))
        plain, mixed = (self.fit(k, group, slice(rows // 2)) for k in (diagonal, kind))
        products = 2 * size * (size if kind == "dense" else 2 * RANK)
        slowdown = 1 + _PRODUCT_COST * products / (
            operations(self._process.target) + _STEP_COST * size
        )
        pays = plain.condition(*unseen) > _CLEAR_GAIN * slowdown * mixed.condition(*unseen)
        return kind if pays else diagonal

    @functools.cached_property
    def _log_stiffness(self) -> Tensor:
        """(chains, size): the size of each gradient, relative to the rest of its tensor."""
        logs = estimators.mean_squares(self.gradients, 1).clamp_(min=1e-300).log_().div_(2)
        return logs - estimators.by_tensor(logs, self._sizes)

    @functools.cached_property
    def _shared_stiffness(self) -> Tensor:
        """What all chains have of that, such as an input in other units or an output that matters
        more. In each tensor it is trusted as far as it stands out from their differences."""
        logs = self._log_stiffness
        if len(logs) == 1:
            return torch.ones_like(logs[0])
        mean = logs.mean(0)
        found = estimators.by_tensor(mean.square(), self._sizes)
        chance = estimators.by_tensor(logs.var(0), self._sizes) / len(logs)
        return (mean * (1 - chance / found).nan_to_num(0.0).clamp(min=0.0)).exp()

    def suits_layers(self) -> bool:
        """Whether the chains are in different modes, which differ in which weights are stiff.

        A network's units come and go, so a weight's own scale is out of date when it is used.
        """
        if len(self.draws) == 1:
            return bool(frozen(self._process.target, absorb=False).soft)
        apart = len(self.groups) > len(self.draws) / 2
        return apart or bool(self._log_stiffness.var(0).mean() > _OWN_VARIANCE)

    def typical_width(self) -> float:
        """A standard deviation in the present coordinates, over the draws of all chains.

        A weight moves too slowly to show its width in a window, but the chains' modes show it.
        """
        variances = estimators.by_tensor(self.draws.flatten(0, 1).var(0), self._sizes)
        widths = variances.clamp(min=1e-300).log() / 2 - self._process.chains.scale.log()
        return float(widths.mean().exp())

    def typical_frequency(self) -> float:
        """The root mean square of the force, in the chains' present coordinates."""
        s = self._process.chains
        rows = self.gradients.to(s.scale).unbind(1)[:: math.ceil(self.draws.shape[1] / _FEW_ROWS)]
        squares = [estimators.mean_squares(coordinates.to_force(s, row), 1) for row in rows]
        return max(float(torch.stack(squares).mean(0).median().sqrt()), 1e-6)

    def install(self, kind: str, form: str) -> None:
        """Give every chain its group's metric of `kind`, in registers shaped for `form`."""
        process, s = self._process, self._process.chains
        points = process.parameters().double()
        set_form(process, form)
        for group in self.groups:
            metric = self.fit(kind, group)
            # Centring on the chain itself is free of rounding, which matters beside a wall.
            center = points[group] if self._walls else self.draws[group].mean((0, 1))
            center = center.to(s.center.dtype)
            s.center[group] = center
            s.scale[group] = metric.scale.to(s.scale.dtype)
            s.position[group] = metric.standardise(points[group] - center).to(s.position.dtype)
            if len(metric.stretch) and form == "dense":
                s.mixing[group] = metric.mix(torch.diag(torch.ones_like(metric.scale))).to(s.mixing)
            elif len(metric.stretch):
                s.basis[group] = metric.basis.to(s.basis)
                s.stretch[group] = metric.stretch.to(s.basis)
        s.stale, s.anchor, s.outbound, s.energy = 1, s.position, 0, torch.nan
        process.update_resolution()

    def widest(self) -> float:
        """The largest standard deviation of the draws in the chains' present coordinates."""
        s, total = self._process.chains, 0.0
        for group in self.groups:
            first = int(group[0])
            metric = Metric(*(v[first].double() for v in (s.scale, s.basis, s.stretch)))
            rows = metric.standardise(self.pooled(group)[0])
            if s.mixing.shape[1]:
                rows = torch.linalg.solve(s.mixing[first].double(), rows, left=False)
            total += len(group) * math.log(estimators.widest(rows))
        return math.exp(total / len(s))


def set_form(process: Process, form: str) -> None:
    """Shape the registers for a metric of `form`, with M = I."""
    s = process.chains
    size = s.position.shape[1]
    rank = min(RANK, size) if form == "low_rank" else 0
    s.resize("basis", rank, size)
    s.resize("stretch", rank)
    s.resize("mixing", size if form == "dense" else 0, size)
    if form == "dense":
        s.mixing = torch.eye(size)
    for name in ("center", "scale", "position"):
        setattr(s, name, getattr(s, name))  # a copy of its own, which can be written in place


def operations(target: Target) -> float:
    """Roughly, the arithmetic in one gradient, in passes over one element."""
    total = 0.0
    for node in target.graph.nodes:
        total += math.prod(node.meta.get("shape", ()))
        if name_of(node) in ("mm", "mv", "bmm", "addmm", "linalg_solve_triangular"):
            total += max(math.prod(n.meta["shape"]) for n in node.all_input_nodes) / 2
    return total
