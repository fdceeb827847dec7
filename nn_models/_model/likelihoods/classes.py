"""Distributions for labels."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.nn import functional

from _grhmc_shared.encoding.rows import Terms
from _grhmc_shared.prediction.mixture import IGNORED
from torch_grhmc import TargetError

from .base import Likelihood, Values, is_no_count


class Labelled(Likelihood):
    classes: float = math.inf  # until the outputs have been seen

    def is_outside(self, y: Tensor) -> Tensor:
        return is_no_count(y) | (y >= self.classes)

    def read(self, y: Tensor, names: Any = None) -> Tensor:
        return super().read(y.double().where(y != IGNORED, math.nan), names)


class Bernoulli(Labelled):
    name = "bernoulli"
    classes = 2
    support = "Bernoulli labels must be 0 or 1. For more classes use 'categorical'"

    def distribution(self, output: Tensor, values: Values) -> Any:
        return dist.Bernoulli(logits=output, validate_args=False)


class Categorical(Labelled):
    """The outputs are one logit for each class, for each label of a row."""

    name = "categorical"

    def check_outputs(self, outputs: int, columns: int) -> None:
        self.classes = classes = outputs // columns
        self.support = (
            f"the network has {classes} outputs, so labels must run from 0 to {classes - 1}"
        )
        if classes < 2:
            raise TargetError(
                "A categorical likelihood needs one label for each row (not one-hot) and one "
                f"output for each class; y has {columns} columns, the network {outputs} outputs."
            )

    def distribution(self, output: Tensor, values: Values) -> Any:
        return dist.Categorical(logits=output, validate_args=False)

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        """A product with a mask compiles to a faster loop than an index does."""
        output = output.reshape(y.numel(), -1)
        chosen = y.reshape(-1, 1) == torch.arange(output.shape[-1], device=y.device)
        return ((output * chosen).sum(-1) - output.logsumexp(-1)).view(y.shape)

    def total(self, output: Tensor, y: Tensor, terms: Terms) -> Tensor:
        if terms:
            return super().total(output, y, terms)
        labels = y.nan_to_num(IGNORED).long().flatten()
        return -functional.cross_entropy(output.reshape(len(labels), -1), labels, reduction="sum")
