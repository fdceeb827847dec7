"""Fits each chain's metric to a window, and moves the chains into the new coordinates."""

import math

import torch
from torch import Tensor

from .._engine.process import Process
from .._trace.graph import name_of
from .._trace.target import Target
from . import estimators
from .estimators import RANK, Metric

STARTS_DENSE = 32  # up to this size, the warm-up begins with a dense metric
_LARGEST_DENSE = 256
_MOST_SHRINKAGE = {False: 1e-4, True: 0.1}  # in one window, by whether there are walls


class Window:
    """The draws and gradients of the block just finished, pooled over chains that agree.

    `covered` is the share of its planned time that each chain ran, where that should count.
    """

    def __init__(self, process: Process, covered: Tensor | None = None) -> None:
        s = process.chains
        self._covered = torch.ones_like(s.time) if covered is None else covered
        self._process = process
        self._walls = process.model.has_jumps
        self.draws = s.draws.double()
        self.gradients = s.draw_gradients.double().nan_to_num(0.0, 0.0, 0.0)
        self.groups = estimators.agreeing_groups(self.draws)

    def pooled(self, group: Tensor, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        draws, gradients = (v[group, rows].flatten(0, 1) for v in (self.draws, self.gradients))
        return draws, estimators.tame(gradients) if self._walls else gradients

    def fit(self, kind: str, group: Tensor, rows: slice = slice(None)) -> Metric:
        draws, gradients = self.pooled(group, rows)
        old = self._process.chains.scale[group].double().log().mean(0).exp()
        if kind == "identity":
            return Metric.diagonal(torch.ones_like(old))
        scale = estimators.diagonal_scale(kind, draws, gradients, self._walls)
        if self._walls and (covered := float(self._covered[group].mean())) < 0.9:
            # Here the scale rests on the draws' spread, which in a window cut short mostly shows
            # a value's speed, not its width. Window after window, that noise would ruin the metric.
            moves = self.draws[group, rows].diff(dim=1)
            turned = ((moves > 0).any(1) & (moves < 0).any(1)).any(0)
            confined = turned & (scale < old * covered / 100)
            scale = torch.where(confined, scale, scale.maximum(old))
        scale = torch.where(scale > 0, scale, old).maximum(old * _MOST_SHRINKAGE[self._walls])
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
        slowdown = 1 + products / 4 / (operations(self._process.target) + 20 * size)
        pays = plain.condition(*unseen) > 1.5 * slowdown * mixed.condition(*unseen)
        return kind if pays else diagonal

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
                s.basis[group], s.stretch[group] = (
                    metric.basis.to(s.basis),
                    metric.stretch.to(s.basis),
                )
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
