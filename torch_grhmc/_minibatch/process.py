"""One chain's state on the device, and its step."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import stretch
from .blocks import Block, blocks_by_layer, one_block
from .chain import LEG, Chain, Registers
from .descent import Descent, input_gains
from .guard import PERIOD, Guard
from .kronecker import Kronecker
from .metric import Diagonal, Metric, News, Seen
from .prior import Prior
from .schedule import Schedule
from .weights import Group, Weights

_SCALE_PERIOD = 32  # steps between draws of the prior's scales, each of which costs about two
# A stretch may go twice as fast as the weights relax, which at each step they do by the step size
# over the friction. Any faster, and it would fit the rows by the scale alone.
_STRETCH_SPEED = 2.0
_STRETCH_ALONE = (
    0.5  # of the tuning, while the chain spreads the weights that the descent left idle
)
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
    return Kronecker(prior, _layers_of(weights), batches, share)


def _layers_of(weights: Weights) -> list[Block]:
    return blocks_by_layer(list(weights.named), [p.shape for p in weights.parameters])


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
        self._layers = _layers_of(weights)
        self._is_deep = sum(layer.turns for layer in self._layers) > 1
        self._stretcher = stretch.Stretcher(prior, position) if prior.scales.layout.places else None
        self._scales_changed = False
        self._generator = torch.Generator(position.device if position.is_cuda else "cpu")
        self._seed_generator(0)
        self._moves = 0

    def _seed_generator(self, moves: int) -> None:
        """Not by the seed itself: the noise would then repeat the very numbers that a user's data
        or first weights were drawn from, after `torch.manual_seed` of the same seed."""
        mixed = np.random.SeedSequence([self._problem.seed % 2**63, moves]).generate_state(1)
        self._generator.manual_seed(int(mixed[0]))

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
        if self._descent and self._moves % PERIOD == 1:
            self._descent.gains = input_gains(self._layers, gradient)
        gains = self._descent.gains if self._descent else None
        news = metric.observe(
            Seen(gradient, position, self._problem.temperature, self._moves, gains),
            self.registers.squares,
            schedule,
        )
        self._follow(news, changed, schedule)
        offsets, brake = self.prior.offsets(position), self.guard.brake
        if self._descent:
            gradient += self._descent.prior_gradient(self.prior, offsets, rows, metric, schedule)
            gradient.mul_(self.prior.free).div_(rows)
            self._descent.step(position, gradient, metric, schedule, brake, self._is_deep)
        else:
            if self._stretcher:
                self._stretcher.observe(offsets, gradient)
            gradient.addcmul_(self.prior.precision, offsets)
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
                self._descent.damp(self._metric, self._problem.rows)
        elif self._descent or news.rescale:
            self._descent = None
            self._chain.forget_gradient()
            self._chain.rescale(limit_growth=news.turn is None)
            self._chain.tune_step(schedule.tuning_progress)
            self._chain.prepare(self.guard.brake)
        elif prior_changed:
            self._chain.rescale(limit_growth=False)
            if schedule.phase == "tuning":
                self._chain.tune_step(schedule.tuning_progress)
            self._chain.prepare(self.guard.brake)

    def move_scales_if_due(self, groups: Sequence[Group], schedule: Schedule) -> None:
        prior, stretcher, temperature = self.prior, self._stretcher, self._problem.temperature
        if not stretcher or schedule.phase == "descent":
            return
        is_tuning = schedule.phase == "tuning"
        period = stretch.PERIOD if is_tuning else _SCALE_PERIOD
        if not prior.scales.has_begun:
            prior.scales.begin(*prior.offsets_and_counts(), temperature)
        elif schedule.step % period:
            return
        else:
            random = np.random.default_rng([self._problem.seed % 2**63, schedule.step])
            relaxation = period * float(self.registers.step_size / self.registers.friction)
            stretcher.stretch(temperature, _STRETCH_SPEED * relaxation, is_tuning, random)
            self.weights.write()
            if is_tuning and stretcher.is_under_way:
                schedule.tune_for(_SCALE_PERIOD)
            if schedule.step % _SCALE_PERIOD == 0 and schedule.tuning_progress > _STRETCH_ALONE:
                prior.scales.update(*prior.offsets_and_counts(), temperature, random)
        prior.refresh(groups, force=True)
        self._scales_changed = True

    def unbalanced_scales(self) -> list[str]:
        if not self._stretcher:
            return []
        return self._stretcher.unbalanced(self._metric.by_weight(self._chain.determined()))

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
    def is_descending(self) -> bool:
        """Whether the last step was one of the descent."""
        return self._descent is not None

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
            "stretcher": self._stretcher and self._stretcher.state(),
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
        if self._stretcher and state["stretcher"]:
            self._stretcher.restore(state["stretcher"])
        self._metric.restore(state["metric"])
        self._scales_changed = state["scales changed"]
        if state["generator"].shape == self._generator.get_state().shape:
            self._generator.set_state(state["generator"].cpu())
        else:  # it comes from another kind of device
            self._seed_generator(self._moves)
        self._chain.prepare(self.guard.brake)
        self.weights.write()

    def restore_scales(self, groups: Sequence[Group], state: Mapping[str, Any]) -> None:
        self.prior.scales.restore(state)
        self.prior.refresh(groups, force=True)
