"""The warm-up: a sequence of windows of draws, after each of which the tuning is revised.

First the chains *settle*, in short windows with a diagonal metric, until the density stops
climbing. Then they go through `_SCHEDULE`.
"""

import dataclasses
import math
from typing import Any

import torch

from .._engine.process import Process
from .._options import Options
from . import adapt, checks, choices, settings
from .budget import Budget
from .jumps import check_no_jump
from .optimize import climb
from .precision import check_precision
from .restarts import restart_lagging, restart_overflowed
from .rules import RULES, Rule, Totals, drift_per_refresh
from .settings import Tuning
from .starts import first_scales


@dataclasses.dataclass(frozen=True)
class _Stage:
    """A window, and what is done at its end."""

    share: float  # of the warm-up's draws
    fits_metric: bool = True
    revises_method: bool = False  # the choice of the integrator, and of absorbing kinks
    restarts_lagging: bool = False  # chains that sit in a far poorer mode
    compares_metrics: bool = False  # diagonal and correlated
    is_last_fit: bool = False  # so it is repeated while a network's fit is still improving


# Each window that fits the metric is about as long as all before it. The last three leave it alone,
# so that the refresh rate and the tolerance are measured under the metric that will be used.
_SCHEDULE = (
    _Stage(0.04),
    _Stage(0.06),
    _Stage(0.1),
    _Stage(0.18, restarts_lagging=True, revises_method=True, compares_metrics=True),
    _Stage(0.32, restarts_lagging=True, compares_metrics=True, is_last_fit=True),
    _Stage(0.1, fits_metric=False),
    _Stage(0.1, fits_metric=False),
    _Stage(0.1, fits_metric=False),
)
_TUNED = "scale mixing basis stretch step_size longest_step refresh_rate spacing".split()
_MOST_REPEATS = 8  # of the last fit, which makes the warm-up over three times as long
_LEAST_ROWS = 6  # of a window, for a variance to mean anything
_WINDOW_ELEMENTS = 20_000_000  # the draws of one window, in numbers, which bounds its memory
_FEWEST_ROWS = 3  # even so. A model of millions of weights then pools them, tensor by tensor

_SETTLING_ROWS = 8  # the fewest that show whether the density still climbs
_SETTLING_STEPS = 24  # of each, since the metric may be wrong by orders of magnitude
_SETTLING_GAIN = 0.05  # so the leapfrog's step size must follow quickly too
_MOST_SETTLING = 40  # windows, for a density that climbs for ever

