"""What the command does, once its flags have been read."""

import argparse
import itertools
import warnings

import pandas as pd

import torch_grhmc as grhmc
from _grhmc_shared import command
from _grhmc_shared.features import Columns, is_text, levels_of
from _grhmc_shared.missing import drop_rows_without_target

from . import Fit, fit, load
from ._demo import run_demo
from ._inspection.network import perceptron

_MOST_NUMBERED_CLASSES = 10


def _holds_classes(y: pd.Series) -> bool:
    """Text, or a few consecutive whole numbers from 0 or 1 that each recur."""
    if is_text(y) or y.nunique() == 2:
        return True
    values = sorted(y.unique())
    few = len(values) <= min(_MOST_NUMBERED_CLASSES, len(y) / 4)
    return few and any(values == list(range(first, first + len(values))) for first in (0, 1))


def _as_text(y: pd.Series) -> pd.Series:
    return y if is_text(y) else y.map("{:g}".format, na_action="ignore")


def _predict(
    job: command.Job, result: Fit, x: pd.DataFrame, y: pd.Series | None, what: str
) -> None:
    y = _as_text(y) if result.classes and y is not None else y
    job.report_predictions(result.predict, x, y, what, result.classes or range(1000))
    known = () if y is None or y.isna().all() else (x[y.notna()], y.dropna())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Filled in")  # that has been said
        job.write_figure("predictions.png", lambda: result.plot(*known))


def _work(job: command.Job) -> None:
    args = job.args
    if args.load:
        result = load(args.load)
        data = result.posterior.attrs
        new = job.read_new_rows(job.rows_to_predict(), Columns.from_attrs(data), data["target"])
        return _predict(job, result, *new, "new rows")
    if not args.file:
        if args.test:
            raise ValueError("--test needs a FILE to train on, or a fit to --load.")
        return run_demo(job)
    every_row = job.read_training()
    x, y = drop_rows_without_target(*every_row)
    if y.dtype.kind == "M":
        raise ValueError(f"The target '{y.name}' holds dates. Choose another with --target.")
    likelihood = args.likelihood or ("categorical" if _holds_classes(y) else "gaussian")
    outputs = 2 if likelihood == "heteroscedastic" else 1
    if likelihood in ("categorical", "bernoulli"):
        y = _as_text(y)
        count = len(levels_of(y))
        if count > len(y) / 2:
            raise ValueError(
                f"The target '{y.name}' has {count} classes in {len(y)} rows. Check --target."
            )
        outputs = count if likelihood == "categorical" else 1
        job.say(
            f"Classifying into {count} classes"
            + " (--likelihood gaussian would regress)" * (not args.likelihood)
        )
    columns = Columns.of(x, fill=True)
    new = job.read_new_rows(args.test, columns, str(y.name)) if args.test else every_row
    net = perceptron([len(columns.names), *itertools.chain(*args.hidden), outputs])
    result = fit(net, x, y, likelihood, args.prior_scale, prior=args.prior, **job.options)
    job.say(str(result).splitlines()[-1])
    job.report(result.posterior, result.summary(), rows=6)
    _predict(job, result, *new, "test rows" if args.test else "training rows")
    job.write_figure("traces.png", lambda: grhmc.plot_draws(result.monitored()))


def run(args: argparse.Namespace) -> int:
    return command.run(args, _work)
