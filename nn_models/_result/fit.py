"""A fitted network: predictions, convergence, figures and files."""

import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.prediction import Prediction, in_chunks
from _grhmc_shared.prediction.mixture import log_density_of, means_and_variances, sample_from
from _grhmc_shared.prediction.scores import Scorecard
from _grhmc_shared.saved import File
from torch_grhmc.adapters import on_the_host

from .._data import inputs
from .._data.inputs import Inputs
from .._data.loaders import is_loader
from .._inspection.network import Arguments, Network
from .._model.likelihoods import Bernoulli, Categorical, Likelihood
from .._model.predictive import Predictive
from .._model.target import needs_all_rows
from . import convergence, plots, serving
from .new_rows import RowReader
from .record import digest_of, x_scaling_of
from .relevance import relevance
from .smaller import in_float32, made_up_rows, thinned

_MONITORED_ROWS = 20  # enough to show chains that differ, and few enough to read in a table
_ERROR_ROWS = 100  # with four chains, the Monte Carlo error is then known to about a tenth
_ERROR_DRAWS = 1000  # independent ones would leave an error of 3% at the very most
_RELEVANCE_DRAWS = 100  # the same draws serve each column, so their error mostly cancels
_BOTORCH_DRAWS = 128  # as many as its Monte Carlo acquisitions commonly take
_CHECKED_ROWS = 4  # another network differs at nearly every row


