"""Doubt that grows with the distance beyond the training rows.

Past a column's range, the function gets an unknown slope. No training row says anything of it, so
its posterior is its prior (as in Kristiadi, Hein and Hennig, 2021), and it is drawn after the run.
The prior's sd is the slope of a straight trend that would matter as much as the column does.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from _grhmc_shared.encoding.features import Features
from _grhmc_shared.encoding.ranges import Ranges
from _grhmc_shared.prediction.mixture import average

_LEAST_SHARE = 0.1  # of the outputs' whole sd, for a column that seems to matter less
_FARTHEST = 30.0  # of the column's sds, from where the distance grows only by its logarithm
_WIDEST_LOG = 2.0  # the most sd of a logarithm, so that the moments stay finite


def slopes_of(features: Features, x: Tensor, outputs_at: Callable[[Tensor], Tensor]) -> Tensor:
    """For each column, how much the outputs change over one of its sds. `x` has the inputs of
    some training rows, and `outputs_at` gives their means or logits as (draws, rows, outputs)."""
    assert features.ranges is not None
    x = x.detach().requires_grad_()
    outputs = outputs_at(x)
    # A random sign for each output lets one gradient stand for them all.
    generator = torch.Generator().manual_seed(0)
    signs = 2 * torch.randint(2, outputs.shape[1:], generator=generator) - 1
    total = (outputs.mean(0) * signs).sum() / outputs.shape[2] ** 0.5
    changes = torch.autograd.grad(total, x)[0] * x.detach() * features.is_trend
    effects = changes.new_zeros(len(x), len(features.ranges.low))
    effects.index_add_(1, features.sources, changes.nan_to_num())
    whole = outputs.detach().flatten(0, 1).var(0, correction=0).mean()
    return (effects.var(0, correction=0).minimum(whole) + _LEAST_SHARE**2 * whole).sqrt().double()


class Beyond(nn.Module):
    """From codes to the sd that their distance adds to the outputs, (rows,)."""

    low: Tensor
    high: Tensor
    std: Tensor
    slopes: Tensor

    def __init__(self, ranges: Ranges, slopes: Tensor) -> None:
        super().__init__()
        buffers = {"low": ranges.low, "high": ranges.high, "std": ranges.std, "slopes": slopes}
        for name, value in buffers.items():
            self.register_buffer(name, value.clone())

    def forward(self, codes: Tensor) -> Tensor:
        codes = codes.to(self.low.dtype)
        distance = (codes - self.high).maximum(self.low - codes) / self.std
        distance = torch.where(distance > 0, distance, 0.0)  # a gap is NaN, and lies within
        distance = _FARTHEST * (1 + distance / _FARTHEST).log()
        return torch.linalg.vector_norm(distance * self.slopes, dim=1)  # type: ignore[no-any-return]


def normal_scores(draws: int, outputs: int) -> Tensor:
    """(draws, 1, outputs). Each output's have a mean of exactly zero, and an sd of one."""
    scores = torch.special.ndtri((torch.arange(draws, dtype=torch.float64) + 0.5) / draws)
    scores = scores / scores.square().mean().sqrt().clamp(min=1e-9) * (draws > 1)
    chances = torch.rand(draws, 1, outputs, generator=torch.Generator().manual_seed(0))
    return scores[chances.argsort(0)]


def shifts(doubt: Tensor, scores: Tensor, unit: Tensor | None) -> Tensor:
    """Of the outputs, (draws, rows, outputs). If those times a `unit` are logarithms, the shifts
    keep the mean of their exponentials."""
    if unit is None:
        return doubt[:, None] * scores
    logs = _WIDEST_LOG * (doubt[:, None] * unit / _WIDEST_LOG).tanh() * scores
    return (logs - average(logs.exp()).log()) / unit
