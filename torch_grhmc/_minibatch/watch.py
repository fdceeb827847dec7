"""Notices what a loop does that would give the wrong posterior. Each fault is told of once.

Its records stay on the device, and the host reads them only a few times in a run.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import unserializable_hook

from .._errors import TargetError, warn
from .._graph.internals import norm_of_each
from .anatomy import dropout_rates, tracks_statistics
from .schedule import Schedule
from .weights import Weights

_PERIOD = 16  # steps between checks of the model
_RECORDS = 64  # gradients in a row that are measured, each time that the chain has doubled
_LEAST_RECORDS = 16
_TIED_SHARE = 0.15  # of those at the largest value; by chance it is one or two
_ROUNDINGS = 2.5  # by which a clipped size may miss its limit
_LEAST_ROUNDING = 2e-5  # since `clip_grad_norm_` adds a little to the norm that it divides by
_PROBES = 64  # elements of the gradient, which show whether it changes at all
_STEADY = 0.1  # their sd over their size, under which equal sizes mean nothing
_EPOCHS_TO_JUDGE = 3  # of the short batch; the first is left out, as its gradients fall so fast
_SHORT_NOISE = 4.0  # times a whole batch's. From here, the short one is examined
_SHORT_SHARE = 0.25  # of all the other batches' noise, past which it harms the tuning


class Clipping:
    """However a gradient is clipped, some measure of its size then keeps hitting one value, which
    a measure of an unclipped one never does. These are its norm, each tensor's, and its largest
    element."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        rounding = max(torch.finfo(parameter.dtype).eps for parameter in parameters)
        self._tolerance = max(_ROUNDINGS * rounding, _LEAST_ROUNDING)
        self._sizes: list[Tensor] = []
        self._probes: list[Tensor] = []
        self.found = False

    @property
    def is_full(self) -> bool:
        return len(self._sizes) >= _RECORDS

    def add(self, gradient: Tensor, views: list[Tensor]) -> None:
        # One number's size can repeat by itself, as a bias's does under an absolute error.
        norms = norm_of_each([gradient, *(view for view in views if view.numel() > 1)])
        self._sizes.append(torch.stack([*norms, gradient.amax().maximum(-gradient.amin())]))
        self._probes.append(gradient[:: math.ceil(len(gradient) / _PROBES)].clone())

    def judge(self) -> bool:
        if len(self._sizes) >= _LEAST_RECORDS:
            sizes, probes = (
                torch.stack(v).cpu().nan_to_num(0.0, 0.0, 0.0) for v in (self._sizes, self._probes)
            )
            ties = (sizes > (1 - self._tolerance) * sizes.amax(0)).float().mean(0)
            # A narrow spread also has many values near its largest, but as many just below them.
            near = (sizes > (1 - 3 * self._tolerance) * sizes.amax(0)).float().mean(0) - ties
            changes = probes.var(0).sum() > _STEADY**2 * probes.square().mean(0).sum()
            tied = (ties > _TIED_SHARE + 1 / len(sizes)) & (near < ties / 2)
            self.found |= bool(changes and tied.any())
            self._sizes, self._probes = [], []
        return self.found


class ShortBatch:
    """A last batch of few rows has a mean loss like any other, so its rows count many times over.
    The rows and the batch size say when it would come, and the gradients whether it does."""

    def __init__(self, rows: int, batch_size: float) -> None:
        self._epoch = math.ceil(rows / batch_size)
        self.rows = round(rows - (self._epoch - 1) * batch_size)
        self._least = max(_SHORT_NOISE, _SHORT_SHARE * self._epoch)
        self._is_open = self._epoch > 1 and 0 < self.rows * self._least < batch_size
        self._ratios: list[Tensor] = []
        self._usual: list[Tensor] = []

    def is_found(self, gradient: Tensor, step: int) -> bool:
        left = -(step + 1) % self._epoch
        if not self._is_open or step < self._epoch or left > _PERIOD:
            return False
        squared_norm = torch.dot(gradient, gradient)
        if left:
            self._usual.append(squared_norm)
        elif self._usual:
            self._ratios.append(squared_norm / torch.stack(self._usual).mean())
            self._usual = []
        count = len(self._ratios)
        if left or count < _EPOCHS_TO_JUDGE or count & (count - 1):  # ever more seldom
            return False
        self._is_open = not float(torch.stack(self._ratios).nanmean()) > self._least
        return not self._is_open


