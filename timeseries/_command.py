"""What the command does, once its flags have been read."""

import itertools

import pandas as pd

from _grhmc_shared.commands import command
from _grhmc_shared.encoding.levels import is_text

from . import Fit, fit, load, simulate

_SHOWN = 10  # days of the forecast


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


def _forecast(job: command.Job, result: Fit) -> None:
    steps = job.args.forecast
    prediction = result.forecast(steps)
    levels = {"risk_1": 0.01, "risk_5": 0.05, "median": 0.5, "high_95": 0.95}
    columns = {"mean": prediction.mean, "std": prediction.std}
    columns |= dict(zip(levels, prediction.quantile(list(levels.values())), strict=True))
    table = pd.DataFrame(
        {n: v.numpy() for n, v in columns.items()}, pd.RangeIndex(1, steps + 1, name="ahead")
    )
    job.write_table("forecast.csv", table)
    job.say("Forecast returns; risk_5 is the value at risk, which 5% of days fall below")
    job.say(table.head(_SHOWN).to_string(float_format="{:.3g}".format) + "\n")
    job.write_figure("regimes.png", lambda: result.plot(steps))


def work(job: command.Job) -> None:
    if job.args.forecast < 1:
        raise ValueError(
            f"--forecast counts the days ahead, so give 1 or more, not {job.args.forecast}."
        )
    if job.args.load:
        if job.args.file:
            raise ValueError("--load forecasts the series of its own fit. Leave out FILE.")
        return _forecast(job, load(job.args.load))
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
    _forecast(job, result)
