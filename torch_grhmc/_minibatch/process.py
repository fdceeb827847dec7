"""One chain's state on the device, and its step."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .chain import LEG, Chain, Registers
from .descent import Descent
from .guard import PERIOD, Guard
from .prior import Prior
from .schedule import Schedule
from .weights import Group, Weights

# A network's mode under its whole prior fits far worse than its draws do, since the prior silences
# units that a chain keeps in use. So the descent feels only this share of it.
_PRIOR_IN_DESCENT = 0.1


@dataclasses.dataclass(frozen=True)
class Problem:
    rows: int
    batch_size: float
    temperature: float
    seed: int


class Process:
    def __init__(self, groups: Sequence[Group], problem: Problem) -> None:
        self._problem = problem
        self.weights = Weights(groups)
        position = self.weights.position
        self.prior = Prior(self.weights)
        self.prior.refresh(groups)
        self.registers, self.guard = Registers.like(position), Guard.at(position)
        self._descent: Descent | None = Descent.at(position)
        batches = max(problem.rows / problem.batch_size, 1.0)
        self._chain = Chain(self.registers, self.prior, batches, problem.rows, problem.temperature)
        self._generator = torch.Generator(position.device if position.is_cuda else "cpu")
        self._generator.manual_seed(problem.seed % 2**63)
        self._moves = 0

    def step(self, groups: Sequence[Group], schedule: Schedule, factor: Tensor | float) -> None:
        """`factor` turns the parameters' gradients into those of the mean loss."""
        weights, chain, rows = self.weights, self._chain, self._problem.rows
        weights.read()
        position, gradient = weights.position, weights.gradient.mul_(factor * rows)
        if isinstance(factor, Tensor):  # it is zero where GradScaler saw an overflow
            gradient.masked_fill_(factor == 0, 0.0)
        self.guard.screen(gradient, self._moves)
        self._moves += 1
        if schedule.phase != "sampling":
            chain.observe(gradient, self._moves, schedule.tuning_end - schedule.descent_end)
        self._follow(groups, schedule)
        share = _PRIOR_IN_DESCENT if self._descent else 1.0
        gradient.addcmul_(self.prior.precision, self.prior.offsets(position), value=share)
        if self._descent:
            gradient.mul_(self.prior.free).div_(rows)
            steps = schedule.descent_end
            self._descent.step(position, gradient, schedule.step, steps, self.guard.brake)
        else:
            chain.step(position, gradient, self._moves, self._noise)
        if self._moves % PERIOD == 0:
            self._regulate(schedule)
        weights.write()

    def _follow(self, groups: Sequence[Group], schedule: Schedule) -> None:
        """Bring the scales up to date with the prior, and while tuning with the gradients."""
        changed = self.prior.refresh(groups)
        if schedule.phase == "descent":
            return
        if self._descent or (schedule.phase == "tuning" and self._moves % LEG == 0):
            self._descent = None
            self._chain.rescale(limit_growth=True)
            self._chain.tune_step(schedule.tuning_progress)
            self._chain.prepare(self.guard.brake)
        elif changed:
            self._chain.rescale(limit_growth=False)
            self._chain.prepare(self.guard.brake)

    def _noise(self, into: Tensor) -> Tensor:
        if into.device.type == self._generator.device.type:
            return into.normal_(generator=self._generator)
        on_host = torch.empty_like(into, device="cpu").normal_(generator=self._generator)
        return into.copy_(on_host)

    def _regulate(self, schedule: Schedule) -> None:
        if schedule.phase == "sampling" and self._problem.batch_size < self._problem.rows:
            self.guard.count_clipped()
        self.look(legs=PERIOD // LEG, measure=schedule.phase == "sampling")

    def look(self, legs: int = 0, measure: bool = False) -> None:
        """Go back if the chain has blown up. `legs` have passed since the thermostat last acted."""
        r = self.registers
        good = self.guard.look(self.weights.position, r.kinetic)
        if self._descent:
            self._descent.mean.mul_(good)
            return
        r.momentum.mul_(good)
        r.kinetic = torch.where(good, r.kinetic, 1.0)
        self._chain.hold_temperature(legs, measure)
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
        if state["generator"].shape == self._generator.get_state().shape:
            self._generator.set_state(state["generator"].cpu())
        else:  # it comes from another kind of device
            self._generator.manual_seed((self._problem.seed + self._moves) % 2**63)
        self._chain.prepare(self.guard.brake)
        self.weights.write()
