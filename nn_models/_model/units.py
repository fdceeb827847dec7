"""The units in which the network sees x and gives y."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from _grhmc_shared.encoding.rows import counted
from torch_grhmc import TargetError

from .._data.scaling import Scaling, spread_of
from .._inspection import probe
from .._inspection.inspected import Inspected
from .meaning import ROUNDING, long_axes

_FREE = 100.0  # an output that large weights carry past this, both ways, has no bounds
_LISTED = 10  # columns


class Units(NamedTuple):
    scaling: Scaling
    words: str  # for `print(fit)`


AS_IT_IS = Units(Scaling.none(), "as it is")


def units_of_x(found: Inspected, x: Tensor | None, asked: bool | None, proven: bool) -> Units:
    """`x` is None unless it is one tensor of real numbers. Without `proven`, a column is scaled
    whatever it meets, unless it is a code."""
    net = found.network.net
    # In a network with these, the columns of a flat x are pixels or times, and share one scale.
    sequences = any(isinstance(m, nn.modules.conv._ConvNd | nn.RNNBase) for m in net.modules())
    all_sampled = all(parameter.requires_grad for parameter in net.parameters())
    if x is None or not (x.ndim <= 2 and all_sampled and not sequences if asked is None else asked):
        return AS_IT_IS
    scaled, centred = found.flow.scalable, found.flow.shiftable
    reason = "which meet more than sampled affine layers"
    if asked or not proven:
        scaled = centred = ~probe.columns_used_as_codes(found.network, x)
        reason = "which the network uses as codes"
    if not scaled.any():
        return Units(Scaling.none(), "as it is, since it meets more than sampled affine layers")
    scaling = Scaling.of(x[counted(found.data.term("weights"))])
    if centred.all():
        return Units(scaling, "standardised")
    words = "standardised" if centred.equal(scaled) else "scaled but not all centred (no bias)"
    if not scaled.all():
        left = (~scaled).flatten().nonzero().flatten().tolist()
        words += f", but for columns {left[:_LISTED]}, {reason}"
    return Units(scaling.limited(centred, scaled), words)


def units_of_y(
    found: Inspected, y: Tensor, trials: Tensor, asked: bool | None, proven: bool
) -> Units:
    """For y (rows, width) of a distribution with a place and a scale. `trials` are outputs at
    random weights, in y's order."""
    low, high = _range_of(trials, y.shape[1])
    free = (low < -_FREE) & (high > _FREE)
    positive = (low.abs() < ROUNDING) & (high > _FREE)
    output = found.flow.output if proven else "affine"
    apart = _has_a_unit_for_each(found, y.shape[1], proven)
    scaling = Scaling.of(y if apart else y.reshape(-1))
    if asked or (asked is None and free.all() and output == "affine"):
        units = Units(scaling, "standardised" + " with one scale for all outputs" * (not apart))
    elif asked is None and (free | positive).all() and output:
        squares = y.square().nanmean(0) if apart else y.square().nanmean()
        scaling = Scaling(Scaling.none().center, torch.where(squares > 0, squares.sqrt(), 1.0))
        cause = "has no sampled bias" if free.all() else "is positive"
        units = Units(scaling, f"scaled but not centred, as the output {cause}")
    elif asked is None:
        cause = "is not a sampled affine layer's" if (free | positive).all() else "is bounded"
        units = Units(Scaling.none(), f"as it is, since the output {cause}")
    else:
        units = AS_IT_IS
    low, high = low.where(low >= -_FREE, -math.inf), high.where(high <= _FREE, math.inf)
    _check_reach(units.scaling.apply(y), low, high, asked)
    return units


def units_of_logarithm(
    found: Inspected, level: Tensor, trials: Tensor, asked: bool | None
) -> Units:
    """`level` is added to the outputs if the last layer could undo that, by its bias or, where
    they are read as positive means, by its scale."""
    low, high = _range_of(trials, len(level))
    undoes = found.flow.output == "affine" and bool(((low < -_FREE) & (high > _FREE)).all())
    undoes |= found.flow.output == "positive" and found.network.reading.kind == "rates"
    if not level.any() or not (undoes if asked is None else asked):
        return AS_IT_IS
    level = level if _has_a_unit_for_each(found, len(level), True) else level.mean()
    return Units(Scaling(level, Scaling.none().scale), "relative to its usual size")


def _range_of(trials: Tensor, width: int) -> tuple[Tensor, Tensor]:
    means = trials.reshape(len(trials), -1)[:, :width]
    return means.nan_to_num(math.inf).amin(0), means.nan_to_num(-math.inf).amax(0)


def _has_a_unit_for_each(found: Inspected, columns: int, proven: bool) -> bool:
    """Only then can the last layer undo a scale for each column: a filter serves all pixels."""
    layer, shape = found.size.last_layer, found.size.last_shape
    units = getattr(layer, "out_features", getattr(layer, "out_channels", math.inf))
    wide = len(long_axes(shape)) <= 1 and math.prod(shape) >= columns
    return wide and (units >= columns or not proven)


def _check_reach(y: Tensor, low: Tensor, high: Tensor, standardised: bool | None) -> None:
    """Noise can put single rows beyond the output's range, but not their mean."""
    mean, spread = y.nanmean(0), spread_of(y)
    slack = 4 * spread / math.sqrt(len(y)) + ROUNDING + 0.1 * (high - low).nan_to_num(0.0, 0.0)
    centred = bool(standardised) and bool((low.abs() < ROUNDING).any())
    beyond = (mean < low - slack) | (mean > high + slack)
    if beyond.any() or centred:
        column = int(beyond.int().argmax())
        remedy = "Leave out standardize=True" if standardised else "Rescale y"
        raise TargetError(
            f"The network's output stays between {low[column]:.3g} and {high[column]:.3g}, but y "
            f"has the mean {mean[column]:.3g} and the sd {spread[column]:.3g}. {remedy}, "
            "or leave out the network's last activation."
        )
