"""A fitted network: predictions, convergence, figures and files."""

import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import torch_grhmc as grhmc
from _grhmc_shared.features import Columns
from _grhmc_shared.mixture import log_density_of, means_and_variances, sample_from
from _grhmc_shared.prediction import Prediction, in_chunks
from _grhmc_shared.saved import File
from _grhmc_shared.scores import Scorecard
from torch_grhmc.adapters import on_the_host

from .._data import inputs
from .._data.inputs import Inputs
from .._data.loaders import is_loader
from .._data.scaling import Scaling
from .._inspection.network import Arguments, Network
from .._model.likelihoods import Categorical, Likelihood
from .._model.predictive import Predictive
from .._model.target import needs_all_rows
from . import convergence, plots
from .new_rows import RowReader
from .record import digest_of
from .relevance import relevance

_MONITORED_ROWS = 20  # enough to show chains that differ, and few enough to read in a table
_ERROR_ROWS = 100  # with four chains, the Monte Carlo error is then known to about a tenth
_ERROR_DRAWS = 1000  # independent ones would leave an error of 3% at the very most
_RELEVANCE_DRAWS = 100  # the same draws serve each column, so their error mostly cancels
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
        ['calibration_error', 'coverage', 'log_density', 'rmse']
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
        self._x_scaling = Scaling(**posterior.attrs["x_scaling"])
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

    @on_the_host()
    def _find_error(self) -> float:
        predictive, rows = self._predictive, len(self.posterior.attrs["y"])
        holds_rows = self._likelihood.holds_rows
        step = 1 if holds_rows else math.ceil(rows / _ERROR_ROWS)
        span, thin = step * predictive.rows_at_once, predictive.thin(_ERROR_DRAWS)
        parts = (self._training_rows(slice(at, at + span, step)) for at in range(0, rows, span))
        distributions = (predictive.distribution(part, thin) for part in parts)
        return convergence.monte_carlo_error(distributions, len(self.posterior.stats.log_density))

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
            x, y = self.posterior.attrs["x"], self.posterior.attrs["y"]
        elif is_loader(x):
            own = isinstance(y, int | str | None)
            x, held = next(reader.stream(x, plots.MOST_ROWS, reader.item(y), own))
            y = held if own else reader.y(y)[: inputs.count(x)]
        else:
            x, y = reader.pair(x, y)
            x, y = reader.x(x), reader.y(y)
        whole = needs_all_rows(self._network, self._likelihood)
        overview = plots.Overview(self._predict_read, self.monitored(), self.posterior, whole)
        return overview.draw(inputs.mapped(Tensor.detach, x), y)

    def save(self, path: File) -> None:
        """Write one file, for :func:`load`. It holds the draws and training rows, and no code."""
        data = self.posterior.attrs
        if data.get("keeps_frozen", True):
            data["frozen"] = {name: value.cpu().clone() for name, value in self._frozen.items()}
        else:
            data["frozen_digest"] = digest_of(self._frozen)
        self.posterior.save(path)

    @on_the_host()
    def to_arviz(self) -> Any:
        """The draws for ArviZ, with the training rows' log likelihoods and predictive draws.

        Those serve its ``loo``, ``compare`` and ``plot_ppc``.
        """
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
