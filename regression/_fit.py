"""Reads a regression's rows, and samples it."""

import dataclasses
import warnings
from typing import Any, Literal, Unpack

import numpy as np
import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.encoding.arrays import as_tensor, check_rows
from _grhmc_shared.encoding.columns import Columns, by_place
from _grhmc_shared.encoding.frames import as_frame
from _grhmc_shared.encoding.labels import Labels
from _grhmc_shared.encoding.rows import read_rows, warn_of_light_weights
from _grhmc_shared.saved import given
from torch_grhmc.adapters import SamplerOptions, lists_options, on_the_host

from ._model import RowByRow, SpikeAndSlab, logistic, normal
from ._result import Fit, Record, _predictive, as_matrix, standardised  # noqa: F401 (for pickles)

_DEFAULTS = {"max_steps": 400, "kinks": "exact", "metric": "variance"}
_PROBABILITY_ERROR = 0.0125  # the Monte Carlo error of P(zero) beyond which a run is too short
# A coefficient seldom passes between spike and slab, so P(zero) needs many draws: this many over
# the columns, within a range. A step that reads every row is dearer, and gets a third of them.
_DRAWS_TIMES_COLUMNS, _FEWEST_DRAWS, _MOST_DRAWS = 320_000, 1000, 24_000
_ROW_BY_ROW_SHARE = 3


