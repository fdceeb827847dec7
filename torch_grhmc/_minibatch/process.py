"""One chain's tensors on the device: the routines of its steps, and the tuning between them.

A *routine* changes tensors in place, and reads nothing on the host. So a run of steps is a list of
calls, which torch can make one by one, or compiled code all at once. Whatever needs the host, such
as a new basis or new scales for the prior, happens between two runs.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._codegen.routines import Routine
from .._engine.routines import Call
from . import kernel, tuning
from .basis import multiply
from .descent import Descent, Number
from .guard import PERIOD, Guard
from .losses import Losses
from .metric import Metric, Window
from .prior import Prior
from .schedule import Schedule
from .stretch import Stretcher
from .tuning import Problem
from .weights import Group, Weights

# The prior's scales move so many times in the planned tuning, and in a whole run, as long as the
# steps from one move to the next stay within these bounds. Each costs several compiled steps.
_SCALE_MOVES = {"tuning": 16, "run": 64}
_SCALE_PERIODS = {"tuning": (8, 32), "run": (32, 128)}
# A stretch may go twice as fast as the weights relax, which at each step they do by the step size
# over the friction. Any faster, and it would fit the rows by the scale alone.
_STRETCH_SPEED = 2.0
_STRETCH_ALONE = 0.5  # of the tuning, while the weights that the descent left idle spread out
_TALLIES = ("undone", "limited", "checks", "kinetic", "removed")


class Process:
    def __init__(
        self, weights: Weights, prior: Prior, problem: Problem, share: Callable[[Tensor], Any]
    ) -> None:
        self.weights, self.prior, self.problem = weights, prior, problem
        position = weights.position.whole
        self._pace = tuning.DIAGONAL if weights.layout.metric == "diagonal" else tuning.ROTATED
        self.metric = Metric(weights, problem.batches, share)
        self.guard, self.losses = Guard.at(position), Losses(position)

        def numbers(*values: float) -> list[Tensor]:
            return [position.new_full((), value) for value in values]

        vectors = [weights.zeros() for _ in range(3)]  # the descent's, and then the kernel's
        self._descent: Descent | None = Descent(weights, prior, problem.rows, self._pace, vectors)
        self._stride = vectors[1]
        self._state = kernel.State(*(flat.whole for flat in vectors), *numbers(0, 0, 0, 1, 0, 0))
        self._settings = kernel.Settings(self.metric.curvature.whole, *numbers(0, 1, 0))
        self._step_size, self.friction = numbers(1, 1)
        self._tallies = position.new_zeros(len(_TALLIES))  # over the checks among the draws
        self._stretcher = Stretcher(prior, weights) if prior.scales.layout.places else None
        self._felt: Tensor | None = None
        self._find_unfelt()
        self._generator = torch.Generator(position.device if position.is_cuda else "cpu")
        self._seed_generator(0)
        self.moves = 0

    def _seed_generator(self, moves: int) -> None:
        """Not by the seed itself: the noise would then repeat the very numbers that a user's data
        or first weights were drawn from, after `torch.manual_seed` of the same seed."""
        mixed = np.random.SeedSequence([self.problem.seed % 2**63, moves]).generate_state(1)
        self._generator.manual_seed(int(mixed[0]))

    def _find_unfelt(self) -> None:
        """A weight with neither a prior nor a gradient has no posterior, so it stays as it is."""
        if self.prior.is_partly_in_loss:
            felt = self.weights.zeros()
            felt.whole.fill_(1.0)
            multiply(felt, self.weights.layout.by_cell(self.prior.precision.whole.sign()))
            self._felt = felt.whole if self._felt is None else self._felt.maximum(felt.whole)
        else:
            self._felt = None

    # The routines.

    def routines(self) -> dict[str, Routine]:
        gradient, guard = self.weights.gradient.whole, self.guard
        step = functools.partial(kernel.step, self._state, gradient, self._settings)
        found = {
            "screen": Routine(lambda: guard.screen(gradient, self.problem.rows)),
            "keep": Routine(lambda: guard.keep(self.weights.position.whole)),
            "measure": Routine(self._measure, numbers=1),
            "pull": Routine(self._pull, numbers=1),
            "step": Routine(step),
            "step and refresh": Routine(step, example=gradient),
            "move": Routine(self._move),
            "check": Routine(self._check, numbers=3),
            "write": Routine(self.weights.write),
        }
        for part in Losses.PARTS:
            found[f"loss of {part}"] = Routine(functools.partial(self.losses.add, part))
        if self._descent:
            descend = functools.partial(self._descent.step, self.metric.basis, guard.brake)
            found["descend"] = Routine(descend, numbers=3)
            found["measure inputs"] = Routine(self._descent.measure_inputs)
        return found

    def _measure(self, has_last: Number) -> None:
        self.metric.measure(has_last)
        if self._felt is not None:
            torch.maximum(self._felt, self.weights.gradient.whole.sign().abs_(), out=self._felt)

    def _pull(self, temperature: Number) -> None:
        """From the likelihood's gradient to the tempered density's, in the metric's coordinates."""
        weights, basis = self.weights, self.metric.basis
        if self._stretcher:
            self._stretcher.observe()
        self.prior.add_gradient(self.prior.precision)
        multiply(weights.gradient, weights.layout.by_cell(basis.unit.whole / temperature))
        basis.rotate(weights.gradient)

    def _move(self) -> None:
        weights, basis = self.weights, self.metric.basis
        basis.rotate(weights.gradient, back=True)
        self.prior.hold_still()
        if self._felt is not None:
            weights.gradient.whole.mul_(self._felt)
        parts = weights.position.stacks, weights.gradient.stacks, basis.unit.stacks
        for position, move, unit in zip(*parts, strict=True):
            position.addcmul_(move, unit)

    def _check(self, is_chain: Number, is_counted: Number, is_periodic: Number) -> None:
        """Go back if the chain has blown up, and let the thermostat act. Each flag is 0 or 1."""
        state, settings = self._state, self._settings
        factor = self.guard.check(self.weights.position.whole, state.strain)
        is_good = (self.guard.returns_in_a_row == 0).to(factor.dtype)
        state.momentum.nan_to_num_(0.0, 0.0, 0.0).mul_(is_good)  # or the descent's mean gradient
        state.stride.nan_to_num_(0.0).mul_(1 + is_chain * (factor - 1))
        settings.damping.mul_(factor)
        state.has_last.mul_(is_good)
        state.kinetic.copy_(torch.where(is_good > 0, state.kinetic, 1.0))
        tuning.hold_temperature(state, settings, self._pace, PERIOD * is_periodic)
        counts = [1 - is_good, state.limited]
        counts += [is_periodic * v for v in (torch.ones_like(factor), state.kinetic, state.removed)]
        self._tallies.add_(is_counted * torch.stack(counts).nan_to_num())
        state.strain.zero_()
        state.limited.zero_()

    # A run of steps.

    def steps_to_event(self, schedule: Schedule) -> int:
        """The most steps that one run may have."""
        steps = 1 if not self.moves else max(self.metric.window.steps_left(schedule), 1)
        if self._stretcher and not self._descent:
            period = _scale_period(schedule)
            steps = min(steps, period - schedule.step % period)
        return min(steps, schedule.steps_to_event)

    def calls(self, gradients: Sequence[Iterable[Call]], schedule: Schedule) -> Iterator[Call]:
        """A step for each of `gradients`, whose own calls give `weights` that of a batch's mean
        loss."""
        window, gap, count = self.metric.window, self.metric.gap, len(gradients)
        descents = self._descent.arguments(schedule, count) if self._descent else [None] * count
        parts = Losses.parts(schedule, count)
        each = zip(gradients, descents, parts, strict=True)
        for step, (gradient, descent, part) in enumerate(each, schedule.step):
            yield from gradient
            yield "screen", ()
            if part:
                yield f"loss of {part}", ()
            if self.moves % PERIOD == 0:
                yield "keep", ()
            if window.steps % gap == 0:
                yield "measure", (float(window.measurements >= 0),)
                yield from [("measure inputs", ())] if descent else []
                window.measurements += 1
            window.steps += 1
            self.moves += 1
            if descent:
                yield "descend", descent
            else:
                yield "pull", (self.problem.temperature,)
                is_refreshed = self.moves % kernel.STEPS_PER_REFRESH == 0
                yield ("step and refresh", (self._noise(),)) if is_refreshed else ("step", ())
            yield "move", ()
            if self.moves % PERIOD == 0:
                yield self.check_call(dataclasses.replace(schedule, step=step), is_periodic=True)
        if self._descent:
            self._descent.steps += count
        elif self._stretcher:
            self._stretcher.memory.count += count

    def check_call(self, schedule: Schedule, is_periodic: bool) -> Call:
        """Early in the tuning a chain is hot because it is still falling. A thermostat that acted
        on that would leave the first draws too cold."""
        has_fallen = schedule.tuning_progress >= tuning.RAMP_END
        flags = not self._descent, schedule.phase == "sampling", is_periodic and has_fallen
        return "check", tuple(map(float, flags))

    def _noise(self) -> Tensor:
        like = self.weights.position.whole
        noise = torch.empty_like(like, device=self._generator.device)
        return noise.normal_(generator=self._generator).to(like.device)

    # Between two runs.

    def follow_groups(self, groups: Sequence[Group], schedule: Schedule) -> None:
        thawed = self.prior.thawed
        if self.prior.refresh(groups):
            self._find_unfelt()
            if thawed != self.prior.thawed:
                self.metric.forget()
            self._tune(schedule, anew=schedule.phase == "tuning")

    def follow_metric(self, schedule: Schedule) -> None:
        metric, descent = self.metric, self._descent
        if descent and self.moves == 1:
            metric.set_unit(descent.unit(schedule))
        if metric.window.steps_left(schedule) > 0:
            return
        squares = metric.end_window(self.problem, [descent.mean, descent.total] if descent else [])
        if descent:
            descent.follow(squares)
        else:
            self.guard.ease()
            self._state.has_last.zero_()
            self._tune(schedule, anew=True)
        metric.begin_window(schedule, descent.unit(schedule) if descent else self.prior.unit())

    def end_descent(self, schedule: Schedule) -> None:
        self._descent = None
        self._state.momentum.zero_()
        self._state.last_gradient.zero_()
        self._begin_scales()
        self._tune(schedule, anew=True)

    def skip_descent(self, scales: Mapping[str, Tensor], schedule: Schedule) -> None:
        """For weights that are a draw already, with that draw's sampled `scales`."""
        if self._stretcher:
            values = self.prior.scales.state()["values"] | dict(scales)
            self.prior.scales.restore({"values": values, "has begun": True, "draws": []})
            self.prior.follow_scales()
        self.metric.forget()
        self.metric.set_unit(self.prior.unit())
        self.end_descent(schedule)

    def _begin_scales(self) -> None:
        if self._stretcher and not self.prior.scales.has_begun:
            self.prior.scales.begin(self.prior.squares() / self.problem.temperature)
            self.prior.follow_scales()

    def _tune(self, schedule: Schedule, anew: bool) -> None:
        """Set the kernel's strides from the metric, and if `anew` its step size and friction."""
        if self._descent:
            return
        problem, settings = self.problem, self._settings
        scales = self.metric.scales(self.prior.stand_in(), out=self._stride)
        if anew:
            each = torch.mul(settings.curvature, scales, out=self.weights.gradient.whole)
            trace = each.mul_(scales).sum().clamp(min=1e-12)
            step_size, friction = tuning.step_and_friction(
                trace, len(scales), problem, self._pace, schedule.tuning_progress
            )
            self._step_size.copy_(step_size)
            self.friction.copy_(friction)
        step_size = self._step_size * self.guard.brake
        scales.mul_(step_size * math.sqrt(problem.temperature))
        settings.damping.copy_(step_size * self.friction)
        settings.batch_noise.fill_((problem.batches - 1) / problem.temperature**2)

    def move_scales_if_due(self, schedule: Schedule) -> None:
        prior, stretcher, temperature = self.prior, self._stretcher, self.problem.temperature
        if not stretcher or self._descent or not stretcher.memory.count:
            return
        period, is_tuning = _scale_period(schedule), schedule.phase == "tuning"
        if schedule.step % period:
            return
        random = np.random.default_rng([self.problem.seed % 2**63, schedule.step])
        relaxation = period * float(self._step_size / self.friction)
        stretcher.stretch(temperature, _STRETCH_SPEED * relaxation, is_tuning, random)
        slowest = _SCALE_PERIODS["tuning"][1]
        if is_tuning and self._waits_for_scales and stretcher.is_under_way:
            schedule.tune_for(slowest)
        if schedule.step % slowest < period and schedule.tuning_progress > _STRETCH_ALONE:
            prior.scales.update(prior.squares() / temperature, random)
        prior.follow_scales()
        self._tune(schedule, anew=is_tuning)

    @property
    def _waits_for_scales(self) -> bool:
        """A deep network with many rows has scales that drift all through a run. It predicts better
        from draws along all of that way than from those near its end."""
        layout = self.weights.layout
        return layout.matrices <= 1 or tuning.excess_of_weights(layout.size, self.problem.rows) == 1

    def cool(self, temperature: float, schedule: Schedule) -> None:
        self.prior.scales.cool(temperature / self.problem.temperature)
        self.prior.follow_scales()
        self.problem = dataclasses.replace(self.problem, temperature=temperature)
        self._tune(schedule, anew=True)  # the heat that is allowed follows the temperature

    # What it reports and stores.

    @property
    def step_size(self) -> float:
        return float(self._step_size * self.guard.brake)

    def tallies(self) -> dict[str, float]:
        return dict(zip(_TALLIES, self._tallies.tolist(), strict=True))

    def unbalanced_scales(self) -> list[str]:
        if not self._stretcher:
            return []
        weights = self.weights
        scales = self.metric.scales(self.prior.stand_in(), out=weights.gradient)
        scales.square_().mul_(self._settings.curvature)
        for stack, determined in zip(weights.layout.stacks, weights.gradient.stacks, strict=True):
            if stack.rotates:
                determined.copy_(determined.mean((1, 2), keepdim=True))
        return self._stretcher.unbalanced(self.prior.sums())

    def _tuned(self) -> dict[str, Tensor]:
        """The tensors that a checkpoint needs besides the position."""
        own = {"step size": self._step_size, "friction": self.friction, "tallies": self._tallies}
        own |= {"felt": self._felt} if self._felt is not None else {}
        own |= {"products": self._stretcher.products} if self._stretcher else {}
        parts = {
            "kernel": vars(self._state),
            "settings": {n: v for n, v in vars(self._settings).items() if n != "curvature"},
            "metric": self.metric.tensors(),
            "guard": vars(self.guard),
            "losses": self.losses.totals,
            "descent": self._descent.tensors() if self._descent else {},
        }
        return own | {f"{part}: {n}": v for part, each in parts.items() for n, v in each.items()}

    def tensors(self) -> dict[str, Tensor]:
        """All that the routines read or write."""
        weights, prior = self.weights, self.prior
        own = {"position": weights.position.whole, "gradient": weights.gradient.whole}
        own |= {"precision": prior.precision.whole, "loss": self.losses.last}
        own |= {} if prior.mean is None else {"mean": prior.mean}
        parameters = {f"parameter: {name}": p for name, p in weights.named.items()}
        return own | parameters | self._tuned()

    def state(self) -> dict[str, Any]:
        return {
            "position": self.weights.in_order().clone(),
            "tensors": {name: value.clone() for name, value in self._tuned().items()},
            "cells": self.weights.layout.cells,
            "moves": self.moves,
            "descent": self._descent.steps if self._descent else None,
            "window": vars(self.metric.window).copy(),
            "scales": self.prior.scales.state(),
            "stretcher": self._stretcher and self._stretcher.state(),
            "generator": self._generator.get_state(),
        }

    def restore(self, state: Mapping[str, Any], schedule: Schedule) -> None:
        """From a state of other cells, as an older file has, the metric is measured again."""
        self.weights.set_from(state["position"])
        self.weights.write()
        self.moves, is_whole = state["moves"], state["cells"] == self.weights.layout.cells
        self.guard.position.copy_(self.weights.position.whole)
        if schedule.phase != "descent":
            self._descent = None
            self._begin_scales()
        elif self._descent:
            stored = state["tensors"].get("descent: origin") if is_whole else None
            self._descent.resume(state["descent"] if is_whole else 0, stored)
        for name, own in self._tuned().items():
            if name in state["tensors"] and (is_whole or not own.ndim or own is self._tallies):
                own.copy_(state["tensors"][name])
        if self._stretcher and state["stretcher"]:
            self._stretcher.restore(state["stretcher"])
        if state["generator"].shape == self._generator.get_state().shape:
            self._generator.set_state(state["generator"].cpu())
        else:  # it comes from another kind of device
            self._seed_generator(self.moves)
        if is_whole:
            self.metric.window = Window(**state["window"])
        else:
            self.metric.forget()
            if not self._descent:
                self.metric.set_unit(self.prior.unit())
                self._tune(schedule, anew=True)


def _scale_period(schedule: Schedule) -> int:
    kind = "tuning" if schedule.phase == "tuning" else "run"
    least, most = _SCALE_PERIODS[kind]
    steps = schedule.total if kind == "run" else max(schedule.planned_tuning, schedule.delay)
    return min(max(steps // _SCALE_MOVES[kind], least), most)
