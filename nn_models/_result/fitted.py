"""A model with its draws and its record: the inside of a `Fit`."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import torch_grhmc as grhmc
from _grhmc_shared.encoding.features import Features
from _grhmc_shared.encoding.rows import Terms
from torch_grhmc.adapters import evaluating, full_precision, on_the_host

from .._data.batches import Batch
from .._data.inputs import Inputs
from .._formats import present_attrs
from .._inspection.network import Arguments, Network
from .._model.likelihoods import Categorical, Likelihood
from .._model.priors import Prior
from .._model.target import needs_all_rows
from . import convergence
from .adopted import inspect_on
from .beyond import slopes_of
from .predictive import Predictive
from .prior_draws import prior_draws
from .record import Record

_MONITORED_ROWS = 20  # enough to show chains that differ, and few enough to read in a table
_ERROR_ROWS = 100  # with four chains, the Monte Carlo error is then known to about a tenth
_ERROR_DRAWS = 1000  # independent ones would leave an error of 3% at the very most
_SLOPE_DRAWS = 8  # a column's effect need only be known roughly
_LARGEST_RATIO = 1e6  # of a mean under the prior of a log link, to y's usual size
_NORM_ROWS = 256  # from which a draw of the prior gets its BatchNorm statistics
_CHECKED_ROWS = 4  # another network differs at nearly every row


class Fitted:
    """`features` are what a frozen front has made of the training rows, if they are at hand."""

    def __init__(
        self,
        posterior: grhmc.Posterior,
        network: Network,
        likelihood: Likelihood,
        frozen: dict[str, Tensor],
        features: Sequence[Tensor] | None = None,
        prior: Prior | None = None,
    ) -> None:
        self.posterior, self.network, self.likelihood = posterior, network, likelihood
        self.frozen, self.training_features, self._prior = frozen, features, prior
        self._monitored: dict[str, Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "record"}

    @property
    def prior(self) -> Prior | None:
        """None for an object of the user's own that has been through a file."""
        return self._prior or (Prior.restored(self.record.prior) if self.record.prior else None)

    def with_posterior(self, posterior: grhmc.Posterior) -> "Fitted":
        """The same model, with other draws."""
        posterior.attrs = dict(self.posterior.attrs)
        model = self.network, self.likelihood, self.frozen, self.training_features, self._prior
        return Fitted(posterior, *model)

    @property
    def monte_carlo_error(self) -> float:
        if self.record.monte_carlo_error is None:
            self.judge()
        return float(self.record.monte_carlo_error)  # type: ignore[arg-type]

    def monitored(self) -> dict[str, Tensor]:
        self._monitored = self._monitored or self._find_monitored()
        return dict(self._monitored)

    def summary(self) -> pd.DataFrame:
        values = self.monitored()
        predictions = {"prediction": values.pop("prediction")}
        levels = {"log_density": self.posterior.stats.log_density}
        return grhmc.summarize(values | levels | predictions)

    @functools.cached_property
    def record(self) -> Record:
        return Record.from_attrs(present_attrs(self.posterior.attrs))

    def keep(self, **fields: Any) -> None:
        self.record = dataclasses.replace(self.record, **fields)
        self.posterior.attrs.update(fields)

    @property
    def predictive(self) -> Predictive:
        return Predictive(self.posterior, self.network, self.likelihood, self.record)

    def inspect_on(self, x: Inputs) -> Record:
        with evaluating():
            if not self.record.has_seen_rows:  # unless another thread has come first
                self.keep(**inspect_on(self.network, self.likelihood, x, is_guess=False))
                self.keep(check=self.check_outputs())
        return self.record

    @property
    def is_whole(self) -> bool:
        return needs_all_rows(self.network, self.likelihood)

    def at_training_rows(
        self, step: int, thin: int, predictive: Predictive | None = None
    ) -> Iterator[tuple[Any, Tensor, Terms]]:
        """The distributions of every `step`-th, some at a time, with their y and their terms."""
        predictive, training = predictive or self.predictive, self.record.training
        span = step * predictive.rows_at_once
        for rows in (slice(at, at + span, step) for at in range(0, training.rows, span)):
            terms = {name: values[rows] for name, values in training.terms.items()}
            each = predictive.distribution(self.training_rows(rows), thin, terms.get("offset"))
            yield each, training.y[rows].double().reshape(each.batch_shape[1:]), terms

    @on_the_host()
    def judge(self) -> list[tuple[Any, Tensor, Terms]]:
        """Finds the Monte Carlo error. Returns the rows behind it."""
        step = 1 if self.likelihood.holds_rows else math.ceil(len(self.record.y) / _ERROR_ROWS)
        parts = list(self.at_training_rows(step, self.predictive.thin(_ERROR_DRAWS)))
        chains = len(self.posterior.stats.log_density)
        self.keep(monte_carlo_error=convergence.monte_carlo_error(parts, chains))
        return parts

    def find_slopes(self) -> None:
        """For a table of "auto", by which its doubt grows beyond each column's range."""
        features, predictive = self.record.x_units, self.predictive
        if not isinstance(features, Features) or features.ranges is None:
            return

        def outputs_at(x: Tensor) -> Tensor:
            arguments = Arguments(Inputs(x), (), slice(None))
            outputs = predictive.outputs(arguments, predictive.thin(_SLOPE_DRAWS))
            return outputs.flatten(0, 1)[..., : predictive.means_count]

        self.keep(slopes=slopes_of(features, self.spread_rows(_ERROR_ROWS).x.value, outputs_at))

    def noise(self) -> dict[str, Tensor]:
        found = self.likelihood.monitored(self.predictive.parameters(1), self.record.y_units)
        spread = (self.record.calibration or {}).get("spread", 1.0)
        if "sigma" in found:
            found["sigma"] = found["sigma"] * spread
        if "shape" in found:
            found["shape"] = found["shape"] / spread**2
        return {name: values.squeeze(2) for name, values in found.items()}

    @on_the_host()
    def _find_monitored(self) -> dict[str, Tensor]:
        outputs = self.predictive.calibrated_outputs(self.spread_rows(_MONITORED_ROWS))
        if isinstance(self.likelihood, Categorical):
            labels = self.record.y[0].numel()
            outputs = outputs.reshape(*outputs.shape[:3], labels, -1)[..., 0, :]
            likeliest = outputs.softmax(-1).mean((0, 1)).argmax(-1, keepdim=True)
            outputs = outputs.log_softmax(-1).take_along_dim(likeliest[None, None], -1)
        center, scale = (v.reshape(-1)[0] for v in self.record.y_scaling.values())
        first = outputs.reshape(*outputs.shape[:3], -1)[..., 0] * scale + center
        if self.likelihood.has_log_link:  # in y's own units, and without an offset
            largest = self.record.largest_output or math.inf
            first = first.clamp(max=center + largest * scale).exp()
        return self.noise() | {"prediction": first}

    @on_the_host()
    def before_the_data(self, draws: int) -> "Fitted":
        if not (prior := self.prior):
            raise ValueError(
                "This fit does not hold its prior, which is an object of your own, of your "
                "own loop or of an older release. Use nn_models.fit; a short run will do."
            )
        rows, model = self.spread_rows(_NORM_ROWS), (self.network, self.likelihood)
        fit = self.with_posterior(prior_draws(self.posterior, prior, *model, rows, draws))
        fit.keep(calibration=None, selection=None)
        if self.likelihood.has_log_link:
            unit = float(self.record.y_scaling["scale"].max())
            largest = math.log(_LARGEST_RATIO) / unit
            fit.keep(largest_output=max(largest, float(self.check_outputs().abs().max())))
        return fit

    def replace_rows(self, training: Batch, **fields: Any) -> None:
        self.keep(x=training.x.value, y=training.y, terms=dict(training.terms), **fields)
        self.training_features, self._monitored = None, {}
        self.keep(check=self.check_outputs())

    def need_rows(self, what: str) -> None:
        if self.record.has_rows:
            return
        cause, remedy = "was saved with data=False", "Use the whole fit"
        if self.record.is_from_a_posterior:
            cause, remedy = "was made from a posterior alone", "Use nn_models.fit"
        raise ValueError(
            f"{what} needs the training rows, and this fit {cause}. {remedy}, or score and plot "
            "rows of your own with score(x, y) and plot(x, y)."
        )

    def check_outputs(self) -> Tensor:
        """Of each chain's first draw, by which `load` knows the network again."""
        thin = self.posterior.stats.log_density.shape[1]
        with full_precision(next(self.network.parameters()).device):
            each = self.predictive.one_by_one(self.spread_rows(_CHECKED_ROWS), thin)
            return torch.stack(list(each))

    def spread_rows(self, count: int) -> Arguments:
        return self.training_rows(slice(None, None, math.ceil(len(self.record.y) / count)))

    def training_rows(self, rows: slice) -> Arguments:
        record, known = self.record, self.training_features
        x, features, kept = self.network.arguments(record.training.x, known or (), rows)
        x = x.widened().scaled(record.x_units)
        with evaluating():
            return Arguments(x, features or self.network.front.evaluate(x), kept)