@lists_options("draws", "warmup", "max_steps", "kinks", "metric")
@on_the_host()
def fit(
    x: Any,
    y: Any,
    prior_zero: float = 0.5,
    slab_variance: float = 1.0,
    *,
    likelihood: Literal["gaussian", "bernoulli"] | None = None,
    weights: Any = None,
    offset: Any = None,
    censored: Any = None,
    **options: Unpack[SamplerOptions],
) -> Fit:
    """Regress y on the columns of x, under a prior that can make a coefficient exactly zero.

    Args:
        x: A tensor, an array or a table of rows and columns.
        y: A number for each row, or with ``"bernoulli"`` one of two labels.
        prior_zero: The prior probability that a coefficient is zero.
        slab_variance: Its prior variance otherwise, with x and a Gaussian y standardised.
        likelihood: ``"gaussian"`` (the default), or ``"bernoulli"`` for a logistic regression.
        weights: How many times each row counts. Like the next two, it is an array or the name of a
            column of x, which is then no predictor.
        offset: Added to the linear predictor.
        censored: 1 or ``True`` where y is a lower bound, -1 where it is an upper one, and else 0.
        **options: Those of :func:`torch_grhmc.sample`.

    Examples:
        >>> fit = regression.fit(*regression.simulate(), draws=500, seed=0)
        >>> fit.prob_zero.shape == fit.coefficients.shape[2:]
        True
    """
    record = _read(x, y, likelihood, {"weights": weights, "offset": offset, "censored": censored})
    model, args = _model_of(record, prior_zero, slab_variance)

    def monitor(posterior: grhmc.Posterior) -> dict[str, Tensor]:
        coefficients = zip(record.names, standardised(posterior).unbind(-1), strict=True)
        noise = {} if record.classes else {"sigma": posterior["log_variance"]}
        return {f"'{name}'": draws for name, draws in coefficients} | noise

    draws = min(_MOST_DRAWS, _DRAWS_TIMES_COLUMNS // len(record.names))
    draws = max(_FEWEST_DRAWS, draws // _ROW_BY_ROW_SHARE if args else draws)
    chosen: dict[str, Any] = _DEFAULTS | {"draws": draws, "monitor": monitor} | given(options)
    if isinstance(chosen["draws"], int):  # and the scales need a warm-up that sees it pass
        chosen.setdefault("warmup", min(max(400, chosen["draws"] // 8), 3000))
    posterior = grhmc.sample(model, *args, **chosen)
    posterior.attrs.update(record.attrs())
    result = Fit(posterior)
    _check_length(result)
    return result


def _read(x: Any, y: Any, likelihood: str | None, terms: dict[str, Any]) -> Record:
    if likelihood not in (None, "gaussian", "bernoulli"):
        raise ValueError(
            f"likelihood must be 'gaussian' or 'bernoulli', not {likelihood!r}. nn_models has more."
        )
    is_array = isinstance(x, np.ndarray) or as_frame(x) is None
    x = by_place(x) if is_array else x
    rows = read_rows(x, y, terms, complete=True).weighty()
    warn_of_light_weights(rows.terms)
    columns = Columns.of(rows.x)
    columns.note_ignored()
    columns = dataclasses.replace(columns.without_ignored(), fills={})
    if is_array:
        columns = dataclasses.replace(columns, array_columns=list(getattr(x, "columns", ())))
    x, (y, classes) = as_matrix(columns.encode(rows.x)), _outcome(rows, likelihood)
    check_rows(len(x), y)
    if any(part.numel() != len(x) for part in (y, *rows.terms.values())) or len(x) < 3:
        raise grhmc.TargetError("y must be one number for each row, and there must be three rows.")
    y, names = y.reshape(-1), columns.names or [f"x{number}" for number in range(x.shape[1])]
    if y.min() == y.max():
        raise grhmc.TargetError("y is constant, so there is nothing to explain.")
    weights = rows.terms.get("weights")
    x_scale, x_mean = _sd_and_mean(x, weights)
    y_scale, y_mean = _sd_and_mean(y - rows.terms.get("offset", 0.0), weights)
    return Record(
        columns=columns,
        names=names,
        target=str(getattr(rows.y, "name", None) or "y"),
        classes=classes,
        x=x,
        y=y,
        terms=dict(rows.terms),
        term_columns=rows.term_columns,
        rows=len(x) if weights is None else float(weights.sum()),
        x_mean=x_mean,
        x_scale=x_scale,
        y_mean=torch.zeros_like(y_mean) if classes else y_mean,
        y_scale=torch.ones_like(y_scale) if classes else y_scale,
    )


def _outcome(rows: Any, likelihood: str | None) -> tuple[Tensor, list[str]]:
    """y as numbers, and its classes if it is to have any."""
    if likelihood != "bernoulli":
        y = as_tensor(rows.y, "y").double()
        if likelihood is None and len(y.unique()) == 2:
            warnings.warn(
                "y has only two values, but is fitted as Gaussian. Give likelihood='bernoulli' "
                "for a logistic regression, or likelihood='gaussian' if this is meant.",
                stacklevel=6,
            )
        return y, []
    if "censored" in rows.terms:
        raise grhmc.TargetError("Classes have no order, so they cannot be censored.")
    labels = Labels.of(rows.y, numbers_are_names=True)
    y = labels.read(rows.y).double().flatten()
    if len(labels.classes) != 2 or y.isnan().any():
        common = y.nan_to_num(0.0).long().bincount().argsort(descending=True)[:2]
        odd = (~torch.isin(y, common)).nonzero().flatten()[:1].tolist() if labels.classes else []
        raise grhmc.TargetError(
            f"A Bernoulli y needs two values, but has {labels.classes[:10]}"
            + "".join(f"; row {rows.names[row]} holds neither of the commonest" for row in odd)
            + ". For more classes, use nn_models."
        )
    return y, labels.classes


def _sd_and_mean(values: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Those of the rows repeated, if the weights are whole numbers."""
    if weights is None:
        return torch.std_mean(values, 0)
    mean = weights @ values / weights.sum()
    variance = weights @ (values - mean).square() / (weights.sum() - weights.min().clamp(max=1))
    return variance.sqrt(), mean


def _model_of(record: Record, *prior: float) -> tuple[nn.Module, tuple[Any, ...]]:
    """With its arguments."""
    x, y = (record.x - record.x_mean) / record.x_scale, (record.y - record.y_mean) / record.y_scale
    terms = dict(record.terms)
    if "offset" in terms:
        terms["offset"] = terms["offset"] / record.y_scale
    if record.classes or "censored" in terms:
        return RowByRow(logistic if record.classes else normal, x.shape[1], *prior), (x, y, terms)
    prior_zero, slab_variance = prior
    y = y - terms.get("offset", 0.0)
    return SpikeAndSlab(x, y, prior_zero, slab_variance, terms.get("weights")), ()


def _check_length(result: Fit) -> None:
    zero = (result.coefficients == 0).double()
    batches = [part.mean(1) for part in zero.tensor_split(min(4, zero.shape[1]), 1)]
    shares = torch.cat(batches)
    errors = shares.std(0) / len(shares) ** 0.5 if len(shares) > 1 else torch.ones(1)
    if errors.max() > _PROBABILITY_ERROR:
        warnings.warn(
            f"The run is too short: P(zero) of '{result.names[int(errors.argmax())]}' has a Monte "
            f"Carlo error of {float(errors.max()):.3f}. Ask for more draws.",
            grhmc.SamplingWarning,
            stacklevel=3,
        )
