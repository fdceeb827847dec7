"""The user's own likelihood at every draw, behind a distribution's interface."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .likelihoods import Own


class OwnDistribution:
    """It is called for one draw at a time."""

    event_shape = ()

    def __init__(self, own: Own, outputs: Tensor, values: dict[str, Tensor], shape: Any) -> None:
        self._own, self._outputs, self.batch_shape = (
            copy.deepcopy(own).cpu().double(),
            outputs,
            shape,
        )
        self._values = values

    def _each(self, use: Callable[[Tensor], Tensor]) -> Tensor:
        results = []
        with torch.no_grad():
            for draw, output in enumerate(self._outputs):
                for name, values in self._values.items():
                    self._own.get_parameter(name).copy_(values[draw])
                results.append(use(output).clone())
        return torch.stack(results)

    @property
    def mean(self) -> Tensor:
        """With only a log likelihood to go by, the network's output stands for the mean."""
        return (
            self._outputs if self._own.takes_y else self._each(lambda o: self._own.function(o).mean)
        )

    @property
    def variance(self) -> Tensor:
        if self._own.takes_y:
            return torch.full_like(self._outputs, math.nan)
        return self._each(lambda output: self._own.function(output).variance)

    def log_prob(self, y: Tensor) -> Tensor:
        values = self._each(lambda output: self._own(output, y))
        if values.ndim < 2:
            raise ValueError("The likelihood must return one value for each row, not their sum.")
        return values

    def sample(self, shape: list[int]) -> Tensor:
        if self._own.takes_y:
            raise ValueError("Intervals need a likelihood that returns a torch distribution.")
        return self._each(lambda output: self._own.function(output).sample(shape)).transpose(0, 1)
