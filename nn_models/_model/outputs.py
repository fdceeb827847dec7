"""Matches a network's outputs to y: their order, their meaning, and the units that suit them.

Where the right reading is plain it is taken. Where it is not, the fit is refused with the remedy.
"""

import math

import torch
from torch import Tensor, nn

from torch_grhmc import TargetError

from .._data.scaling import Scaling
from .._inspection.network import Reading
from .._inspection.size import Size
from .likelihoods import Bernoulli, Categorical, Heteroscedastic, Likelihood, Own, Poisson

_ROUNDING = 1e-4  # of a float32 network's probabilities, summed over many classes
_FREE = 100.0  # an output that large weights carry past this, both ways, has no bounds


def _long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _mismatch(size: Size, y: Tensor, wanted: str) -> TargetError:
    return TargetError(
        f"The network's output has the shape {size.shape} for each row, and y has "
        f"{tuple(y.shape[1:])}. {wanted} Permute or reshape one of them to match the other."
    )


def _sums_to_one(trials: Tensor, axis: int) -> bool:
    return not ((trials < 0).any() or ((trials.sum(axis) - 1).abs() > _ROUNDING).any())


def _extra_axis(size: Size, y: Tensor, trials: Tensor, what: str) -> int:
    """The axis of the output that y lacks: the first after the rows, or the last."""
    own, shape = _long_axes(y.shape[1:]), size.shape
    long = [axis for axis, length in enumerate(shape) if length > 1]
    ends = dict.fromkeys(long[:1] + long[-1:])
    fitting = [1 + axis for axis in ends if _long_axes(shape[:axis] + shape[axis + 1 :]) == own]
    if len(fitting) == 2:
        normalised = [axis for axis in fitting if _sums_to_one(trials, axis)]
        direct = size.last_shape == shape  # nothing has moved the last layer's axes
        if len(normalised) == 1:
            return normalised[0]
        if direct and isinstance(size.last_layer, nn.modules.conv._ConvNd | nn.Linear):
            return fitting[isinstance(size.last_layer, nn.Linear)]
        raise _mismatch(size, y, f"It is not clear which axis holds the {what}.")
    if not fitting:
        raise _mismatch(size, y, f"The output needs one more axis, first or last, for the {what}.")
    return fitting[0]


def _order(likelihood: Likelihood, size: Size, y: Tensor, trials: Tensor) -> tuple[int, int]:
    own, given = _long_axes(y.shape[1:]), _long_axes(size.shape)
    if isinstance(likelihood, Categorical) and own and len(given) == 1:
        raise TargetError(
            "A categorical likelihood needs one label for each row (not one-hot), or an output "
            f"for each class and place; a row of y has the shape {own}, and an output {given}."
        )
    if isinstance(likelihood, Categorical) and given:
        return _extra_axis(size, y, trials, "classes"), -1
    if isinstance(likelihood, Heteroscedastic) and own:
        if len(given) == len(own) + 1:
            return _extra_axis(size, y, trials, "means and scales"), 1
        own = (2 * own[0], *own[1:])
    if len(own) > 1 and len(given) > 1 and own != given:  # a flat one is in the other's order
        raise _mismatch(size, y, "They must have the same shape.")
    return 0, 0


def _unclear(finding: str, remedy: str) -> TargetError:
    return TargetError(f"The network's outputs {finding}, so their meaning is not clear. {remedy}")


def _kind(likelihood: Likelihood, trials: Tensor) -> str:
    """`trials` are in the order of y."""
    known = trials[~trials.isnan()]
    low, high = float(known.min()), float(known.max())
    in_unit_range = low >= 0 and high <= 1 + _ROUNDING
    if isinstance(likelihood, Categorical):
        if _sums_to_one(trials, -1):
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
    return "rates" if isinstance(likelihood, Poisson) and low >= 0 else "logits"


def find_reading(likelihood: Likelihood, size: Size, y: Tensor, trials: Tensor) -> Reading:
    """`y` has its own shape. `trials` are outputs at random weights."""
    if isinstance(likelihood, Own):
        return Reading()
    moved = _order(likelihood, size, y, trials)
    likelihood.check(math.prod(size.shape), y.double().reshape(len(y), -1))
    kind = _kind(likelihood, trials.movedim(*moved))
    return Reading(kind, moved, isinstance(likelihood, Bernoulli))


def scale_y(y: Tensor, size: Size, trials: Tensor, asked: bool | None) -> tuple[Scaling, str]:
    """The units for a continuous y (rows, width) that the network can reach, and them in words.

    `trials` are in the order of y. Only a last layer with a unit for each column can undo a scale
    for each; a filter is shared by all pixels.
    """
    means = trials.reshape(len(trials), -1)[:, : y.shape[1]]
    low, high = means.nan_to_num(math.inf).amin(0), means.nan_to_num(-math.inf).amax(0)
    free = (low < -_FREE) & (high > _FREE)
    apart = len(_long_axes(size.last_shape)) <= 1 and math.prod(size.last_shape) >= y.shape[1]
    scaling, words = Scaling.of(y, False), "as it is"
    if asked is not False and (asked or free.all()):
        scaling = Scaling.of(y if apart else y.reshape(-1), True)
        words = "standardised" + " with one scale for all outputs" * (not apart)
    elif asked is None and ((low.abs() < _ROUNDING) & (high > _FREE) | free).all():
        # A positive output stays in reach of a y that is scaled but not centred.
        squares = y.square().mean(0) if apart else y.square().mean()
        scaling = Scaling(scaling.center, torch.where(squares > 0, squares.sqrt(), 1.0))
        words = "scaled but not centred, as the output is positive"
    elif asked is None:
        words = "as it is, since the output is bounded"
    _check_reach(
        scaling.apply(y),
        torch.where(low < -_FREE, -math.inf, low),
        torch.where(high > _FREE, math.inf, high),
        asked,
    )
    return scaling, words


def _check_reach(y: Tensor, low: Tensor, high: Tensor, standardised: bool | None) -> None:
    """Noise can put single rows beyond the output's range, but not their mean."""
    spread, mean = torch.std_mean(y, 0, correction=0)
    slack = 4 * spread / math.sqrt(len(y)) + _ROUNDING + 0.1 * (high - low).nan_to_num(0.0, 0.0)
    centred = bool(standardised) and bool((low.abs() < _ROUNDING).any())
    beyond = (mean < low - slack) | (mean > high + slack)
    if beyond.any() or centred:
        column = int(beyond.int().argmax())
        remedy = "Leave out standardize=True" if standardised else "Rescale y"
        raise TargetError(
            f"The network's output stays between {low[column]:.3g} and {high[column]:.3g}, but y "
            f"has the mean {mean[column]:.3g} and the sd {spread[column]:.3g}. {remedy}, "
            "or leave out the network's last activation."
        )
