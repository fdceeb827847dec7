"""A fitted regression, in the data's units."""

import dataclasses
import functools
import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import torch_grhmc as grhmc
from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.labels import Labels
from _grhmc_shared.encoding.rows import new_terms, read_terms
from _grhmc_shared.prediction import Prediction, figures
from _grhmc_shared.prediction.mixture import log_density_of, sample_from
from _grhmc_shared.saved import File, Stored, load_posterior
from torch_grhmc.adapters import on_the_host

from ._model import logistic, normal

_MOST_PREDICTIVE_DRAWS = 4000  # enough for the ends of a 90% interval
_MOST_ARVIZ_DRAWS = 2000  # of a chain
_ROWS_AT_ONCE = 1000  # whose means at those draws take 32 MB


@dataclasses.dataclass(frozen=True, kw_only=True)
class Record(Stored):
    """What a fit keeps beside its draws."""

    adapter: str = "regression"
    columns: Columns
    names: list[str]
    target: str
    classes: list[str] = dataclasses.field(default_factory=list)  # of a logistic regression
    x: Tensor
    y: Tensor
    terms: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    term_columns: dict[str, str] = dataclasses.field(default_factory=dict)
    rows: float  # each counted by its weight
    x_mean: Tensor
    x_scale: Tensor
    y_mean: Tensor
    y_scale: Tensor