class Fit:
    """A network's posterior, from :func:`fit` or :func:`load`.

    Attributes:
        posterior: The draws. The weights are named ``net.<name>``, and are those for inputs and
            outputs as they were scaled.
        classes: The names of the classes, if y had any.

    Example:
        >>> fit.predict(x).mean.shape
        torch.Size([60])
        >>> sorted(fit.score(x, y))
        ['calibration_error', 'coverage', 'crps', 'log_density', 'rmse']
    """

    def __init__(
        self,
        posterior: grhmc.Posterior,
        network: Network,
        likelihood: Likelihood,
        frozen: dict[str, Tensor],
        features: Sequence[Tensor] | None = None,
    ) -> None:
        self.posterior = posterior
        self._network, self._likelihood, self._frozen = network, likelihood, frozen
        self._training_features = features
        self._x_scaling = x_scaling_of(posterior.attrs)
        self._monitored: dict[str, Tensor] = {}
        self.classes: list[str] = posterior.attrs["classes"]

    @property
    def _predictive(self) -> Predictive:
        return Predictive(self.posterior, self._network, self._likelihood)

    @property
    def _reader(self) -> RowReader:
        return RowReader(self.posterior.attrs, self._network)

    def __repr__(self) -> str:
        data, stats = self.posterior.attrs, self.posterior.stats
        chains, draws = stats.log_density.shape
        how = " from mini-batches" * (stats.integrator == "minibatch")
        how += f" at temperature {self.temperature:g}" * (self.temperature != 1)
        error = f"{'at least ' * (chains == 1)}{self.monte_carlo_error:.1%} of their sd"
        error = "unknown" if math.isnan(self.monte_carlo_error) else error
        run = f"{chains} chains x {draws} draws{how}"
        lines = [f"Fit({run}; the Monte Carlo error of the predictions is {error})"]
        if data.get("too_wide"):
            lines.append('N(0, 1) weights are large for so wide a network; try prior="learned"')
        return "\n".join([*lines, self._describe_data()])

    def _describe_data(self) -> str:
        data, reading = self.posterior.attrs, self._network.reading
        kind = self._likelihood.outputs_are if reading.kind == "logits" else reading.kind
        x_words, y_words = (
            data.get(f"{v}_words", "as it is" if scaling.is_none else "standardised")
            for v, scaling in (("x", self._x_scaling), ("y", self._predictive.y_scaling))
        )
        y_words = f"as {len(self.classes)} classes" if data.get("by_value") else y_words
        return (
            f"{data.get('rows', len(data['y'])):,} rows; x {x_words}; y {y_words}; outputs read "
            f"as {kind}"
            + " of the next token" * reading.next_token
            + "; the rows interact, so they are never split" * self._network.rows_interact
        )

    @property
    def temperature(self) -> float:
        """The one that was sampled at. At 1 the draws are the posterior's own."""
        return self.posterior.stats.temperature

    @property
    def monte_carlo_error(self) -> float:
        """The error of the predictive means, as a share of the predictions' whole sd.

        It comes from the spread between chains, at 100 training rows. Under 0.05 a longer run
        would hardly change them. With one chain it is a lower bound.
        """
        data = self.posterior.attrs
        if "monte_carlo_error" not in data:
            data["monte_carlo_error"] = self._find_error()
        return float(data["monte_carlo_error"])

    def _at_some_rows(self) -> Iterator[tuple[Any, Tensor]]:
        """Distributions of evenly spaced training rows, with their y."""
        predictive, y = self._predictive, self.posterior.attrs["y"]
        step = 1 if self._likelihood.holds_rows else math.ceil(len(y) / _ERROR_ROWS)
        span, thin = step * predictive.rows_at_once, predictive.thin(_ERROR_DRAWS)
        for rows in (slice(at, at + span, step) for at in range(0, len(y), span)):
            yield predictive.distribution(self._training_rows(rows), thin), y[rows]

    @on_the_host()
    def _find_error(self) -> float:
        distributions = (each for each, _ in self._at_some_rows())
        return convergence.monte_carlo_error(distributions, len(self.posterior.stats.log_density))

    @on_the_host()
    def _judge(self, remedy: str) -> str:
        """Finds the Monte Carlo error, and whether the run is still on its way to a fit."""
        pairs, chains = list(self._at_some_rows()), len(self.posterior.stats.log_density)
        error = convergence.monte_carlo_error((each for each, _ in pairs), chains)
        self.posterior.attrs["monte_carlo_error"] = error
        return convergence.unfitted(pairs, chains, self._likelihood.continuous, remedy)

    @property
    def sigma(self) -> Tensor:
        """The noise scale in the units of y: (chains, draws), and by output if several."""
        if "likelihood.log_sigma" not in self.posterior:
            raise AttributeError(
                "This likelihood has no single noise scale; see Prediction.noise_std."
            )
        scaled = self.posterior["likelihood.log_sigma"].double().exp()
        return (scaled * self._predictive.y_scaling.scale).squeeze(2)

    def monitored(self) -> dict[str, Tensor]:
        """The draws that ``summary`` describes. Weights are not: chains differ in their order."""
        self._need_rows("summary()")
        self._monitored = self._monitored or self._find_monitored()
        return dict(self._monitored)

    @on_the_host()
    def _find_monitored(self) -> dict[str, Tensor]:
        outputs = self._predictive.outputs(self._spread_rows(_MONITORED_ROWS), thin=1)
        if isinstance(self._likelihood, Categorical):
            labels = self.posterior.attrs["y"][0].numel()
            outputs = outputs.reshape(*outputs.shape[:3], labels, -1)[..., 0, :]
            likeliest = outputs.softmax(-1).mean((0, 1)).argmax(-1, keepdim=True)
            outputs = outputs.log_softmax(-1).take_along_dim(likeliest[None, None], -1)
        values = {"sigma": self.sigma} if "likelihood.log_sigma" in self.posterior else {}
        if "likelihood.log_extra_df" in self.posterior:
            values["df"] = 2 + self.posterior["likelihood.log_extra_df"].exp().squeeze(2)
        center, scale = (v.reshape(-1)[0] for v in vars(self._predictive.y_scaling).values())
        first = outputs.reshape(*outputs.shape[:3], -1)[..., 0]
        return values | {"prediction": first * scale + center}

    def summary(self) -> pd.DataFrame:
        """Means, R-hat and ESS of the noise scale, the log density and 20 rows' outputs."""
        values = self.monitored()
        predictions = {"prediction": values.pop("prediction")}
        return grhmc.summarize(
            values | {"log_density": self.posterior.stats.log_density} | predictions
        )

    @on_the_host()
    def predict(self, x: Any) -> Prediction:
        """The predictive distribution, from up to 2,000 evenly spaced draws.

        Args:
            x: Rows as ``fit`` took them. A loader is read a batch at a time. If a tensor requires
                a gradient, then ``mean``, ``std`` and ``model_std`` are differentiable in it.
        """
        if is_loader(x):
            return Prediction._of_parts(functools.partial(self._streamed, x), self._read_y)
        return Prediction._of_parts(self._parts(self._reader.x(x)), self._read_y)

    def _predict_read(self, x: Inputs) -> Prediction:
        """For rows and a y that have been read already."""
        return Prediction._of_parts(self._parts(x), lambda y: y)

    def _parts(self, x: Inputs, thin: int | None = None) -> Any:
        """A function that gives the rows' distributions, some at a time."""
        known = self.posterior.attrs["x"]
        if self._likelihood.holds_rows and not _are_equal(x, known):
            raise grhmc.TargetError(
                "The likelihood holds a value for each training row, so it cannot predict other "
                "rows. Make that value a column of x, or of y."
            )
        rows, predictive = self._x_scaling.apply(x), self._predictive
        features = self._network.front.evaluate(rows)
        at = functools.partial(self._distribution_at, rows, features, thin or predictive.thin())
        return functools.partial(in_chunks, at, inputs.count(x), predictive.rows_at_once)

    def _streamed(self, source: Any) -> Iterator[Any]:
        reader = self._reader
        for x, _ in reader.stream(source, self._predictive.rows_at_once, reader.item(None), False):
            yield from self._parts(x)()

    @on_the_host()
    def score(self, x: Any, y: Any = None) -> dict[str, float]:
        """As ``predict(x).scores(y)``.

        Args:
            x: Rows, or a ``Dataset`` or ``DataLoader`` of pairs (x, y), which is read once.
            y: The targets, or with a loader the place or key of the item that holds them.
        """
        reader = self._reader
        if not (is_loader(x) and isinstance(y, int | str | None)):
            x, y = reader.pair(x, y)
            return self.predict(x).scores(y)
        card = Scorecard()
        for rows, observed in reader.stream(x, self._predictive.rows_at_once, reader.item(y), True):
            for pair in self._predict_read(rows)._with_y(observed):
                card.add(*pair)
        return card.scores()

    @on_the_host()
    def relevance(self) -> "pd.Series[float]":
        """How much each column of a table matters to the predictions.

        Returns:
            By column, the largest first: the share of the predictions' variance over the training
            rows that shuffling it changes. A text column counts as one. The shares add up to about
            one, or to more where columns interact or stand in for each other.
        """
        self._need_rows("relevance()")
        x, thin = self.posterior.attrs["x"], self._predictive.thin(_RELEVANCE_DRAWS)
        whole = needs_all_rows(self._network, self._likelihood)
        if not isinstance(x, Tensor) or x.ndim != 2 or whole:
            raise ValueError("relevance() needs x to be one table, of rows that stand alone.")

        def means(rows: Tensor) -> Tensor:
            parts = self._parts(rows, thin)()
            return torch.cat([means_and_variances(each)[0].mean(0) for each in parts])

        named = Columns.from_attrs(self.posterior.attrs).places
        return relevance(means, x, named or {column: [column] for column in range(x.shape[1])})

    @on_the_host()
    def plot(self, x: Any = None, y: Any = None) -> Any:
        """A matplotlib figure of predictions, calibration and traces.

        Args:
            x: Rows as for :meth:`score`. The default is the training rows.
            y: Their targets.
        """
        reader = self._reader
        if x is None:
            self._need_rows("A figure of the training rows")
            x, y = self.posterior.attrs["x"], self.posterior.attrs["y"]
        elif is_loader(x):
            own = isinstance(y, int | str | None)
            x, held = next(reader.stream(x, plots.MOST_ROWS, reader.item(y), own))
            y = held if own else reader.y(y)[: inputs.count(x)]
        else:
            x, y = reader.pair(x, y)
            x, y = reader.x(x), reader.y(y)
        whole = needs_all_rows(self._network, self._likelihood)
        traces = self._monitored or self._find_monitored()
        overview = plots.Overview(self._predict_read, traces, self.posterior, whole)
        return overview.draw(inputs.mapped(Tensor.detach, x), y)

    @on_the_host()
    def encode(self, x: Any) -> Any:
        """The input of :meth:`to_module`: for a table, a float64 tensor with a column for each of
        the training table's. A category is its place among the levels, or -1 if it is new, a date
        is a count of days since 1970, and a missing value is NaN. Other rows become tensors."""
        rows, columns = self._reader.x(x), Columns.from_attrs(self.posterior.attrs)
        return columns.codes(x) if columns.levels and columns.spreads else rows

    @on_the_host()
    def to_module(self, draws: int = 32) -> nn.Module:
        """A plain module for ``torch.export``, which holds the draws and all the preprocessing.

        It takes the rows that :meth:`encode` gives, and returns their predictive mean and standard
        deviation, or the classes' probabilities.

        Args:
            draws: How many it holds. They are spread evenly over the chains.
        """
        return serving.checked_module(self._with_draws(draws))

    @on_the_host()
    def to_botorch(self, draws: int | None = None) -> Any:
        """A BoTorch ``Model``, whose posterior holds draws of the function. It takes rows as
        :meth:`encode` gives them, and needs the ``botorch`` extra.

        Args:
            draws: How many it holds; by default up to 128.
        """
        if isinstance(self._likelihood, Categorical | Bernoulli):
            raise ValueError(
                "BoTorch optimises a number, and this fit predicts classes. Fit a numeric y, or "
                "use predict(x).means, which has each draw's probabilities."
            )
        from .botorch import FitModel  # noqa: PLC0415

        most = min(_BOTORCH_DRAWS, self.posterior.stats.log_density.numel())
        return FitModel(serving.Served(self._with_draws(draws or most), torch.float64))

    def _with_draws(self, count: int) -> "Fit":
        posterior = thinned(self.posterior, count)
        return Fit(
            posterior, self._network, self._likelihood, self._frozen, self._training_features
        )

    @on_the_host()
    def save(self, path: File, draws: int | None = None, data: bool = True) -> None:
        """Write one file, whole or not at all, for :func:`load`. It holds no code.

        Args:
            path: The file.
            draws: Keep only this many, spread evenly over the chains, and in float32.
            data: Whether to keep the training rows and their targets. Without them the file still
                has the names of the columns, levels and classes, each column's mean and quantiles,
                and the weights. Figures of those rows, ``summary``, ``relevance`` and ``to_arviz``
                then cannot be had.
        """
        fit = self
        if draws is not None or not data:
            fit = self._with_draws(
                self.posterior.stats.log_density.numel() if draws is None else draws
            )
            fit._shrink(single=draws is not None, keeps_rows=data)
        attrs = fit.posterior.attrs
        if attrs.get("keeps_frozen", True):
            attrs["frozen"] = {name: value.cpu().clone() for name, value in self._frozen.items()}
        else:
            attrs["frozen_digest"] = digest_of(self._frozen)
        fit.posterior.save(path)

    def _shrink(self, single: bool, keeps_rows: bool) -> None:
        """Of a copy that `_with_draws` has made."""
        attrs = self.posterior.attrs
        if single:
            self.posterior = in_float32(self.posterior)
        if attrs.get("has_rows", True):
            attrs["monte_carlo_error"] = self._find_error()
        if not keeps_rows:
            if needs_all_rows(self._network, self._likelihood):
                raise ValueError(
                    "This model needs its training rows to predict. Leave out data=False."
                )
            attrs.update(
                made_up_rows(attrs), has_rows=False, rows=attrs.get("rows", len(attrs["y"]))
            )
            self._training_features = None
        attrs["check"] = self._check_outputs()
        attrs.setdefault("check_tolerance", 0.0)

    def _need_rows(self, what: str) -> None:
        if not self.posterior.attrs.get("has_rows", True):
            raise ValueError(
                f"{what} needs the training rows, and this fit was saved with data=False. Use "
                "the whole fit, or score and plot rows of your own with score(x, y) and plot(x, y)."
            )

    @on_the_host()
    def to_arviz(self) -> Any:
        """The draws for ArviZ, with the training rows' log likelihoods and predictive draws.

        Those serve its ``loo``, ``compare`` and ``plot_ppc``.
        """
        self._need_rows("Leave-one-out in ArviZ")
        data, predictive = self.posterior.attrs, self._predictive
        y, leading = data["y"], self.posterior.stats.log_density.shape
        if len(y) < data.get("rows", 0):
            warnings.warn(
                f"ArviZ gets {len(y):,} of the {data['rows']:,} training rows, since the rest were "
                "streamed or have other shapes.",
                stacklevel=3,
            )
        pointwise, replicated = [], []
        for first in range(0, len(y), predictive.rows_at_once):
            rows = slice(first, first + predictive.rows_at_once)
            each = predictive.distribution(self._training_rows(rows), 1)
            pointwise.append(log_density_of(each, y[rows].double().reshape(each.batch_shape[1:])))
            if not getattr(self._likelihood, "takes_y", False):
                replicated.append(sample_from(each, first).reshape(-1, *y[rows].shape))
        if self.temperature != 1:
            pointwise = []
            warnings.warn(
                f"The log likelihoods are left out: at temperature {self.temperature:g}, ArviZ's "
                "leave-one-out would be wrong. Score held-out rows, or fit at temperature=1.",
                stacklevel=3,
            )
        groups = {"log_likelihood": pointwise, "posterior_predictive": replicated}
        return self.posterior.to_arviz(
            posterior={**self.monitored(), **self.posterior},
            observed_data={"y": y},
            **{n: {"y": torch.cat(p, 1).unflatten(0, leading)} for n, p in groups.items() if p},  # type: ignore[arg-type]
        )

    def _check_outputs(self) -> Tensor:
        """Of each chain's first draw, by which `load` knows the network again."""
        thin = self.posterior.stats.log_density.shape[1]
        return self._predictive.one_by_one(self._spread_rows(_CHECKED_ROWS), thin)

    def _spread_rows(self, count: int) -> Arguments:
        step = math.ceil(len(self.posterior.attrs["y"]) / count)
        return self._training_rows(slice(None, None, step))

    def _training_rows(self, rows: slice) -> Arguments:
        known = self._training_features
        x, features, kept = self._network.arguments(self.posterior.attrs["x"], known or (), rows)
        x = self._x_scaling.apply(inputs.widened(x))
        return x, features or self._network.front.evaluate(x), kept

    # A pickled Prediction calls the next two by name.
    def _read_y(self, y: Any) -> Tensor:
        return self._reader.y(y)

    def _distribution_at(self, x: Inputs, features: Sequence[Tensor], thin: int, at: slice) -> Any:
        return self._predictive.distribution(self._network.arguments(x, features, at), thin)


def _are_equal(x: Inputs, other: Inputs) -> bool:
    pairs = zip(inputs.tensors(x), inputs.tensors(other), strict=True)
    return all(torch.equal(a, b.to(a)) for a, b in pairs)
