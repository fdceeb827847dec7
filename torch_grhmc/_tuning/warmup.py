"""The warm-up schedule: a sequence of windows, after each of which the tuning is revised.

Settling: short, cheap windows with a diagonal metric, until the density stops climbing.
Then `warmup` draws in growing windows. The first fit the metric; the last leave it alone, so that
the refresh rate and the tolerance are measured under the metric that will be used.
"""

import dataclasses
import math

import torch

from .._dynamics import metric as coordinates
from .._dynamics.controller import TIGHTENING
from .._engine.process import Process
from .._options import Options
from .._trace.frozen import outcomes_at
from .._trace.surfaces import find_sites
from .._trace.target import Target
from . import adapt, checks, rates
from .optimize import climb
from .rates import Totals
from .starts import first_scales

_METRIC_SHARES = (0.04, 0.06, 0.1, 0.18, 0.32)
_SHARES = (*_METRIC_SHARES, 0.1, 0.1, 0.1)
_LEAST_ROWS = 6
_SETTLING_ROWS, _SETTLING_STEPS, _SETTLING_WINDOWS = 8, 24, (3, 40)
_DRAWS_PER_REFRESH = 1.25
_CHEAP_DENSE, _LONG_DRAW = 12, 50  # parameters and steps; past both, a dense metric must pay
_FEW_SURFACES = 1000  # with no more than this, kinks start exact
_WINDOW_ELEMENTS = 20_000_000  # the draws of one window, in numbers


def starts_absorbed(target: Target, kinks: str) -> bool:
    soft = sum(s.surfaces for s in find_sites(target.graph, False) if not (s.hard or s.absorbed))
    return kinks == "absorb" or (kinks == "auto" and soft > _FEW_SURFACES)