class Fit:
    """A regression's posterior, in the data's units. A logistic one's are log odds.

    Attributes:
        coefficients: Draws, of shape (chains, draws, columns).
        intercept: Draws, of shape (chains, draws).
        sigma: Draws of the noise scale. A logistic regression has none.
        prob_zero: For each column, the probability that its coefficient is zero.
        names: Of the columns.
        posterior: The sampler's own draws and statistics.
    """

    def __init__(self, posterior: grhmc.Posterior) -> None:
        self.posterior = posterior
        record = self._record
        self.names = record.names
        self.coefficients = standardised(posterior).double() * record.y_scale / record.x_scale
        if not self.classes:
            self.sigma = (posterior["log_variance"].double() / 2).exp() * record.y_scale
        self.intercept = self._intercept(1)
        self.prob_zero = (self.coefficients == 0).double().mean((0, 1))

    @property
    def _record(self) -> Record:
        return Record.from_attrs(self.posterior.attrs)

    @property
    def classes(self) -> list[str]:
        """The two values of a logistic regression's y. It predicts the second's probability."""
        return self._record.classes

    def _intercept(self, thin: int) -> Tensor:
        """Where the sampler has centred it away, it is drawn here. Given the rest it is normal,
        with an sd of sigma over the root of the rows."""
        record = self._record
        mean = record.y_mean - self.coefficients[:, ::thin] @ record.x_mean
        if "intercept" in self.posterior:
            return mean + self.posterior["intercept"][:, ::thin] * record.y_scale
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(mean.shape, generator=generator, dtype=mean.dtype, device="cpu")
        noise = noise * self.sigma[:, ::thin] / math.sqrt(record.rows)
        return mean + noise - noise.mean()

    def _draws(self, thin: int = 1) -> dict[str, Tensor]:
        draws = {"coefficients": self.coefficients[:, ::thin], "intercept": self._intercept(thin)}
        return draws if self.classes else draws | {"sigma": self.sigma[:, ::thin]}

    def summary(self) -> pd.DataFrame:
        """A row for each column of x, then the intercept and sigma."""
        others = list(self._draws())[1:]
        table = grhmc.summarize(self._draws()).set_axis([*self.names, *others])
        table.insert(0, "prob_zero", self.prob_zero.tolist() + [0.0] * len(others))
        return table

    @on_the_host()
    def predict(self, x: Any, offset: Any = None) -> Prediction:
        """The predictive distribution of y at new rows.

        Args:
            x: The rows.
            offset: If the fit had one, and x lacks its column: an array, a number or a name.
        """
        record = self._record
        x, given = new_terms(x, {"offset": offset}, record.terms, record.term_columns)
        rows = as_matrix(record.columns.encode(x))
        if rows.shape[1] != len(self.names):
            raise grhmc.TargetError(
                f"x has {rows.shape[1]} columns; the fit has "
                f"{len(record.columns.array_columns or self.names)}."
            )
        terms = read_terms(given, range(len(rows)))
        thin = math.ceil(self.intercept.numel() / _MOST_PREDICTIVE_DRAWS)
        beta, intercept, *sigma = (draws.flatten(0, 1) for draws in self._draws(thin).values())
        scale = sigma[0][:, None] if sigma else None
        each = functools.partial(
            _predictive, beta, intercept, scale, rows, offset=terms.get("offset")
        )
        labels = Labels(self.classes, by_value=True)
        return Prediction(each, len(rows), _ROWS_AT_ONCE, labels.read if self.classes else None)

    @on_the_host()
    def plot(self) -> Any:
        """The standardised coefficients with 95% intervals, and P(zero), of up to 40 columns."""
        shown = self.prob_zero.argsort()[:40].sort().values
        draws = standardised(self.posterior).flatten(0, 1)[:, shown].double()
        low, middle, high = (draws.quantile(level, dim=0) for level in (0.025, 0.5, 0.975))
        figure, (left, right) = figures.subplots(
            1, 2, sharey=True, figsize=(9, 1.3 + 0.27 * len(shown))
        )
        places = range(len(shown))
        left.axvline(0, color="0.6", linewidth=0.8)
        left.hlines(places, low, high)
        left.plot(middle, places, "o", markersize=4)
        left.set_yticks(places, [self.names[n][:40] for n in shown.tolist()])
        left.set_xlabel("standardised coefficient (median, 95% interval)")
        left.invert_yaxis()
        right.barh(places, self.prob_zero[shown], color="0.5")
        right.set(xlabel="probability of exactly zero", xlim=(0, 1))
        return figures.keep_text_literal(figure)

    def save(self, path: File) -> None:
        """Write one file, for :func:`load`. It holds the draws and the data, and no code."""
        self.posterior.save(path)

    @on_the_host()
    def to_arviz(self) -> Any:
        """Up to 2,000 draws a chain, with the pointwise log likelihood and predictive draws."""
        record, thin = self._record, math.ceil(self.intercept.shape[1] / _MOST_ARVIZ_DRAWS)
        draws, terms = self._draws(thin), record.terms
        beta, intercept, *sigma = (values.flatten(0, 1) for values in draws.values())
        scale = sigma[0][:, None] if sigma else None
        each = _predictive(beta, intercept, scale, record.x, slice(None), terms.get("offset"))
        pointwise = log_density_of(each, record.y, terms.get("censored")) * terms.get("weights", 1)
        leading = draws["intercept"].shape
        return self.posterior.to_arviz(
            thin,
            coords={"column": self.names},
            dims={"coefficients": ["column"], "y": ["row"]},
            posterior=draws,
            log_likelihood={"y": pointwise.unflatten(0, leading)},
            posterior_predictive={"y": sample_from(each, 0).unflatten(0, leading)},
            observed_data={"y": record.y},
        )


def _predictive(
    beta: Tensor,
    intercept: Tensor,
    scale: Tensor | None,
    x: Tensor,
    rows: slice,
    offset: Tensor | None = None,
) -> Any:
    linear = beta @ x[rows].T + intercept[:, None] + (0.0 if offset is None else offset[rows])
    return (logistic if scale is None else normal)(linear, scale)


def standardised(posterior: grhmc.Posterior) -> Tensor:
    return posterior["plus"].relu() - posterior["minus"].relu()


def as_matrix(x: Tensor) -> Tensor:
    if x.ndim > 2:
        raise grhmc.TargetError(f"x must be a table of rows and columns, not {tuple(x.shape)}.")
    return x.double().reshape(len(x), -1)


def load(path: File) -> Fit:
    """Read the file at ``path``, which :meth:`Fit.save` wrote. No code in it is ever run."""
    return Fit(load_posterior(path, "regression"))
