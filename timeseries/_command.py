"""What the command does, once its flags have been read."""

import argparse
import itertools

import pandas as pd

from _grhmc_shared import command
from _grhmc_shared.features import is_text

from . import fit, simulate


def _read(job: command.Job) -> pd.Series:
    table = job.read(job.args.file)
    dated = [name for name in table.names if table.is_dates(name)]
    others = [name for name in table.names if name not in dated] or table.names
    numeric = [name for name in others if table.is_numbers(name)] or others
    series = table.column(job.args.target or numeric[-1])
    if is_text(series) or series.name in dated:
        raise ValueError(
            f"Column '{series.name}' holds no numbers. Name a column of returns or prices with "
            f"--target; the file has {table.names}."
        )
    job.say(f"{table.path.name}: {len(series)} values of '{series.name}'")
    if not dated:
        return series
    dates = table.column(dated[0])
    if dates.isna().any():
        row = dates.index[dates.isna()][0]
        raise ValueError(f"{table.path}, row {row}, column '{dated[0]}': the date is missing.")
    if dates.duplicated().any():
        row = dates.index[dates.duplicated()][0]
        raise ValueError(f"{table.path}, row {row}, column '{dated[0]}': this date occurs twice.")
    return series.set_axis(pd.DatetimeIndex(dates))


def _work(job: command.Job) -> None:
    if job.args.file:
        series = _read(job)
    else:
        job.say("Simulated data: 150 returns with rho = -0.3, sigma_low = 0.5, sigma_high = 1.5")
        # Most random walks stay on one side of zero, and then say nothing of the other regime.
        tries = (simulate(150, seed=seed) for seed in itertools.count(job.args.seed))
        series = next(t for t in tries if 0.3 < (t["latent"] > 0).mean() < 0.7)["return"]
    result = fit(series, prices=job.args.prices, **job.options)
    job.report(result.posterior, result.summary())
    job.write_table("regimes.csv", result.regimes())
    job.write_figure("regimes.png", result.plot)


def run(args: argparse.Namespace) -> int:
    return command.run(args, _work)
