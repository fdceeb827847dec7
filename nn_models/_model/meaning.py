"""Matches a network's outputs to y: their order and their meaning.

Where the right reading is plain it is taken. Where it is not, the fit is refused with the remedy.
"""

import math

import torch
from torch import Tensor, nn

from torch_grhmc import TargetError

from .._inspection.network import Network, OutputMeaning
from .._inspection.size import Size
from .likelihoods import Bernoulli, Categorical, Heteroscedastic, Likelihood

ROUNDING = 1e-4  # of a float32 network's probabilities, summed over many classes


def long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _mismatch(size: Size, y: Tensor, wanted: str) -> TargetError:
    return TargetError(
        f"The network's output has the shape {size.shape} for each row, and y has "
        f"{tuple(y.shape[1:])}. {wanted} Permute or reshape one of them to match the other."
    )


def _sums_to_one(trials: Tensor, axis: int, rounding: float) -> bool:
    return not ((trials < 0).any() or ((trials.sum(axis) - 1).abs() > rounding).any())


def _extra_axis(size: Size, y: Tensor, trials: Tensor, what: str, rounding: float) -> int:
    """The axis of the output that y lacks: the first after the rows, or the last."""
    own, shape = long_axes(y.shape[1:]), size.shape
    long = [axis for axis, length in enumerate(shape) if length > 1]
    ends = dict.fromkeys(long[:1] + long[-1:])
    fitting = [1 + axis for axis in ends if long_axes(shape[:axis] + shape[axis + 1 :]) == own]
    if len(fitting) == 2:
        normalised = [axis for axis in fitting if _sums_to_one(trials, axis, rounding)]
        direct = size.last_shape == shape  # nothing has moved the last layer's axes
        if len(normalised) == 1:
            return normalised[0]
        if direct and isinstance(size.last_layer, nn.modules.conv._ConvNd | nn.Linear):
            return fitting[isinstance(size.last_layer, nn.Linear)]
        raise _mismatch(size, y, f"It is not clear which axis holds the {what}.")
    if not fitting:
        raise _mismatch(size, y, f"The output needs one more axis, first or last, for the {what}.")
    return fitting[0]


def _order(
    likelihood: Likelihood, size: Size, y: Tensor, trials: Tensor, rounding: float
) -> tuple[int, int]:
    own, given = long_axes(y.shape[1:]), long_axes(size.shape)
    if isinstance(likelihood, Categorical) and own and len(given) == 1:
        raise TargetError(
            "A categorical likelihood needs one label for each row (not one-hot), or an output "
            f"for each class and place; a row of y has the shape {own}, and an output {given}."
        )
    if isinstance(likelihood, Categorical) and given:
        return _extra_axis(size, y, trials, "classes", rounding), -1
    if isinstance(likelihood, Heteroscedastic) and own:
        if len(given) == len(own) + 1:
            return _extra_axis(size, y, trials, "means and scales", rounding), 1
        own = (likelihood.outputs_for_each * own[0], *own[1:])
    if len(own) > 1 and len(given) > 1 and own != given:  # a flat one is in the other's order
        raise _mismatch(size, y, "They must have the same shape.")
    return 0, 0


def _unclear(finding: str, remedy: str) -> TargetError:
    return TargetError(f"The network's outputs {finding}, so their meaning is not clear. {remedy}")


def _kind(likelihood: Likelihood, trials: Tensor, rounding: float) -> str:
    """`trials` are in the order of y."""
    known = trials[~trials.isnan()]
    low, high = float(known.min()), float(known.max())
    in_unit_range = low >= 0 and high <= 1 + rounding
    if isinstance(likelihood, Categorical):
        if _sums_to_one(trials, -1, rounding):
            return "probabilities"
        if in_unit_range:
            raise _unclear(
                "lie between 0 and 1 but do not add up to 1 over the classes",
                "Return logits, or end with a Softmax over the classes.",
            )
    if isinstance(likelihood, Bernoulli):
        if in_unit_range or high <= 0:
            return "probabilities" if in_unit_range else "log probabilities"
        if low >= 0 or (low >= -1 and high <= 1):
            raise _unclear(
                f"stay between {low:.2g} and {high:.2g}", "Return logits, or end with a Sigmoid."
            )
    if isinstance(likelihood, Heteroscedastic) and not (trials.flatten(1).chunk(2, 1)[1] < 0).any():
        raise _unclear(
            "for the scales are already positive, as a variance or a standard deviation",
            "Leave out that step, or give likelihood=lambda out: Normal(mean, scale).",
        )
    return "rates" if likelihood.has_log_link and low >= 0 else "logits"


def find_meaning(
    likelihood: Likelihood, network: Network, size: Size, y: Tensor, trials: Tensor
) -> OutputMeaning:
    """`y` has its own shape. `trials` are outputs at random weights."""
    kinds = {p.dtype for p in network.parameters() if p.is_floating_point()}
    rounding = max(ROUNDING, 2 * max(torch.finfo(kind).eps for kind in kinds))
    moved = _order(likelihood, size, y, trials, rounding)
    likelihood.check_outputs(math.prod(size.shape), y[0].numel())
    kind = _kind(likelihood, trials.movedim(*moved), rounding)
    binary = isinstance(likelihood, Bernoulli)
    return OutputMeaning(kind, moved, binary, network.reading.next_token)
