"""What the command does, once its flags have been read."""

import pandas as pd

from _grhmc_shared.commands import command
from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.levels import is_text
from _grhmc_shared.encoding.missing import note, without_notes

from . import Fit, fit, load, shrinkage_path, simulate


def _predict(
    job: command.Job, result: Fit, x: pd.DataFrame, y: pd.Series | None, what: str
) -> None:
    columns = result._record.columns
    names = [name for name in x if name not in job.terms.values()]
    names = names if columns.array_columns or not columns.levels else list(columns.levels)
    complete = x[names].notna().all(axis=1)
    if what != "training rows":
        note("Gave no prediction for {} with a missing predictor", x.index[~complete])
    job.report_predictions(result.predict, x, y, what, result.classes, complete)


def work(job: command.Job) -> None:
    args = job.args
    if args.load:
        result = load(args.load)
        return _predict(job, result, *job.read_for(result._record), "new rows")
    if args.file:
        x, y = job.read_training()
    else:
        job.say("Simulated data: y = 1 + 2 x1 - x2 + 0.5 x3 + N(0, 1), with five idle columns")
        x, y = simulate(seed=args.seed)
    if is_text(y) and args.likelihood != "bernoulli":
        raise ValueError(
            f"The target '{y.name}' holds text. For two classes give --likelihood bernoulli, and "
            "for more, classify with python -m nn_models."
        )
    x_new, y_new = x, y
    if args.test:
        columns = Columns.of(job.usable(x, y, complete=True).x)
        x_new, y_new = job.read_new_rows(args.test, columns, str(y.name))
    options = {"likelihood": args.likelihood, **job.terms, **job.options}
    result = fit(x, y, args.prior_zero, args.slab_variance, **options)
    job.report(result.posterior, result.summary())
    what = "test rows" if args.test else "training rows"
    _predict(job, result, x_new, y_new, what)
    job.write_figure("coefficients.png", result.plot)
    if args.path and not result.posterior.stats.stopped.startswith("SIG"):
        with without_notes():
            path = shrinkage_path(x, y, slab_variance=args.slab_variance, **options)
        job.write_table("path.csv", path.summary())
        job.write_figure("path.png", path.plot)
