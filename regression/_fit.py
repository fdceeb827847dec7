"""Fitting the regression, and its result in the data's units."""

import dataclasses
import functools
import warnings
from typing import Any, Unpack

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Normal

import torch_grhmc as grhmc
from _grhmc_shared.encoding.arrays import as_tensor, check_rows
from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.missing import drop_incomplete_rows
from _grhmc_shared.prediction import Prediction, figures
from _grhmc_shared.prediction.mixture import sample_from
from _grhmc_shared.saved import File, given, load_posterior
from torch_grhmc.adapters import SamplerOptions, lists_options, on_the_host

from ._model import SpikeAndSlab

_DEFAULTS = {"max_steps": 400, "kinks": "exact", "metric": "variance"}
_PROBABILITY_ERROR = 0.0125  # the Monte Carlo error of P(zero) beyond which a run is too short
_MOST_PREDICTIVE_DRAWS = 4000  # enough for the ends of a 90% interval
_ROWS_AT_ONCE = 1000  # whose means at those draws take 32 MB


class Fit:
    """A regression's posterior, in the data's units.

    Attributes:
        coefficients: Draws, of shape (chains, draws, columns).
        intercept: Draws, of shape (chains, draws).
        sigma: Draws of the noise scale.
        prob_zero: For each column, the probability that its coefficient is zero.
        names: Of the columns.
        posterior: The sampler's own draws and statistics.
    """

    def __init__(self, posterior: grhmc.Posterior) -> None:
        self.posterior = posterior
        data = posterior.attrs
        self.names: list[str] = data["names"]
        self.coefficients = _standardised(posterior).double() * data["y_scale"] / data["x_scale"]
        self.intercept: Tensor = data["y_mean"] - self.coefficients @ data["x_mean"]
        self.sigma: Tensor = (posterior["log_variance"].double() / 2).exp() * data["y_scale"]
        self.prob_zero = (self.coefficients == 0).double().mean((0, 1))

    def summary(self) -> pd.DataFrame:
        """A row for each column of x, then the intercept and sigma."""
        draws = {"b": self.coefficients, "intercept": self.intercept, "sigma": self.sigma}
        table = grhmc.summarize(draws).set_axis([*self.names, "intercept", "sigma"])
        table.insert(0, "prob_zero", [*self.prob_zero.tolist(), 0.0, 0.0])
        return table

    @on_the_host()
    def predict(self, x: Any) -> Prediction:
        """The predictive distribution of y at new rows."""
        rows = _matrix(Columns.from_attrs(self.posterior.attrs).encode(x))
        if rows.shape[1] != len(self.names):
            raise grhmc.TargetError(
                f"x has {rows.shape[1]} columns; the fit has {len(self.names)}."
            )
        thin = -(-self.sigma.numel() // _MOST_PREDICTIVE_DRAWS)
        beta, intercept, sigma = (
            draws[:, ::thin].flatten(0, 1)
            for draws in (self.coefficients, self.intercept, self.sigma)
        )
        # The model is centred, so the doubt about the mean of y is added here.
        scale = sigma[:, None] * (1 + 1 / self.posterior.attrs["rows"]) ** 0.5
        each = functools.partial(_predictive, beta, intercept, scale, rows)
        return Prediction(each, len(rows), _ROWS_AT_ONCE)

    @on_the_host()
    def plot(self) -> Any:
        """The standardised coefficients with 95% intervals, and P(zero), of up to 40 columns."""
        shown = self.prob_zero.argsort()[:40].sort().values
        draws = _standardised(self.posterior).flatten(0, 1)[:, shown].double()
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
        x, y = self.posterior.attrs["x"], self.posterior.attrs["y"]
        thin = -(-self.sigma.shape[1] // 2000)
        draws = {n: getattr(self, n)[:, ::thin] for n in ("coefficients", "intercept", "sigma")}
        mean = draws["coefficients"] @ x.T + draws["intercept"][..., None]
        each = Normal(mean, draws["sigma"][..., None])
        return self.posterior.to_arviz(
            thin,
            posterior=draws,
            log_likelihood={"y": each.log_prob(y)},
            posterior_predictive={"y": sample_from(each, 0)},
            observed_data={"y": y},
        )


def _predictive(beta: Tensor, intercept: Tensor, scale: Tensor, x: Tensor, rows: slice) -> Normal:
    return Normal(beta @ x[rows].T + intercept[:, None], scale)


def _standardised(posterior: grhmc.Posterior) -> Tensor:
    return posterior["plus"].relu() - posterior["minus"].relu()


def _matrix(x: Tensor) -> Tensor:
    if x.ndim > 2:
        raise grhmc.TargetError(f"x must be a table of rows and columns, not {tuple(x.shape)}.")
    return x.double().reshape(len(x), -1)


@lists_options("draws", "warmup", "max_steps", "kinks", "metric")
@on_the_host()
def fit(
    x: Any,
    y: Any,
    prior_zero: float = 0.5,
    slab_variance: float = 1.0,
    **options: Unpack[SamplerOptions],
) -> Fit:
    """Regress y on the columns of x, under a prior that can make a coefficient exactly zero.

    Args:
        x: A tensor, an array or a DataFrame of rows and columns.
        y: A number for each row.
        prior_zero: The prior probability that a coefficient is zero.
        slab_variance: Its prior variance otherwise, with x and y standardised.
        **options: Those of :func:`torch_grhmc.sample`.

    Example:
        >>> fit = regression.fit(*regression.simulate(), draws=500, seed=0)
        >>> fit.prob_zero.shape == fit.coefficients.shape[2:]
        True
    """
    x, y = drop_incomplete_rows(x, y)
    columns = Columns.of(x)
    columns.note_ignored()
    columns = dataclasses.replace(columns.without_ignored(), fills={})
    rows, response = _matrix(columns.encode(x)), as_tensor(y, "y").double()
    check_rows(len(rows), response)
    if response.numel() != len(rows) or len(rows) < 3:
        raise grhmc.TargetError("y must be one number for each row, and there must be three rows.")
    response = response.reshape(-1)
    names = columns.names or [f"x{number}" for number in range(rows.shape[1])]
    for name, column in zip([*names, "y"], [*rows.T, response], strict=True):
        if column.min() == column.max():
            raise grhmc.TargetError(f"Column '{name}' is constant. Leave it out of the regression.")
    (x_scale, x_mean), (y_scale, y_mean) = torch.std_mean(rows, 0), torch.std_mean(response)
    model = SpikeAndSlab(
        (rows - x_mean) / x_scale, (response - y_mean) / y_scale, prior_zero, slab_variance
    )

    def monitor(posterior: grhmc.Posterior) -> dict[str, Tensor]:
        coefficients = zip(names, _standardised(posterior).unbind(-1), strict=True)
        return {f"'{name}'": c for name, c in coefficients} | {"sigma": posterior["log_variance"]}

    # A coefficient seldom passes between spike and slab, so P(zero) needs many draws.
    draws = max(1000, min(24_000, 320_000 // rows.shape[1]))
    chosen: dict[str, Any] = _DEFAULTS | {"draws": draws, "monitor": monitor} | given(options)
    if isinstance(chosen["draws"], int):  # and the scales need a warm-up that sees it pass
        chosen.setdefault("warmup", min(max(400, chosen["draws"] // 8), 3000))
    posterior = grhmc.sample(model, **chosen)
    posterior.attrs.update(
        adapter="regression",
        **columns.attrs(),
        names=names,
        rows=len(rows),
        x=rows,
        y=response,
        target=str(getattr(y, "name", None) or "y"),
        x_mean=x_mean,
        x_scale=x_scale,
        y_mean=y_mean,
        y_scale=y_scale,
    )
    result = Fit(posterior)
    _check_length(result)
    return result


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


def load(path: File) -> Fit:
    """Read the file at ``path``, which :meth:`Fit.save` wrote. No code in it is ever run."""
    return Fit(load_posterior(path, "regression"))