def most_rows(process: Process) -> int:
    return max(_LEAST_ROWS, _WINDOW_ELEMENTS // process.chains.position.numel())


@dataclasses.dataclass
class Progress:
    """All that the schedule remembers. It holds plain numbers only, for checkpoints."""

    metric: str
    tolerance: float
    max_steps: int
    started: bool = False
    cut_short: bool = False
    settling: bool = True
    window: int = 0
    done: bool = False
    rate: float = 0.5
    steps_per_draw: float = float(_SETTLING_STEPS)
    level: float = -math.inf


class Warmup:
    def __init__(self, process: Process, options: Options) -> None:
        self._process, self._options = process, options
        size = process.target.layout.size
        metric = options.metric
        if metric == "auto":
            metric = "dense" if 1 < size <= adapt.STARTS_DENSE else "diagonal"
        tolerance = options.tolerance or rates.first_tolerance(options.integrator)
        self.progress = Progress(metric, tolerance, options.max_steps)

    def start(self, seconds: float) -> None:
        """Climb from the starting points, for up to `seconds`, and take a first guess at scales."""
        state, process, options = self.progress, self._process, self._options
        state.started = True
        if options.optimize:
            climb(process, options.optimize, seconds)
        if not options.warmup:
            state.metric, state.tolerance = "identity", options.tolerance or state.tolerance / 30
            return self._finish(None)
        adapt.set_form(process, state.metric)
        if state.metric != "identity":
            process.chains.scale = first_scales(process.target, process.chains.center)
            process.update_resolution()

    def cut_short(self, totals: Totals) -> None:
        """End the warm-up where it stands, for want of time."""
        self.progress.cut_short = True
        self._finish(totals)

    @property
    def fraction_done(self) -> float:
        state = self.progress
        return 1.0 if state.done else 0.0 if state.settling else sum(_SHARES[: state.window])

    def begin_window(self, affordable_steps: float) -> None:
        """Start the next window. `affordable_steps` is what each chain has for all that remain."""
        state, process, s = self.progress, self._process, self._process.chains
        s.tolerance = state.tolerance
        if state.settling:
            process.set_rates(1.0, 1.0)
            s.step_cap = state.max_steps
            if not process.model.has_jumps:
                # Acting after a count of steps favours places where steps are short. That speeds
                # a descent, but would pull a chain into a singular wall.
                s.step_cap, s.until_refresh = min(_SETTLING_STEPS, state.max_steps), 0.0
            rows = _SETTLING_ROWS
        else:
            share = _SHARES[state.window]
            steps = affordable_steps * share / sum(_SHARES[state.window :])
            affordable = steps / min(state.steps_per_draw, state.max_steps)
            planned = min(share * self._options.warmup, affordable, most_rows(process))
            rows = max(_LEAST_ROWS, round(planned))
            s.step_cap = (
                2 * state.max_steps if state.window >= len(_METRIC_SHARES) else state.max_steps
            )
        s.steps_in_draw = 0
        process.begin_block(rows)

    def end_window(self, totals: Totals, hurried: bool) -> None:
        checks.check_runaway(self._process)
        if self.progress.settling:
            covered = totals["time"] / (_SETTLING_ROWS * self._process.chains.spacing)
            self._settle(adapt.Window(self._process, covered), totals, hurried)
        else:
            self._tune(adapt.Window(self._process), totals)

    def _settle(self, window: adapt.Window, totals: Totals, hurried: bool) -> None:
        state, s = self.progress, self._process.chains
        before = s.scale.log().mean(0)
        window.install("identity" if state.metric == "identity" else "diagonal", state.metric)
        changes = (s.scale.log().mean(0) - before).abs()
        change = float(changes.kthvalue(math.ceil(0.995 * len(changes))).values)
        level = float(s.draw_densities.double().mean(1).quantile(0.1))
        climbing = level > state.level + 2 + math.sqrt(len(changes)) / 2
        state.level, state.window = level, state.window + 1
        settled = state.window >= _SETTLING_WINDOWS[0] and not climbing and change < 0.7
        if settled or hurried or state.window >= _SETTLING_WINDOWS[1]:
            state.settling, state.window = False, 0
            state.rate = rates.refresh_rate_from_width(max(window.widest(), 1.0))
            state.steps_per_draw = state.max_steps
            self._set_rates(None)

    def _tune(self, window: adapt.Window, totals: Totals) -> None:
        state, options, process = self.progress, self._options, self._process
        s = process.chains
        rows = s.draws.shape[1]
        state.steps_per_draw = float(totals["steps"].mean()) / rows
        old_rates = s.refresh_rate
        if state.window < len(_METRIC_SHARES):
            if options.metric == "auto" and self._metric_is_open(rows):
                state.metric = window.best_kind("diagonal")
            if options.kinks == "auto" and state.window == len(_METRIC_SHARES) - 2:
                self._choose_kinks(totals)
            window.install(state.metric, state.metric)
            state.rate = rates.refresh_rate_from_width(window.widest())
        else:
            checks.check_progress(process, totals, rows)
            state.rate = rates.refresh_rate_from_uturns(totals, state.rate, window.widest())
        self._set_rates(totals)
        if options.tolerance is None:
            fixed_metric = state.window >= len(_METRIC_SHARES)
            drifts, error = rates.drift_per_refresh(
                totals, s.refresh_rate if fixed_metric else old_rates
            )
            state.tolerance = rates.next_tolerance(
                state.tolerance,
                float(drifts.mean()),
                error,
                budget=options.energy_budget,
                size=process.target.layout.size,
                integrator=options.integrator,
                dtype=s.position.dtype,
                last=state.window == len(_SHARES) - 1,
            )
        state.window += 1
        if state.window == len(_SHARES):
            checks.check_proper(process)
            checks.check_room(process, totals)
            self._finish(totals)

    def _metric_is_open(self, rows: int) -> bool:
        """Whether to compare metrics after this window. A change means compiling again."""
        state, size = self.progress, self._process.target.layout.size
        left = len(_METRIC_SHARES) - state.window
        if rows < 4 * _LEAST_ROWS or size == 1 or left > 2:
            return False
        costly = _CHEAP_DENSE < size <= adapt.STARTS_DENSE and state.steps_per_draw > _LONG_DRAW
        return state.metric == "diagonal" or (costly and left == 1)

    def _set_rates(self, totals: Totals | None, spacing: float | None = None) -> None:
        """The tuned rates, but within the cap on the cost of a draw, chain by chain."""
        state, s = self.progress, self._process.chains
        longest = torch.full_like(s.time, math.inf)
        if totals is not None:
            longest = (state.max_steps * totals["time"] / totals["steps"]).clamp(min=1e-12)
        rate = (1 / (4 * longest)).clamp(min=state.rate)
        if self._options.refresh_rate is not None and state.window >= len(_METRIC_SHARES) - 1:
            rate = torch.full_like(rate, self._options.refresh_rate)
        tuned = longest.clamp(max=1 / (_DRAWS_PER_REFRESH * state.rate))
        self._process.set_rates(rate, spacing or tuned)

    def _finish(self, totals: Totals | None) -> None:
        state, s = self.progress, self._process.chains
        state.done, state.window = True, len(_SHARES)
        self._set_rates(totals, self._options.spacing)
        s.tolerance, s.least_tolerance = state.tolerance, state.tolerance / TIGHTENING
        s.recent_drift = s.recent_squares = s.recent_refreshes = 0.0
        if self._options.tolerance is None:
            s.drift_limit = 0.9 * self._options.energy_budget
        usual = 1000.0 if totals is None else s.spacing * totals["steps"] / totals["time"]
        s.step_cap = torch.as_tensor(100 * usual).nan_to_num(0.0, 0.0).clamp(1e4, 1e9)
        s.steps_in_draw = 0

    def _choose_kinks(self, totals: Totals) -> None:
        """An exact crossing costs a step, and about doubles the cost of all the others."""
        process, s = self._process, self._process.chains
        if not process.absorb:
            busy = float(totals["crossings"].sum() / totals["steps"].sum()) > 0.85
            if busy and process.model.soft > 50 and not process.model.has_jumps:
                process.set_kinks(absorb=True)
            return
        steps = 20
        points = process.parameters()
        ahead = (
            points
            + steps * coordinates.to_velocity(s, s.momentum) * totals["time"] / totals["steps"]
        )
        flips = []
        for here, there in list(zip(points, ahead.to(points), strict=True))[:8]:
            before, after = (outcomes_at(process.target, point)[1] for point in (here, there))
            flips.append(sum(int((before[gate] != after[gate]).sum()) for gate in before))
        if sum(flips) / len(flips) / steps < 0.15:
            process.set_kinks(absorb=False)
