"""The warm-up schedule: a sequence of windows, after each of which the tuning is revised.

Settling: short, cheap windows with a diagonal metric, until the density stops climbing.
Then `warmup` draws in growing windows. The first fit the metric; the last leave it alone, so that
the refresh rate and the tolerance are measured under the metric that will be used.
"""

import dataclasses
import math

import torch

from .._engine.process import Process
from .._options import Options
from . import adapt, checks, choices, rates, settings
from .jumps import check_no_jump
from .optimize import climb
from .precision import check_precision
from .rates import Totals
from .restarts import restart_lagging, restart_overflowed
from .settings import Tuning
from .starts import first_scales

# Of the warm-up's draws. Each metric window is about as long as all before it.
_METRIC_SHARES = (0.04, 0.06, 0.1, 0.18, 0.32)
_SHARES = (*_METRIC_SHARES, 0.1, 0.1, 0.1)
_METHOD_WINDOW = 3  # the metric is then good enough to judge the method, and one window is left
_HALFWAY_WINDOWS = (3, 4)  # they end either side of half the warm-up
_LEAST_ROWS = 6  # of a window, for a variance to mean anything
_WINDOW_ELEMENTS = 20_000_000  # the draws of one window, in numbers, which bounds its memory
_FEWEST_ROWS = 3  # even so. A model of millions of weights then pools them, tensor by tensor

# A settling window is a few hundred steps, since its metric may be wrong by orders of magnitude.
_SETTLING_ROWS, _SETTLING_STEPS, _SETTLING_WINDOWS = 8, 24, (3, 40)
# Settled: all but a few log scales change by less than this, about a factor of two.
_SETTLED_CHANGE, _SETTLED_SHARE = 0.7, 0.995
_LAGGING_CHAINS = 0.1  # the quantile of the chains' log densities that must stop climbing
_LEVEL_NOISE = 2  # a rise of the log density that means nothing even in one dimension
_MOST_REPEATS = 8  # of the last metric window, while a network's fit is still improving

_CHEAP_DENSE, _LONG_DRAW = 12, 50  # parameters and steps; past both, a dense metric must pay
_UNTUNED_TOLERANCE = 1 / 30  # of the first one, since with no warm-up nothing will tighten it


