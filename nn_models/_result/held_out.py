"""Evaluates and checks the rows that a fit is to be calibrated on."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch import distributions as dist

import torch_grhmc as grhmc
from _grhmc_shared.encoding.arrays import check_rows
from _grhmc_shared.encoding.rows import Terms
from _grhmc_shared.prediction.mixture import is_classes, known_cells, log_density_of
from _grhmc_shared.prediction.prediction import paired
from torch_grhmc import adapters

from .._data.batches import Batch, in_pieces
from .calibration import UNSUITED, HeldOut, Unadjusted, kind_of
from .predictive import Predictive

_MOST_DRAWS = 100  # more change a score far less than the choice of rows does
_MOST_NUMBERS = 30_000_000  # over those draws. Rows beyond are not read, for want of memory
_SEEN_SHARE = 0.5  # of the rows, beyond those that repeat among the training rows themselves
_FEWEST_SEEN = 4  # rows, since fewer may match by chance
_ADVICE = (
    "A fit predicts its own rows too well, so this calibration makes it too sure. Give calibrate "
    "rows that were held out."
)


def read(batches: Iterable[Batch], predictive: Callable[[], Predictive]) -> HeldOut:
    """`predictive` is asked for late, since a fit from a posterior learns from its first rows."""
    rows: list[tuple[Unadjusted, Tensor, Terms]] = []
    keys: list[int] = []
    numbers = 0
    for batch in batches:
        check_rows(batch.x.rows, batch.y)
        keys += _row_keys(batch)
        model = predictive()
        at_once = None if model.network.rows_interact else model.rows_at_once
        for piece in in_pieces([batch], at_once):
            if numbers < _MOST_NUMBERS:
                scaled = piece._replace(x=piece.x.scaled(model.record.x_units))
                rows.append(evaluated(model.for_rows(piece.x), scaled))
                numbers += rows[-1][0].each.batch_shape[0] * math.prod(_shape(model, piece))
    model = predictive()
    _check_scores(rows)
    if model.record.has_rows:
        _warn_if_trained_on(keys, model.record.training)
    else:
        _warn_if_scored_as_in_training(rows, model.posterior)
    return rows


def _shape(model: Predictive, rows: Batch) -> tuple[int, ...]:
    return rows.rows, *(model.record.output_shape or rows.y.shape[1:])


def evaluated(model: Predictive, rows: Batch) -> tuple[Unadjusted, Tensor, Terms]:
    """`rows` have x as the network takes it, and y in its own units."""
    with adapters.evaluating():
        features = rows.features or model.network.front.evaluate(rows.x)
    arguments = model.network.arguments(rows.x, features, slice(None))
    part = model.unadjusted(arguments, model.thin(_MOST_DRAWS), rows.terms.get("offset"))
    ((_, y, terms),) = paired([part.each], rows.y, rows.terms)
    _check_labels(part.each, y)
    if is_classes(part.each) and not model.likelihood.name:
        logits = model.outputs(arguments, len(model.posterior.stats.log_density[0]))[0, 0]
        if not _are_the_logits(logits, part.each.probs[0]):
            raise ValueError(UNSUITED)
    return part, y, terms


def _are_the_logits(outputs: Tensor, chances: Tensor) -> bool:
    if outputs.numel() != chances.numel():
        return False
    return torch.allclose(outputs.reshape(chances.shape).softmax(-1), chances, atol=1e-6)


def _check_labels(each: object, y: Tensor) -> None:
    if not is_classes(each):
        return
    classes = each.logits.shape[-1] if isinstance(each, dist.Categorical) else 2
    wrong = known_cells(each, y) & ((y < 0) | (y >= classes) | (y != y.floor()))
    if wrong.any():
        raise grhmc.TargetError(
            f"y holds the class {float(y[wrong][0]):g}, which the fit does not know: its classes "
            f"run from 0 to {classes - 1}. Correct that label, or leave its row out."
        )


def _check_scores(rows: HeldOut) -> None:
    if not any(known_cells(part.each, y).any() for part, y, _ in rows):
        raise grhmc.TargetError("calibrate got no rows with a known y. Give it held-out rows.")
    kind_of(rows[0][0].each)
    for part, y, terms in rows:
        if not log_density_of(part.each, y, terms.get("censored")).amax(0).isfinite().all():
            raise grhmc.TargetError(
                "y holds a value that the fit's likelihood rules out. Correct it, or leave its "
                "row out."
            )


def _row_keys(rows: Batch) -> list[int]:
    """They are equal for equal rows, in any precision and with any padding by zeros at the end."""
    parts = [part.reshape(rows.rows, -1).float().cpu() for part in (*rows.x.tensors, rows.y)]
    return [
        hash(tuple(part[row].numpy().tobytes().rstrip(b"\0") for part in parts))
        for row in range(rows.rows)
    ]


def _warn_if_trained_on(keys: list[int], training: Batch) -> None:
    """Rows of a few discrete columns recur by chance, as often as the training rows repeat."""
    trained, given = Counter(_row_keys(training)), Counter(keys)
    by_chance = sum(count for count in trained.values() if count > 1) / training.rows
    seen = sum(count for key, count in given.items() if key in trained)
    # A loader's training rows are known only by a sample, which may all be among the given ones.
    share = max(seen / len(keys), len(trained.keys() & given.keys()) / len(trained))
    is_beyond_chance = seen >= _FEWEST_SEEN and share > by_chance + _SEEN_SHARE
    if is_beyond_chance or trained == given:
        _warn(f"{seen:,} of these {len(keys):,} rows were among the training rows.")


def _warn_if_scored_as_in_training(rows: HeldOut, posterior: grhmc.Posterior) -> None:
    """Without the training rows, only their number and their loss can show them. New rows get that
    loss too, unless the model has weights enough to fit its own rows better."""
    stats, weights = posterior.stats, sum(value[0, 0].numel() for value in posterior.values())
    losses = torch.cat([-log_density_of(part.each, y).mean(0) for part, y, _ in rows])
    if len(losses) != stats.rows or weights < stats.rows:
        return
    if losses.mean() < stats.loss_of_draws + losses.std() / stats.rows**0.5:
        _warn(f"These {stats.rows:,} rows have the number and the loss of the training rows.")


def _warn(finding: str) -> None:
    warnings.warn(f"{finding} {_ADVICE}", grhmc.SamplingWarning, stacklevel=6)
