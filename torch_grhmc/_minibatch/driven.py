"""`MiniBatchGRHMC` for a loop that this project writes, and so need not watch."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import distributed, nn

from .optimizer import MiniBatchGRHMC
from .scales import ScaleLayout
from .weights import Weights


class DrivenSampler(MiniBatchGRHMC):
    """`layout` describes the sampled scales. `anatomy` is the module that holds the parameters.
    With `shared`, all the ranks of the job hold this one chain."""

    _prior_option = "prior"

    def __init__(
        self,
        *args: Any,
        layout: ScaleLayout,
        anatomy: nn.Module,
        shared: bool,
        has_named_the_prior: bool,
        **options: Any,
    ) -> None:
        super().__init__(*args, **options)
        self._has_named_the_prior = has_named_the_prior
        self._layout, self._anatomy = layout, anatomy
        self._ranks = distributed.group.WORLD if shared else None

    def _scale_layout(self, weights: Weights, lookups: set[str]) -> ScaleLayout:
        return self._layout

    def _layers(self) -> dict[str, nn.Module]:
        return dict(self._anatomy.named_modules())

    def _new_watch(self) -> None:
        return None

    @property
    def descent_share(self) -> float:
        return self._schedule.ends[0]

    @property
    def has_just_descended(self) -> bool:
        return self.phase == "tuning" and self._process is not None and self._process.is_descending

    @property
    def draws(self) -> int:
        return self._schedule.draws

    def cool(self, temperature: float) -> None:
        assert self._process is not None
        self._problem = dataclasses.replace(self._problem, temperature=temperature)
        self._process.cool(self.param_groups, self._problem)

    def put_off_draws(self, waits: bool) -> None:
        schedule = self._schedule
        schedule.waits, schedule.last_draw = waits, schedule.step

    @torch.no_grad()
    def descend_again(self) -> None:
        """From where the descent ended, and with a new warm-up."""
        for name, parameter in self._named().items():
            parameter.copy_(self._descended[name])
        self._schedule.begin_again()
        self._forget_process()

    def restore_scales(self, state: Mapping[str, Any]) -> None:
        """For a state of format 3, which kept them outside the sampler."""
        if process := self._made_process():
            process.restore_scales(self.param_groups, state)
