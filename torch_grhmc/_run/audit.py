"""Checks a run against the user's module as it goes, within a small share of its time."""

import time

import torch
from torch import Tensor

from .._engine.choose import miscompiled, warn_of_slow_engine
from .._engine.process import Process
from .._engine.verify import check_trace, engine_fault
from .._errors import TargetError

_TIME_SHARE = 0.015  # of the run, which is too little to notice


class Audit:
    """Made once the trace has been checked at `process.probes`."""

    def __init__(self, process: Process) -> None:
        self._process = process
        self._began, self._spent, self._count = time.perf_counter(), 0.0, 0
        self._saw_a_draw = False
        self._first = process.probes[0].double()
        self._first_value = process.target.reference(self._first)[0]

    def check(self, sampling: bool) -> None:
        """At a draw of the block just finished. The first check while sampling is always made."""
        started, process = time.perf_counter(), self._process
        owed = sampling and not self._saw_a_draw
        if not owed and self._spent > _TIME_SHARE * (started - self._began):
            return
        draws = process.chains.draws
        point = draws[self._count % len(draws), -1:]
        self._count, self._saw_a_draw = self._count + 1, sampling
        self._check_trace(point)
        self._check_engine(point, sampling)
        self._spent += time.perf_counter() - started

    def _check_trace(self, point: Tensor) -> None:
        try:
            check_trace(self._process.model, point)
        except TargetError:
            # A loop may change the module between steps, which the run does not see.
            now = self._process.target.reference(self._first)[0]
            if torch.isclose(now, self._first_value, 0.0, 0.0, equal_nan=True):
                raise

    def _check_engine(self, point: Tensor, sampling: bool) -> None:
        process = self._process
        engine = process.prepare()
        fault = engine_fault(engine, process.model, point)
        if fault and engine.single:
            process.single = False
        elif fault and engine.compiled and not sampling:
            warn_of_slow_engine(miscompiled(fault))
            process.compile = False
        elif fault:
            remedy = "compile=False" if engine.compiled else "trace=False"
            raise TargetError(
                f"At a draw, the sampler's {fault} and torch's differ, so the run would be wrong. "
                f"Run again with {remedy}, and please report this."
            )
