"""Fitting the volatility model, and its result in the data's units."""

import dataclasses
import functools
import math
import warnings
from typing import Any, Unpack

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Normal

import torch_grhmc as grhmc
from _grhmc_shared.prediction import Prediction, figures
from _grhmc_shared.prediction.mixture import sample_from
from _grhmc_shared.saved import File, Stored, given, load_posterior
from torch_grhmc.adapters import SamplerOptions, check_count, lists_options, on_the_host

from ._forecast import days_after, draw_fan, forecast
from ._model import Volatility, correlation
from ._series import read_series

# Regimes move slowly: few, long chains.
_DEFAULTS = {"metric": "variance", "chains": 4, "warmup": 200}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Record(Stored):
    """What a fit keeps beside its draws."""

    adapter: str = "timeseries"
    returns: Tensor
    dates: Tensor | None
    name: str
    factor: float  # from the returns to percent


class Fit:
    """The volatility model's posterior, in the data's units.

    Attributes:
        rho: Draws of the correlation of a return with the hidden walk's step, (chains, draws).
        sigma_low: Draws of the returns' scale in the calm regime.
        sigma_high: And in the other.
        returns: Those that were fitted, oldest first.
        dates: Theirs, or ``None``.
        posterior: The sampler's own draws and statistics.
    """

    def __init__(self, posterior: grhmc.Posterior) -> None:
        self.posterior = posterior
        record = self._record
        self.returns = record.returns
        self.dates = None if record.dates is None else pd.to_datetime(record.dates.numpy())
        self.rho = correlation(posterior["leverage"].double())
        sigmas = posterior["log_sigma"].double().exp() / record.factor
        self.sigma_low, self.sigma_high = sigmas.unbind(-1)

    @property
    def _record(self) -> Record:
        return Record.from_attrs(self.posterior.attrs)

    @functools.cached_property
    @on_the_host()
    def latent(self) -> Tensor:
        """The walk Z, (chains, draws, T)."""
        model = Volatility(self.returns * self._record.factor)
        walk = model.walk(self.posterior["path"].double(), self.posterior["leverage"].double())
        return walk[..., : len(self.returns)] * (1 - self.rho[..., None] ** 2).sqrt()

    @functools.cached_property
    def prob_high(self) -> Tensor:
        """For each return, the probability that volatility was high."""
        return (self.latent > 0).double().mean((0, 1))

    def _parameters(self) -> dict[str, Tensor]:
        return {"rho": self.rho, "sigma_low": self.sigma_low, "sigma_high": self.sigma_high}

    def summary(self) -> pd.DataFrame:
        """Means, quantiles, R-hat and ESS of the three parameters."""
        return grhmc.summarize(self._parameters())

    @on_the_host()
    def regimes(self) -> pd.DataFrame:
        """For each return: the probability of high volatility, and Z with its 95% interval."""
        draws = self.latent.flatten(0, 1)
        low, high = (draws.kthvalue(math.ceil(p * len(draws)), 0).values for p in (0.025, 0.975))
        columns = {"return": self.returns, "prob_high": self.prob_high}
        columns |= {"latent_mean": draws.mean(0), "latent_low_95": low, "latent_high_95": high}
        steps = pd.RangeIndex(1, len(self.returns) + 1, name="t")
        index = steps if self.dates is None else self.dates.rename("date")
        return pd.DataFrame({name: values.numpy() for name, values in columns.items()}, index)

    @on_the_host()
    def forecast(self, steps: int) -> Prediction:
        """The returns of the next ``steps`` days, a row for each, in the units of ``returns``.

        It goes on from where each draw's walk ended, with its leverage. ``quantile(0.05)`` is the
        5% value at risk, and each row of ``sample()`` is one path through the days.
        """
        check_count("steps, the days ahead,", steps, 1)
        draws = self.latent[..., -1], self.rho, self.sigma_low, self.sigma_high
        return forecast(steps, *(values.flatten() for values in draws))

    @on_the_host()
    def plot(self, steps: int = 0) -> Any:
        """Three panels: the returns, the walk Z, and the probability of high volatility.

        Args:
            steps: Days ahead, whose forecast is drawn as a fan after the returns.
        """
        table = self.regimes()
        figure, (top, middle, bottom) = figures.subplots(3, 1, sharex=True, figsize=(9, 7))
        top.plot(table.index, table["return"], linewidth=0.6, color="0.2")
        top.set_ylabel(self._record.name[:40])
        if steps:
            draw_fan(top, self.forecast(steps), days_after(table.index, steps))
        middle.fill_between(
            table.index, table["latent_low_95"], table["latent_high_95"], alpha=0.25
        )
        middle.plot(table.index, table["latent_mean"], linewidth=1)
        middle.axhline(0, color="0.4", linewidth=0.8)
        middle.set_ylabel("Z (mean, 95% interval)")
        bottom.plot(table.index, table["prob_high"], linewidth=1, color="C3")
        bottom.set(ylabel="P(high volatility)", xlabel=table.index.name, ylim=(-0.03, 1.03))
        bottom.margins(x=0)
        return figures.keep_text_literal(figure)

    def save(self, path: File) -> None:
        """Write one file, for :func:`load`. It holds the draws and the data, and no code."""
        self.posterior.save(path)

    @on_the_host()
    def to_arviz(self) -> Any:
        """With the log likelihood and predictive draws of each observed return, given the walk."""
        rho, walk = self.rho[..., None], self.latent
        sigma = torch.where(walk > 0, self.sigma_high[..., None], self.sigma_low[..., None])
        steps = walk.diff(prepend=torch.zeros_like(rho))
        given_walk = Normal(sigma * rho * steps, sigma * (1 - rho**2).sqrt())
        seen = ~self.returns.isnan()
        return self.posterior.to_arviz(
            posterior=self._parameters(),
            log_likelihood={"y": given_walk.log_prob(self.returns.nan_to_num())[..., seen]},
            posterior_predictive={"y": sample_from(given_walk, 0)[..., seen]},
            observed_data={"y": self.returns[seen]},
        )