_RATE = 0.5  # of refreshes, in units of the slowest frequency: the best for a Gaussian
_CHEAP_DENSE = 12  # parameters, up to which a dense metric costs next to nothing
_LONG_DRAW = 50  # steps, from which its cost would repay compiling again without it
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
    def __init__(self, process: Process, options: Options, budget: Budget) -> None:
        self._process, self._options, self._budget = process, options, budget
        metric = options.metric
        if metric == "auto":
            metric = "dense" if 1 < process.target.layout.size <= adapt.STARTS_DENSE else "diagonal"
        self.progress = Progress(self._first_tolerance(), options.max_steps, metric=metric)

    @property
    def _rule(self) -> Rule:
        return RULES[self._process.integrator]

    def _first_tolerance(self) -> float:
        options, size = self._options, self._process.target.layout.size
        return options.tolerance or self._rule.first_tolerance(size, options.energy_budget)

    def start(self) -> None:
        """Climb from the starting points, and take a first guess at scales."""
        state, process, options = self.progress, self._process, self._options
        state.started = True
        if not options.warmup:
            state.metric = "identity"
        adapt.set_form(process, state.metric)
        process.chains.tolerance = state.tolerance
        if options.warmup and (earlier := options.guide.tuning) and self._suits(earlier):
            return self._take_up(earlier)
        check_precision(process)
        if options.optimize:
            climb(process, options.optimize, self._budget.climb_seconds, options.guide.held)
        if not options.warmup:
            state.tolerance = options.tolerance or state.tolerance * _UNTUNED_TOLERANCE
            return self._finish(None)
        self._guess_scales()

    def tuning(self) -> dict[str, Any]:
        """For a later run of the same model to `start` from."""
        process = self._process
        return {
            "progress": dataclasses.asdict(self.progress),
            "method": [process.integrator, process.absorb],
            "registers": {n: process.chains.tensors[n].to("cpu", copy=True) for n in _TUNED},
        }

    def _suits(self, earlier: dict[str, Any]) -> bool:
        is_open = all(
            getattr(self._options, n) == "auto" for n in ("metric", "integrator", "kinks")
        )
        is_same = earlier["registers"]["scale"].shape[1] == self._process.target.layout.size
        return is_open and is_same and self._options.tolerance is None

    def _take_up(self, earlier: dict[str, Any]) -> None:
        """Only the last windows remain, which leave the metric alone and check the rest."""
        process, s = self._process, self._process.chains
        window = sum(stage.fits_metric for stage in _SCHEDULE)
        fresh = {"done": False, "cut_short": False, "settling": False, "level": -math.inf}
        fresh |= {"window": window, "max_steps": self._options.max_steps}
        self.progress = Progress(**earlier["progress"] | fresh)
        process.integrator, absorb = earlier["method"]
        process.set_kinks(absorb)
        adapt.set_form(process, self.progress.metric)
        for name, values in earlier["registers"].items():
            s.resize(name, *values.shape[1:])
            setattr(s, name, values[torch.arange(len(s)) % len(values)].to(s.position))
        longest = s.longest_step
        process.set_rates(s.refresh_rate, s.spacing)
        s.longest_step, s.tolerance = longest, self.progress.tolerance
        process.update_resolution()
        check_precision(process)

    def _guess_scales(self) -> None:
        process = self._process
        adapt.set_form(process, self.progress.metric)
        if self.progress.metric != "identity":
            process.chains.scale = first_scales(process)
            process.update_resolution()

    def cut_short(self, totals: Totals) -> None:
        """End the warm-up where it stands, for want of time."""
        self.progress.cut_short = True
        self._fit_draws_to_the_time()
        restart_overflowed(self._process)
        self._finish(totals)

    @property
    def fraction_done(self) -> float:
        state = self.progress
        passed = 0 if state.settling else state.window
        return 1.0 if state.done else sum(stage.share for stage in _SCHEDULE[:passed])

    def _fit_draws_to_the_time(self) -> None:
        if self._budget.is_binding:
            self.progress.max_steps = min(self._options.max_steps, self._budget.draw_steps)

    def begin_window(self) -> None:
        state, process, s = self.progress, self._process, self._process.chains
        self._fit_draws_to_the_time()
        s.tolerance = state.tolerance
        s.gain = _SETTLING_GAIN if state.settling else settings.GAIN
        if state.settling:
            process.set_rates(1.0, 1.0)
            s.step_cap = state.max_steps
            if not process.model.has_jumps:
                # Acting after a count of steps favours places where steps are short. That speeds
                # a descent, but would pull a chain into a singular wall.
                s.step_cap, s.until_refresh = min(_SETTLING_STEPS, state.max_steps), 0.0
            rows = _SETTLING_ROWS
        else:
            stage = _SCHEDULE[state.window]
            steps = self._budget.warmup_steps if self._budget.is_binding else math.inf
            steps *= stage.share / sum(later.share for later in _SCHEDULE[state.window :])
            affordable = steps / min(state.steps_per_draw, state.max_steps)
            rows = max(_LEAST_ROWS, round(min(stage.share * self._options.warmup, affordable)))
            # Once the metric is fixed, draws average `max_steps`, and a cap there would cut half.
            s.step_cap = state.max_steps * (1 if stage.fits_metric else 2)
        s.steps_in_draw = 0
        process.begin_block(min(rows, max(_FEWEST_ROWS, most_rows(process))))

    def end_window(self, totals: Totals) -> None:
        if not restart_overflowed(self._process):
            self.progress.settling, self.progress.window = True, 0
            self.progress.level = -math.inf
            return self._guess_scales()
        checks.check_runaway(self._process)
        if self._options.may_hide_jumps:
            check_no_jump(self._process)
        if not self.progress.settling and _SCHEDULE[self.progress.window].restarts_lagging:
            restart_lagging(self._process)
        window = adapt.Window(self._process, totals["time"])
        check_precision(self._process)
        if self.progress.settling:
            self._settle(window)
        else:
            self._tune(_SCHEDULE[self.progress.window], window, totals)

    def _is_climbing(self) -> bool:
        """Whether the log density has risen since the last window by more than it wanders."""
        state, s = self.progress, self._process.chains
        level = float(s.draw_densities.double().mean(1).quantile(0.5))
        before, state.level = state.level, level
        return level > before + math.sqrt(s.position.shape[1]) / 2

    def _settle(self, window: adapt.Window) -> None:
        state = self.progress
        self._choose_layers(window)
        kind = self._kind if state.metric in ("identity", "layer") else "diagonal"
        window.install(kind, state.metric)
        state.window += 1
        if not self._is_climbing() or self._budget.is_hurried or state.window >= _MOST_SETTLING:
            state.settling, state.window = False, 0
            state.rate = min(self._rate_from_width(window), _RATE)
            state.steps_per_draw = state.max_steps
            settings.set_rates(self._process, state, None)

    def _tune(self, stage: _Stage, window: adapt.Window, totals: Totals) -> None:
        state, options, process = self.progress, self._options, self._process
        s, rule = process.chains, self._rule
        rows, old_rates = s.draws.shape[1], s.refresh_rate
        state.steps_per_draw = float(totals["steps"].mean()) / rows

        if stage.revises_method and state.method_is_open:
            choices.revise_method(process, options, totals)
        if stage.fits_metric:
            self._fit_metric(stage, window)
        else:
            checks.check_progress(process, totals, rows)

        rate, state.frequency = self._rate_from_width(window), window.typical_frequency()
        state.rate = rate if stage.fits_metric else rule.refresh_rate(totals, state.rate, rate)
        late = stage.is_last_fit or not stage.fits_metric
        settings.set_rates(process, state, totals, options.refresh_rate if late else None)

        if self._rule is not rule:
            state.tolerance, s.gain = self._first_tolerance(), settings.GAIN
        elif options.tolerance is None:
            rates = old_rates if stage.fits_metric else s.refresh_rate
            drifts, error = drift_per_refresh(totals, rates)
            state.tolerance = rule.next_tolerance(
                state.tolerance, float(drifts.mean()), error, s.position, options.energy_budget
            )

        improving = self._is_climbing() and self._rule.suits_networks
        may_repeat = state.repeats < _MOST_REPEATS and not self._budget.is_hurried
        if stage.is_last_fit and improving and may_repeat:
            state.repeats += 1
        else:
            state.window += 1
        if stage is _SCHEDULE[-1]:
            checks.check_proper(process)
            checks.check_room(process, totals)
            self._finish(totals)

    def _fit_metric(self, stage: _Stage, window: adapt.Window) -> None:
        self._choose_layers(window)
        if self._options.metric == "auto" and stage.compares_metrics and self._may_compare(stage):
            self.progress.metric = window.best_kind("diagonal")
        window.install(self._kind, self.progress.metric)

    @property
    def _kind(self) -> str:
        """Left to "auto", a layer's scale is corrected by what all chains share within it."""
        metric = self.progress.metric
        return "shared" if (metric, self._options.metric) == ("layer", "auto") else metric

    def _choose_layers(self, window: adapt.Window) -> None:
        state = self.progress
        if self._options.metric == "auto" and state.metric in ("diagonal", "layer"):
            layered = self._rule.suits_networks and window.suits_layers()
            state.metric = "layer" if layered else "diagonal"

    def _may_compare(self, stage: _Stage) -> bool:
        """A change of the metric means compiling again."""
        state, (_, rows, size) = self.progress, self._process.chains.draws.shape
        if rows < 4 * _LEAST_ROWS or size == 1:
            return False
        costly = _CHEAP_DENSE < size <= adapt.STARTS_DENSE and state.steps_per_draw > _LONG_DRAW
        return state.metric == "diagonal" or (costly and stage.is_last_fit)

    def _rate_from_width(self, window: adapt.Window) -> float:
        by_layer = self.progress.metric == "layer"
        return _RATE / (window.typical_width() if by_layer else window.widest())

    def _finish(self, totals: Totals | None) -> None:
        self.progress.done, self.progress.window = True, len(_SCHEDULE)
        settings.prepare_sampling(self._process, self.progress, self._options, totals)
