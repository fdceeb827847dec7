"""Finds a parameter that sets the scale of others, which makes the posterior a funnel."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .mixing import Mixing
from .summary import scalars

_MOST_CHECKED = 200  # elements, which bounds the cost
_LEAST_DRAWS = 200  # of all chains together, for the ends of a range to hold enough
_ENDS = 0.1  # the share of the draws at each end of a parameter's range
# Others move this many times less at one end than at the other. A scale that the data fix to within
# a factor of two or three is far under it.
_NARROWING = 5.0
_FEWEST_NARROWED = 3  # one or two values may narrow without any funnel
_ROUNDING = 1e-6  # of a value: a smaller move may be mere rounding, as between equal entries
_SAFE_ESS = 1500  # with so many, the chains have been in and out of the neck often


def find_funnel(values: Mapping[str, Tensor]) -> list[str]:
    columns = scalars(values, _MOST_CHECKED)
    draws = torch.stack(list(columns.values())).double()
    if draws[0, :, 1:].numel() < _LEAST_DRAWS or len(draws) <= _FEWEST_NARROWED:
        return []
    # Values that share a mean follow it even in the neck, where only their gaps close.
    moves = torch.cat([draws, draws.diff(dim=0)]).diff().abs().flatten(1)
    least = _ROUNDING * draws.flatten(1).abs().median(1, keepdim=True).values + 1e-300
    moves = moves.maximum(torch.cat([least, least[1:]])).log()
    order, few = draws[..., 1:].flatten(1).argsort(), round(_ENDS * moves.shape[1])
    ends = moves.new_zeros(order.shape).scatter_(1, order[:, :few], -1 / few)
    ends = ends.scatter_(1, order[:, -few:], 1 / few)
    # [i, j]: the logarithm of how much farther j moves where i is high than where it is low.
    own = torch.eye(len(draws))
    widening = (ends @ moves.T) * (torch.cat([own, own.diff()], 1) == 0)
    strength = torch.maximum(
        *(w.topk(_FEWEST_NARROWED).values[:, -1] for w in (widening, -widening))
    )
    scale = int(strength.argmax())
    if strength[scale].exp() < _NARROWING or Mixing(draws[scale, None]).ess_bulk() > _SAFE_ESS:
        return []
    names = list(columns)
    other = names[int(widening[scale].abs().argmax()) % len(names)]
    return [
        f"The posterior is a funnel: {names[scale]} sets the scale of others, such as {other}, and "
        "the chains enter its neck too seldom to be trusted. Use the non-centred form: sample "
        "z ~ Normal(0, 1) in their place, and compute value = mean + scale * z in forward."
    ]