def _to_percent(returns: Tensor) -> float:
    """The power of ten that brings the returns to the size that the priors are meant for."""
    size = float(returns.square().nanmean().sqrt())
    if 0.15 <= size <= 15:
        return 1.0
    factor = 100.0 if 0.0015 <= size < 0.15 else 10.0 ** -round(math.log10(size))
    warnings.warn(
        f"The returns have a typical size of {size:.2g}, but the priors are for percent, not "
        f"fractions. They were scaled by {factor:g} for the fit; results are in your own units.",
        stacklevel=3,
    )
    return factor


@lists_options("draws", "warmup", "chains", "metric")
@on_the_host()
def fit(
    returns: Any,
    *,
    prices: bool | None = None,
    dates: Any = None,
    **options: Unpack[SamplerOptions],
) -> Fit:
    """Fit a model in which a series switches between low and high volatility.

    Args:
        returns: Returns in percent, or prices, whose log returns in percent are then taken.
        prices: Whether they are prices. By default that is guessed, with a notice if so.
        dates: They put the series in order. The default is its index, or a column of dates.
        **options: Those of :func:`torch_grhmc.sample`.

    Examples:
        >>> fit = timeseries.fit(timeseries.simulate(40)["return"], draws=50, warmup=50, seed=0)
        >>> fit.prob_high.shape
        torch.Size([40])
    """
    series = read_series(returns, prices, dates)
    factor = _to_percent(series.returns)

    def monitor(posterior: grhmc.Posterior) -> dict[str, Tensor]:
        low, high = posterior["log_sigma"].unbind(-1)
        return {"rho": posterior["leverage"], "sigma_low": low, "sigma_high": high}

    model = Volatility(series.returns * factor)
    draws = min(max(1000, 3 * len(series.returns)), 2000)
    defaults: dict[str, Any] = _DEFAULTS | {"draws": draws, "monitor": monitor}
    posterior = grhmc.sample(model, **defaults | given(options))
    posterior.attrs.update(Record(factor=factor, **series._asdict()).attrs())
    return Fit(posterior)


def load(path: File) -> Fit:
    """Read the file at ``path``, which :meth:`Fit.save` wrote. No code in it is ever run."""
    return Fit(load_posterior(path, "timeseries"))
