"""One mini-batch chain: its runs of steps, its draws and its state.

`MiniBatchGRHMC` gives it the gradients that a user's loop leaves, and `nn_models.fit` its own.
"""

import dataclasses
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed, nn

from .. import _storage
from .._codegen.routines import Routine
from .._engine.routines import Build, Call, NativeRoutines, TorchRoutines
from .._errors import TargetError, warn
from .._graph.devices import on_the_host
from .._posterior.posterior import Posterior
from .._run.store import Store, set_aside
from . import anatomy, report
from .buffers import Buffers
from .guard import PERIOD, Bulletin
from .prior import Prior, learned_layout
from .process import Process
from .scales import ScaleLayout
from .schedule import Schedule
from .tuning import Problem
from .weights import Group, Weights

_KIND = "mini-batch state"
_MOST_RETURNS_IN_A_ROW = 20  # the step is then as small as it can be, and has not helped
_LONGEST_RUN = 128  # steps, whose noise is drawn beforehand

Gradient = Iterable[Call]  # which leave a batch's in `weights`, and its mean loss in `loss`


class Findings(NamedTuple):
    """The draws, and the warnings that they call for."""

    posterior: Posterior
    biases: list[str]
    collapse: list[str]
    wide_prior: str  # which lacks the words for the remedy
    unconverged: list[str]