class StaleGradients:
    """Hooks for one backward pass, which see whether it adds to the gradients of the last step."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._stale: set[int] = set()
        self._seen: set[int] = set()
        self._found = False
        self._handles: list[Any] = []
        for parameter in (p for p in parameters if p.requires_grad and p.grad is not None):
            hook = unserializable_hook(functools.partial(self._before, parameter))
            before = parameter.register_hook(hook)
            self._handles += [before, parameter.register_post_accumulate_grad_hook(self._after)]

    def _before(self, parameter: Tensor, _: Tensor) -> None:
        is_first, gradient = id(parameter) not in self._seen, parameter.grad
        self._seen.add(id(parameter))
        if is_first and gradient is not None and gradient.to_dense().any():
            self._stale.add(id(parameter))

    def _after(self, parameter: Tensor) -> None:
        """`torch.autograd.grad` calls the first hook too, but adds nothing."""
        self._found |= id(parameter) in self._stale

    def remove(self) -> bool:
        for handle in self._handles:
            handle.remove()
        return self._found


class Watch:
    """`layers` are all of the module's, or without one those that hold the parameters."""

    def __init__(
        self,
        named: Mapping[str, Tensor],
        layers: Mapping[str, nn.Module],
        frozen: Mapping[str, Tensor],
        rows: int,
        batch_size: float,
    ) -> None:
        self._parameters, self._layers = list(named.values()), layers
        sampled = set(map(id, self._parameters))
        self._frozen = {name: p for name, p in frozen.items() if id(p) not in sampled}
        self._clipping, self._short = Clipping(self._parameters), ShortBatch(rows, batch_size)
        self._stale: StaleGradients | None = None
        self._steps, self._chain_steps, self._next_records = 0, 0, 0
        self._told: set[str] = set()

    def _tell(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            warn(message)

    def before_step(self) -> None:
        stale, self._stale = self._stale, None
        if stale and stale.remove():
            raise TargetError(
                "backward() added to the gradients of the last step, so each batch would count "
                "many times. Call sampler.zero_grad() between step() and the next backward()."
            )
        if self._steps % _PERIOD == 0:
            self._check_model()

    def _check_model(self) -> None:
        if thawed := [name for name, p in self._frozen.items() if p.requires_grad]:
            self._frozen = {n: p for n, p in self._frozen.items() if n not in thawed}
            warn(
                f"{thawed[:4]} were frozen when the sampler was made, so they are not sampled and "
                "do not move. Give them to sampler.add_param_group, or make a new sampler."
            )
        for name, layer in self._layers.items():
            if layer.training and dropout_rates(layer):
                self._tell(
                    "dropout",
                    f"Dropout is on, in '{name}'. It changes the model that is sampled, and heats "
                    "the chain. Set its rate to 0: a trainer undoes eval(). grhmc.for_trainer and "
                    "grhmc.for_lightning do that.",
                )

    def see(self, weights: Weights, schedule: Schedule) -> None:
        """`weights` hold the gradient of the mean loss."""
        if self._short.is_found(weights.gradient.whole, schedule.step):
            warn(
                f"Each epoch ends with a batch of {self._short.rows}, which counts as much as a "
                "whole one, and its noise spoils the spread of the draws. Give the loader "
                "drop_last=True, or multiply each batch's loss by len(batch) / batch_size."
            )
        self._chain_steps += schedule.phase != "descent"
        if self._chain_steps > self._next_records:
            self._clipping.add(weights.gradient.whole, weights.gradients)
            if self._clipping.is_full:
                self._next_records = max(2 * self._next_records, self._chain_steps)
                if self._clipping.judge():
                    self._tell("clipped", CLIPPED)
        if not self._steps:
            self._stale = StaleGradients(self._parameters)
        self._steps += 1

    def close(self) -> None:
        if self._stale:
            self._stale.remove()

    def biases(self) -> list[str]:
        return [CLIPPED] * self._clipping.judge()


CLIPPED = (
    "The gradients were clipped, which weakens the data against the prior and spreads the draws "
    "too widely. Switch clipping off; in Hugging Face's Trainer, max_grad_norm=0."
)


def check_buffers_are_kept(layers: Mapping[str, nn.Module]) -> None:
    """For a sampler that was given no module."""
    for layer in layers.values():
        if layer.training and tracks_statistics(layer):
            warn(
                f"The model has a {type(layer).__name__}, whose statistics must be kept with each "
                "draw, or predictions will be wrong. Give the sampler the model itself, or "
                "module=model beside its parameters."
            )
            return