def most_rows(process: Process) -> int:
    return max(1, _WINDOW_ELEMENTS // process.chains.position.numel())


@dataclasses.dataclass
class Progress(Tuning):
    """All that the schedule remembers. It holds plain numbers only, for checkpoints."""

    metric: str = "diagonal"
    started: bool = False
    cut_short: bool = False
    settling: bool = True
    window: int = 0
    repeats: int = 0
    done: bool = False
    steps_per_draw: float = float(_SETTLING_STEPS)
    level: float = -math.inf
    method_is_open: bool = True


class Warmup:
    def __init__(self, process: Process, options: Options) -> None:
        self._process, self._options = process, options
        metric = options.metric
        if metric == "auto":
            metric = "dense" if 1 < process.target.layout.size <= adapt.STARTS_DENSE else "diagonal"
        self.progress = Progress(self._first_tolerance(), options.max_steps, metric=metric)

    def _first_tolerance(self) -> float:
        process, options = self._process, self._options
        size, budget = process.target.layout.size, options.energy_budget
        return options.tolerance or rates.first_tolerance(process.integrator, size, budget)

    def start(self, seconds: float) -> None:
        """Climb from the starting points, for up to `seconds`, and take a first guess at scales."""
        state, process, options = self.progress, self._process, self._options
        state.started = True
        if not options.warmup:
            state.metric = "identity"
        adapt.set_form(process, state.metric)
        process.chains.tolerance = state.tolerance
        check_precision(process)
        if options.optimize:
            climb(process, options.optimize, seconds, options.guide.held)
        if not options.warmup:
            state.tolerance = options.tolerance or state.tolerance * _UNTUNED_TOLERANCE
            return self._finish(None)
        self._guess_scales()

    def _guess_scales(self) -> None:
        process = self._process
        adapt.set_form(process, self.progress.metric)
        if self.progress.metric != "identity":
            process.chains.scale = first_scales(process)
            process.update_resolution()

    def cut_short(self, totals: Totals) -> None:
        """End the warm-up where it stands, for want of time."""
        self.progress.cut_short = True
        restart_overflowed(self._process)
        self._finish(totals)

    @property
    def fraction_done(self) -> float:
        state = self.progress
        return 1.0 if state.done else 0.0 if state.settling else sum(_SHARES[: state.window])

    def begin_window(self, affordable_steps: float) -> None:
        """Start the next window. `affordable_steps` is what each chain has for all that remain."""
        state, process, s = self.progress, self._process, self._process.chains
        s.tolerance = state.tolerance
        s.gain = settings.QUICK_GAIN if state.settling else settings.GAIN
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
            rows = max(_LEAST_ROWS, round(min(share * self._options.warmup, affordable)))
            # Once the metric is fixed, draws average `max_steps`, and a cap there would cut half.
            s.step_cap = state.max_steps * (1 if state.window < len(_METRIC_SHARES) else 2)
        s.steps_in_draw = 0
        process.begin_block(min(rows, max(_FEWEST_ROWS, most_rows(process))))

    def end_window(self, totals: Totals, hurried: bool) -> None:
        """`hurried` says that half of the warm-up's time has gone."""
        if not restart_overflowed(self._process):
            self.progress.settling, self.progress.window = True, 0
            self.progress.level = -math.inf
            return self._guess_scales()
        checks.check_runaway(self._process)
        if not self._process.target.is_traced:
            check_no_jump(self._process)
        if not self.progress.settling and self.progress.window in _HALFWAY_WINDOWS:
            restart_lagging(self._process)
        window = adapt.Window(self._process, totals["time"])
        check_precision(self._process)
        if self.progress.settling:
            self._settle(window, hurried)
        else:
            self._tune(window, totals, hurried)

    def _is_climbing(self, quantile: float) -> bool:
        """Whether the log density has risen since the last window by more than it wanders."""
        state, s = self.progress, self._process.chains
        level = float(s.draw_densities.double().mean(1).quantile(quantile))
        before, state.level = state.level, level
        return level > before + _LEVEL_NOISE + math.sqrt(s.position.shape[1]) / 2

    def _settle(self, window: adapt.Window, hurried: bool) -> None:
        state, s = self.progress, self._process.chains
        before = s.scale.log().mean(0)
        self._choose_layers(window)
        kind = self._kind if state.metric in ("identity", "layer") else "diagonal"
        window.install(kind, state.metric)
        changes = (s.scale.log().mean(0) - before).abs()
        change = float(changes.kthvalue(math.ceil(_SETTLED_SHARE * len(changes))).values)
        steady = not self._is_climbing(_LAGGING_CHAINS) and change < _SETTLED_CHANGE
        state.window += 1
        least, most = _SETTLING_WINDOWS
        if (steady and state.window >= least) or hurried or state.window >= most:
            state.settling, state.window = False, 0
            state.rate = min(self._rate_from_width(window), rates.refresh_rate_from_width(1.0))
            state.steps_per_draw = state.max_steps
            settings.set_rates(self._process, state, None)

    def _tune(self, window: adapt.Window, totals: Totals, hurried: bool) -> None:
        state, options, process = self.progress, self._options, self._process
        s, integrator = process.chains, process.integrator
        rows = s.draws.shape[1]
        state.steps_per_draw = float(totals["steps"].mean()) / rows
        old_rates, fitting = s.refresh_rate, state.window < len(_METRIC_SHARES)
        if fitting:
            self._fit_metric(window, totals)
        else:
            checks.check_progress(process, totals, rows)
        usual, state.frequency = self._rate_from_width(window), window.typical_frequency()
        by_width = fitting or process.leaps
        state.rate = (
            usual if by_width else rates.refresh_rate_from_uturns(totals, state.rate, usual)
        )
        late = state.window >= len(_METRIC_SHARES) - 1
        settings.set_rates(process, state, totals, options.refresh_rate if late else None)
        if process.integrator != integrator:
            state.tolerance, s.gain = self._first_tolerance(), settings.GAIN
        elif options.tolerance is None:
            self._tune_tolerance(totals, old_rates if fitting else s.refresh_rate)

        climbing = self._is_climbing(0.5) and process.leaps and not hurried
        if climbing and state.window == len(_METRIC_SHARES) - 1 and state.repeats < _MOST_REPEATS:
            state.repeats += 1
        else:
            state.window += 1
        if state.window == len(_SHARES):
            checks.check_proper(process)
            checks.check_room(process, totals)
            self._finish(totals)

    def _fit_metric(self, window: adapt.Window, totals: Totals) -> None:
        state, options, process = self.progress, self._options, self._process
        if state.window == _METHOD_WINDOW and state.method_is_open:
            choices.revise_method(process, options, totals)
        self._choose_layers(window)
        if options.metric == "auto" and self._metric_is_open(process.chains.draws.shape[1]):
            state.metric = window.best_kind("diagonal")
        window.install(self._kind, state.metric)

    @property
    def _kind(self) -> str:
        """Left to "auto", a layer's scale is corrected by what all chains share within it."""
        metric = self.progress.metric
        return "shared" if (metric, self._options.metric) == ("layer", "auto") else metric

    def _choose_layers(self, window: adapt.Window) -> None:
        state = self.progress
        if self._options.metric == "auto" and state.metric in ("diagonal", "layer"):
            state.metric = "layer" if self._process.leaps and window.suits_layers() else "diagonal"

    def _metric_is_open(self, rows: int) -> bool:
        """Whether to compare metrics after this window. A change means compiling again."""
        state, size = self.progress, self._process.target.layout.size
        left = len(_METRIC_SHARES) - state.window
        if rows < 4 * _LEAST_ROWS or size == 1 or left > 2:
            return False
        costly = _CHEAP_DENSE < size <= adapt.STARTS_DENSE and state.steps_per_draw > _LONG_DRAW
        return state.metric == "diagonal" or (costly and left == 1)

    def _rate_from_width(self, window: adapt.Window) -> float:
        layered = self.progress.metric == "layer"
        width = window.typical_width() if layered else window.widest()
        return rates.refresh_rate_from_width(width, layered)

    def _tune_tolerance(self, totals: Totals, refresh_rates: torch.Tensor) -> None:
        state, process = self.progress, self._process
        drifts, error = rates.drift_per_refresh(totals, refresh_rates)
        state.tolerance = rates.next_tolerance(
            state.tolerance,
            float(drifts.mean()),
            error,
            budget=self._options.energy_budget,
            size=process.target.layout.size,
            integrator=process.integrator,
            dtype=process.chains.position.dtype,
            last=state.window == len(_SHARES) - 1,
        )

    def _finish(self, totals: Totals | None) -> None:
        self.progress.done, self.progress.window = True, len(_SHARES)
        settings.prepare_sampling(self._process, self.progress, self._options, totals)