class Chain:
    """Each draw keeps the buffers of `module`. `ranks` is the process group that holds the chain.

    It has no tensors until `start`, since trainers move a model after they have made its optimiser.
    """

    def __init__(
        self,
        problem: Problem,
        total_steps: int,
        draws: int,
        *,
        module: nn.Module | None = None,
        store: str | os.PathLike[str] | None = None,
        dtype: torch.dtype | None = None,
        ranks: Any = None,
    ) -> None:
        self._problem, self.module, self.folder, self.dtype = problem, module, store, dtype
        epoch = None if problem.metric == "diagonal" else problem.batches
        self.schedule, self.ranks = Schedule(total_steps, draws, epoch=epoch), ranks
        self.buffers, self.store = Buffers(module), Store({}, store)
        self.seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}
        self.process: Process | None = None
        self.stored: dict[str, Any] | None = None  # the state of a process that is yet to be made
        self._trained: dict[str, Tensor] = {}  # the first weights, where they are the prior's mean
        self._descended: dict[str, Tensor] = {}  # the weights and buffers as the descent ended
        self._faults_told = 0
        self._clock: float | None = None

    @property
    def problem(self) -> Problem:
        return self.process.problem if self.process else self._problem

    def start(
        self, groups: Sequence[Group], layers: list[nn.Module], scales: ScaleLayout | None = None
    ) -> Process:
        """Make its tensors where the parameters are, from any state that it has. `layers` hold the
        parameters. `scales` describes the sampled ones, if the groups do not."""
        state, self._problem = self.process.state() if self.process else self.stored, self.problem
        self.process = self.stored = None
        with torch.no_grad():
            weights = Weights(groups, self._problem.metric)
            self._lookups = anatomy.lookup_names(layers, weights.named)
            padding = anatomy.padding_places(layers, weights.named)
            scales = scales or learned_layout(groups, self._lookups)
            prior = Prior(weights, scales, padding, self._trained)
            if state and state["scales"]:
                prior.scales.restore(state["scales"])
            prior.refresh(groups)
            self.process = process = Process(weights, prior, self._problem, self._share)
            if state:
                process.restore(state, self.schedule)
        self._groups, self._bulletin = groups, Bulletin(weights.position.whole.device)
        self.engine = TorchRoutines(process.routines())
        self.schedule.least_gap = 1 + self.buffers.lag
        return process

    def compile(
        self, routines: Mapping[str, Routine], tensors: Mapping[str, Tensor], earlier: Build | None
    ) -> Build:
        """Its own routines with those that give its gradients, which may use more `tensors`."""
        process, began = self._started, time.perf_counter()
        try:
            every = process.routines() | dict(routines)
            self.engine = engine = NativeRoutines(every, process.tensors() | dict(tensors), earlier)
        finally:
            self.seconds["compile"] += time.perf_counter() - began
        return engine.build

    @property
    def _started(self) -> Process:
        assert self.process is not None
        return self.process

    def begin_again(self) -> None:
        """With a new warm-up in the steps that are left, once it is started again."""
        self.schedule.begin_again()
        self._problem, self.process, self.stored, self._clock = self.problem, None, None, None

    def plan_again(self, batches: float, total_steps: int) -> None:
        """As a new chain, with other batches."""
        self.begin_again()
        self._problem, old = dataclasses.replace(self._problem, batches=batches), self.schedule
        self.schedule = Schedule(total_steps, old.draws, epoch=old.epoch and batches)
        self.buffers, self.store = Buffers(self.module), Store({}, self.folder)

    @torch.no_grad()
    def skip_descent(self, scales: Mapping[str, Tensor]) -> None:
        """Before the first step, if the parameters hold a draw of nearly the same posterior."""
        self.schedule.descent_steps, self.schedule.phase = 0, "tuning"
        self._started.skip_descent(scales, self.schedule)
        self.engine = TorchRoutines(self._started.routines())

    def draw_anew(self, steps: int, draws: int) -> None:
        """Forget the draws so far, and take that many in so many more steps."""
        schedule = self.schedule
        schedule.total, schedule.draws = schedule.step + steps, draws
        schedule.drawn, schedule.last_draw = 0, schedule.step
        self.buffers, self.store = Buffers(self.module), Store({}, self.folder)
        self._started.prior.scales.draws.clear()
        self._clock = None

    @torch.no_grad()
    def return_to_descent(self) -> None:
        """Set the parameters to where the descent ended, and `begin_again`."""
        for name, parameter in self._started.weights.named.items():
            parameter.copy_(self._descended[name])
        self.begin_again()

    def _share(self, values: Tensor) -> None:
        if self.ranks is not None:
            distributed.broadcast(values, group=self.ranks, group_src=0)

    @property
    def stands_still(self) -> bool:
        """Whether the next step only gathers BatchNorm's statistics for a draw."""
        return bool(self.buffers.before)

    def step(self) -> None:
        """By the gradient and the loss that the process holds now."""
        self.advance([()])

    def advance(self, gradients: Sequence[Gradient]) -> None:
        """Take a step for each. The parameters then hold the position."""
        process, schedule, now = self._started, self.schedule, time.perf_counter()
        phase = "sampling" if schedule.phase == "sampling" else "warmup"
        self.seconds[phase] += now - (self._clock or now)
        self._clock, device = now, process.weights.position.whole.device.type
        with torch.no_grad(), anatomy.without_autocast(device):
            process.follow_groups(self._groups, schedule)
            while gradients:
                count = min(len(gradients), _LONGEST_RUN)
                count = count if count == 1 else min(count, process.steps_to_event(schedule))
                moves = process.moves
                if not self.stands_still:
                    self.engine.run(process.calls(gradients[:count], schedule))
                schedule.step, gradients = schedule.step + count, gradients[count:]
                self._between_runs(process, has_checked=process.moves // PERIOD > moves // PERIOD)
            process.weights.write()

    def _between_runs(self, process: Process, has_checked: bool) -> None:
        schedule, buffers, guard = self.schedule, self.buffers, process.guard
        if not self.stands_still:
            process.follow_metric(schedule)
        before = schedule.phase
        schedule.end_phase_if_due()
        is_descended = before == "descent" != schedule.phase
        is_settling = buffers.lag and schedule.is_settling and not self.stands_still
        # On the CPU, asking costs nothing. Elsewhere the next check will show a fault.
        has_fault = guard.is_finite.is_cpu and not self.engine.compiled and not guard.is_finite
        if is_descended or is_settling or has_fault or schedule.is_draw_due:
            self.engine.run([process.check_call(schedule, is_periodic=False)])
            has_checked = True
        if has_checked:
            self._tell_of_returns(process)
        if is_descended:
            position = set_aside(process.weights.in_order(), self.folder)
            self._descended = self._by_name(position) | buffers.now(self._share)
            process.end_descent(schedule)
        if schedule.is_draw_due and schedule.drawn < schedule.draws:
            self._draw(process)
        elif is_settling:
            buffers.begin_settling()
        if not self.stands_still:
            process.move_scales_if_due(schedule)

    def _tell_of_returns(self, process: Process) -> None:
        faults, in_a_row = self._bulletin.read(process.guard)
        if in_a_row >= _MOST_RETURNS_IN_A_ROW:
            process.weights.write()
            raise TargetError(
                "The gradient keeps blowing up or is not finite (NaN or infinite), however small "
                "the step. Look for NaN in the data, and for a logarithm or a division of zero in "
                "the loss. The model is at its last good weights, and the draws so far are kept."
            )
        if faults >= max(2 * self._faults_told, 1):  # ever more seldom
            self._faults_told = faults
            warn(
                f"By step {self.schedule.step} the gradient was not finite ({faults} in all). The "
                "chain went back to a good state, with a smaller step."
            )

    def _draw(self, process: Process) -> None:
        schedule, problem = self.schedule, process.problem
        level = process.prior.log_density() - problem.rows * float(process.losses.last)
        position = process.weights.in_order()
        draw = position.to("cpu").to(self.dtype or position.dtype)[None, None]
        self.store.add(draw, draw.new_full((1, 1, 1), level / problem.temperature))
        self.buffers.keep(schedule.drawn, self._share)
        process.prior.scales.keep()
        schedule.drawn, schedule.last_draw = schedule.drawn + 1, schedule.step

    def _by_name(self, in_order: Tensor) -> dict[str, Tensor]:
        named, leading = self._started.weights.named, in_order.shape[:-1]
        parts = zip(
            named.items(), in_order.split([p.numel() for p in named.values()], -1), strict=True
        )
        return {name: part.view((*leading, *p.shape)) for (name, p), part in parts}

    def cool(self, temperature: float) -> None:
        self._started.cool(temperature, self.schedule)

    @on_the_host()
    def findings(self) -> Findings:
        """Once there is a draw."""
        schedule, process = self.schedule, self._started
        weights = process.weights
        dtype = self.dtype or weights.position.whole.dtype
        none = torch.empty(1, 0, weights.layout.size, dtype=dtype, device="cpu")
        draws, levels = self.store.first(schedule.drawn, none, none[..., :1])
        values, shapes = self._by_name(draws), weights.layout.shapes
        places = report.checked_places(shapes)
        few = self.store.few(draws, torch.cat(places))[None].split(list(map(len, places)), 2)
        unexplored, evidence = report.exploration(dict(zip(values, few, strict=True)))
        stats = report.collect_stats(
            process, schedule, levels, self.seconds, unexplored, self.engine.compiled
        )
        self._tell_of_returns(process)
        values |= process.prior.scales.by_draw(dtype)
        buffers = self.buffers.by_draw()
        descent = {
            name: value.to({**values, **buffers}[name].dtype)[None, None]
            for name, value in self._descended.items()
            if name in values or name in buffers
        }
        return Findings(
            Posterior(values, stats, self.module, weights.named, buffers, descent),
            report.find_biases(stats)
            + report.find_moving_scales(stats) * (not report.is_deep(shapes)),
            report.find_collapse(process.losses),
            report.find_wide_prior(process, self._lookups),
            report.find_unconverged(evidence * report.is_small(shapes)),
        )

    def state(self) -> dict[str, Any]:
        """In tensors and plain values."""
        store = self.store.state()
        return {
            "problem": dataclasses.asdict(self.problem),
            "schedule": dataclasses.asdict(self.schedule),
            "process": self.process.state() if self.process else self.stored,
            "trained": dict(self._trained),
            "store": store | {"blocks": {name: list(v) for name, v in store["blocks"].items()}},
            "settling": dict(self.buffers.before),
            "buffers": {name: list(values) for name, values in self.buffers.kept.items()},
            "seconds": dict(self.seconds),
            "faults told": self._faults_told,
            "descended": dict(self._descended),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """It must then be started again."""
        blocks = {n: [b.cpu() for b in v] for n, v in state["store"]["blocks"].items()}
        self.store = Store(state["store"] | {"blocks": blocks}, self.folder)
        self._problem, self.schedule = Problem(**state["problem"]), Schedule(**state["schedule"])
        self.buffers.before = dict(state["settling"])
        self.buffers.kept = {n: [b.cpu() for b in v] for n, v in state["buffers"].items()}
        self.seconds, self._faults_told = dict(state["seconds"]), state["faults told"]
        self._trained = {name: value.cpu() for name, value in state["trained"].items()}
        self._descended = {name: value.cpu() for name, value in state["descended"].items()}
        self.process, self.stored, self._clock = None, state["process"], None


def wrapped(state: dict[str, Any]) -> dict[str, Any]:
    """With its format's version."""
    return _storage.wrap(_KIND, state)


def content_of(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A chain's state in today's format, from under "sampler" or an optimiser's `state_dict`."""
    held = (own["sampler"][0] for own in stored.get("state", {}).values() if "sampler" in own)
    return _storage.unwrap(_KIND, next(held, stored.get("sampler")), "The state")
