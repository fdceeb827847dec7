"""Starts a chain again in warm-up: one that overflowed, or that sits in a far poorer mode."""

import torch
from torch import Tensor

from .._dynamics.state import TOTALS, Fault
from .._engine.process import Process
from .estimators import mean_squares
from .starts import scatter_around

_MOST_RESTARTS = 3  # of a chain that overflows. Past that, it is the target that has the fault
_GAP = 10  # in log density and in log mass: such a mode holds under 1 in 20,000 of the posterior
_GAP_IN_SPREADS = 6  # of the log density, added to that, so that a network's chains stay apart
_OWN = frozenset({"key", "counter", *TOTALS})


def _take_over(process: Process, lost: Tensor) -> None:
    """Each `lost` chain goes on from one of the others, with its own random numbers."""
    s, others = process.chains, (~lost).nonzero().flatten()
    others = others[s.draw_densities[others].mean((1, 2)).argsort(descending=True)]
    donors = others[torch.arange(int(lost.sum()), device=others.device) % len(others)]
    for name, register in s.tensors.items():
        if name not in _OWN:
            register[lost] = register[donors]
    s.restarts = s.restarts + lost[:, None]
    s.reversals = torch.where(lost[:, None], 0.0, s.reversals)


def restart_overflowed(process: Process) -> bool:
    """At the end of a window. Returns whether the window has draws to learn from."""
    s = process.chains
    lost = (s.fault != 0).flatten()
    if not lost.any():
        return True
    incurable = lost & ((s.restarts >= _MOST_RESTARTS) | (s.fault != Fault.NOT_FINITE)).flatten()
    if incurable.any():
        raise process.explain_fault(int(incurable.int().argmax()))
    if not lost.all():
        _take_over(process, lost)
        return True
    s.restarts = s.restarts + 1
    process.start_at(scatter_around(process.target, process.probes[0], s.key + s.counter))
    return False


def restart_lagging(process: Process) -> None:
    """A broad mode has a lower density than a narrow one of the same mass, so its width counts."""
    s = process.chains
    levels = s.draw_densities[..., 0].double()
    widths = -mean_squares(process.draw_gradients().double(), 1).clamp(min=1e-12).log().sum(1) / 2
    allowed = _GAP + _GAP_IN_SPREADS * levels.std(1).median()
    level, mass = levels.mean(1), levels.mean(1) + widths
    best = level.argmax()
    lost = (level[best] - level > allowed) & (mass[best] - mass > _GAP)
    if lost.any():
        _take_over(process, lost)
