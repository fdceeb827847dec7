"""What the command does, once its flags have been read."""

import argparse

import pandas as pd

from _grhmc_shared.commands import command
from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.levels import is_text
from _grhmc_shared.encoding.missing import drop_incomplete_rows, note

from . import Fit, fit, load, shrinkage_path, simulate


def _predict(
    job: command.Job, result: Fit, x: pd.DataFrame, y: pd.Series | None, what: str
) -> None:
    complete = x[list(result.posterior.attrs["levels"])].notna().all(axis=1)
    if what != "training rows":
        note("Gave no prediction for {} with a missing predictor", x.index[~complete])
    job.report_predictions(result.predict, x, y, what, usable=complete)


def _work(job: command.Job) -> None:
    args = job.args
    if args.load:
        result = load(args.load)
        data = result.posterior.attrs
        x, y = job.read_new_rows(job.rows_to_predict(), Columns.from_attrs(data), data["target"])
        return _predict(job, result, x, y, "new rows")
    if args.file:
        x, y = job.read_training()
    else:
        job.say("Simulated data: y = 1 + 2 x1 - x2 + 0.5 x3 + N(0, 1), with five idle columns")
        x, y = simulate(seed=args.seed)
    if is_text(y):
        raise ValueError(f"The target '{y.name}' holds text. Classify with python -m nn_models.")
    x_new, y_new = x, y
    x, y = drop_incomplete_rows(x, y)
    if args.test:
        x_new, y_new = job.read_new_rows(args.test, Columns.of(x), str(y.name))
    result = fit(x, y, args.prior_zero, args.slab_variance, **job.options)
    job.report(result.posterior, result.summary())
    what = "test rows" if args.test else "training rows"
    _predict(job, result, x_new, y_new, what)
    job.write_figure("coefficients.png", result.plot)
    if args.path and not result.posterior.stats.stopped.startswith("SIG"):
        path = shrinkage_path(x, y, slab_variance=args.slab_variance, **job.options)
        job.write_table("path.csv", path.summary())
        job.write_figure("path.png", path.plot)


def run(args: argparse.Namespace) -> int:
    return command.run(args, _work)
