"""One chain's state on the device, and its step."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .blocks import blocks_by_layer, one_block
from .chain import LEG, Chain, Registers
from .descent import Descent
from .guard import PERIOD, Guard
from .kronecker import Kronecker
from .metric import Diagonal, Metric, News, Seen
from .prior import Prior
from .schedule import Schedule
from .weights import Group, Weights

_SCALE_PERIOD = 32  # steps between draws of the prior's scales, each of which costs about two
_MOST_DENSE = 128  # weights, whose every correlation a window's gradients can show
METRICS = ("auto", "kronecker", "diagonal")


@dataclasses.dataclass(frozen=True)
class Problem:
    rows: int
    batch_size: float
    temperature: float
    seed: int
    metric: str = "diagonal"


def metric_for(asked: str, size: int) -> str:
    if asked != "auto":
        return asked
    return "dense" if size <= _MOST_DENSE else "kronecker"


def _new_metric(
    name: str, weights: Weights, prior: Prior, batches: float, share: Callable[..., Any]
) -> Metric:
    if name == "diagonal":
        return Diagonal(prior)
    if name == "dense":
        return Kronecker(prior, one_block(len(weights.position)), batches, share)
    shapes = [parameter.shape for parameter in weights.parameters]
    return Kronecker(prior, blocks_by_layer(list(weights.named), shapes), batches, share)


class Process:
    def __init__(
        self, weights: Weights, prior: Prior, problem: Problem, share: Callable[[Tensor], Any]
    ) -> None:
        self.weights, self.prior, self._problem = weights, prior, problem
        position, batches = weights.position, max(problem.rows / problem.batch_size, 1.0)
        self.metric_name = metric_for(problem.metric, len(position))
        self._metric = metric = _new_metric(self.metric_name, weights, prior, batches, share)
        self.registers, self.guard = Registers.like(position), Guard.at(position)
        self._descent: Descent | None = Descent.at(position)
        self._chain = Chain(self.registers, metric, batches, problem.rows, problem.temperature)
        self._scales_changed = False
        self._generator = torch.Generator(position.device if position.is_cuda else "cpu")
        self._generator.manual_seed(problem.seed % 2**63)
        self._moves = 0

    def read_gradient(self, scale: Tensor | None, overflowed: Tensor | None) -> Tensor:
        """Into `weights.gradient`, scaled to all rows. Returns its squared norm.

        The arguments are a GradScaler's.
        """
        self.weights.read()
        gradient, rows = self.weights.gradient, self._problem.rows
        gradient.mul_(rows if scale is None else (1 / scale.reshape(())) * rows)
        if overflowed is not None:
            self.guard.excuse(gradient, overflowed.reshape(()) != 0, self._moves)
        return self.guard.screen(gradient, self._moves)

    def step(self, groups: Sequence[Group], schedule: Schedule) -> None:
        weights, metric, rows = self.weights, self._metric, self._problem.rows
        position, gradient = weights.position, weights.gradient
        self._moves += 1
        changed = self.prior.refresh(groups) or self._scales_changed
        news = metric.observe(
            Seen(gradient, position, self._problem.temperature, self._moves),
            self.registers.squares,
            schedule,
        )
        self._follow(news, changed, schedule)
        share = metric.pace.prior_share if self._descent else 1.0
        gradient.addcmul_(self.prior.precision, self.prior.offsets(position), value=share)
        if self._descent:
            gradient.mul_(self.prior.free).div_(rows)
            self._descent.step(position, gradient, metric, schedule, self.guard.brake)
        else:
            with metric.moving(position) as coordinates:
                self._chain.step(coordinates, metric.into(gradient), self._moves, self._noise)
        if self._moves % PERIOD == 0:
            self.look(schedule.phase, legs=PERIOD // LEG)
        weights.write()

    def _follow(self, news: News, prior_changed: bool, schedule: Schedule) -> None:
        """Bring the descent or the chain up to date with the metric and the prior."""
        self._scales_changed = False
        if self._descent and schedule.phase == "descent":
            if news.turn and news.squares is not None:
                squares = news.squares / self._problem.rows**2
                self._descent.follow(news.turn, squares, schedule.step - schedule.start)
        elif self._descent or news.rescale:
            self._descent = None
            self._chain.forget_gradient()
            self._chain.rescale(limit_growth=news.turn is None)
            self._chain.tune_step(schedule.tuning_progress)
            self._chain.prepare(self.guard.brake)
        elif prior_changed:
            self._chain.rescale(limit_growth=False)
            self._chain.prepare(self.guard.brake)

    def draw_scales_if_due(self, groups: Sequence[Group], schedule: Schedule) -> None:
        scales, problem = self.prior.scales, self._problem
        due = schedule.step % _SCALE_PERIOD == 0 or not scales.limits
        if scales.layout.places and due and schedule.phase != "descent":
            # The descent leaves idle weights near zero. Until the chain has spread them, they would
            # pull their scale down with them.
            pace, seed = self._metric.pace, [problem.seed % 2**63, schedule.step]
            waits = pace.scales_wait and schedule.phase == "tuning"
            self.prior.draw_scales(
                groups, problem.temperature, seed, pace.widening, pace.most_growth, waits
            )
            self._scales_changed = True

    def cool(self, groups: Sequence[Group], problem: Problem) -> None:
        """To that problem's temperature."""
        self.prior.scales.cool(problem.temperature / self._problem.temperature)
        self.prior.refresh(groups, force=True)
        self._problem, self._scales_changed = problem, True
        self._chain.cool(problem.temperature)

    def _noise(self, into: Tensor) -> Tensor:
        if into.device.type == self._generator.device.type:
            return into.normal_(generator=self._generator)
        on_host = torch.empty_like(into, device="cpu").normal_(generator=self._generator)
        return into.copy_(on_host)

    def look(self, phase: str, legs: int = 0) -> None:
        """Go back if the chain has blown up. `legs` have passed since the thermostat last acted."""
        r = self.registers
        position = self.weights.position
        if self._metric.pace.is_governed and not self._descent:
            self.guard.go_back(position, self._chain.stop_if_jolted())
        good = self.guard.look(position, r.kinetic, phase == "tuning")
        if self._descent:
            self._descent.mean.mul_(good)
            return
        r.momentum.mul_(good)
        r.kinetic = torch.where(good, r.kinetic, 1.0)
        self._chain.hold_temperature(legs, measure=phase == "sampling" and legs > 0)
        self._chain.prepare(self.guard.brake)

    @property
    def has_looked(self) -> bool:
        return self._moves % PERIOD == 0

    def state(self) -> dict[str, Any]:
        def copies(part: Any) -> dict[str, Tensor]:
            return {name: value.clone() for name, value in vars(part).items()}

        return {
            "position": self.weights.position.clone(),
            "registers": copies(self.registers),
            "guard": copies(self.guard),
            "descent": self._descent and copies(self._descent),
            "moves": self._moves,
            "metric": self._metric.state(),
            "scales": self.prior.scales.state(),
            "scales changed": self._scales_changed,
            "generator": self._generator.get_state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        position = self.weights.position

        def copies(name: str) -> dict[str, Tensor]:
            return {key: value.to(position, copy=True) for key, value in state[name].items()}

        position.copy_(state["position"])
        vars(self.registers).update(copies("registers"))
        self.guard, self._moves = Guard(**copies("guard")), state["moves"]
        self._descent = Descent(**copies("descent")) if state["descent"] else None
        self._metric.restore(state["metric"])
        self._scales_changed = state["scales changed"]
        if state["generator"].shape == self._generator.get_state().shape:
            self._generator.set_state(state["generator"].cpu())
        else:  # it comes from another kind of device
            self._generator.manual_seed((self._problem.seed + self._moves) % 2**63)
        self._chain.prepare(self.guard.brake)
        self.weights.write()

    def restore_scales(self, groups: Sequence[Group], state: Mapping[str, Any]) -> None:
        self.prior.scales.restore(state)
        self.prior.refresh(groups, force=True)
