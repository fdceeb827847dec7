"""A fitted network: predictions, convergence, figures and files."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.encoding.features import Features
from _grhmc_shared.encoding.rows import TERMS, Terms, counted
from _grhmc_shared.prediction.mixture import means_and_variances
from _grhmc_shared.prediction.prediction import Prediction, in_chunks, paired
from _grhmc_shared.prediction.scores import Scorecard
from _grhmc_shared.saved import File
from torch_grhmc.adapters import evaluating, full_precision, on_the_host, remarks_on

from .._data.batches import Batch
from .._data.inputs import Inputs
from .._data.loaders import is_loader
from .._formats import present_attrs
from .._inspection.network import Arguments, Network
from .._model.likelihoods import Categorical, Labelled, Likelihood
from .._model.priors import Prior
from .._model.target import needs_all_rows
from . import arviz, convergence, held_out, plots, serving
from .adopted import inspect_on
from .beyond import slopes_of
from .calibration import choose_factors, describe_factors
from .new_rows import RowReader
from .predictive import Predictive
from .prior_draws import prior_draws
from .record import Record, digest_of
from .relevance import relevance
from .selection import describe_selection
from .smaller import smaller, thinned

_MONITORED_ROWS = 20  # enough to show chains that differ, and few enough to read in a table
_ERROR_ROWS = 100  # with four chains, the Monte Carlo error is then known to about a tenth
_ERROR_DRAWS = 1000  # independent ones would leave an error of 3% at the very most
_RELEVANCE_DRAWS = 100  # the same draws serve each column, so their error mostly cancels
_SLOPE_DRAWS = 8  # a column's effect need only be known roughly
_LARGEST_RATIO = 1e6  # of a mean under the prior of a log link, to y's usual size
_BOTORCH_DRAWS = 128  # as many as its Monte Carlo acquisitions commonly take
_PRIOR_DRAWS = 1000  # enough for the ends of a 90% interval
_NORM_ROWS = 256  # from which a draw of the prior gets its BatchNorm statistics
_CHECKED_ROWS = 4  # another network differs at nearly every row


class Fit:
    """A network's posterior, from :func:`fit`, :func:`from_posterior` or :func:`load`.

    Attributes:
        posterior: The draws. The weights are named ``net.<name>``, and are those for inputs and
            outputs as they were scaled.
        classes: The names of the classes, if y had any.

    Examples:
        >>> fit.predict(x).mean.shape
        torch.Size([60])
        >>> sorted(fit.score(x, y))
        ['calibration_error', 'coverage', 'crps', 'log_density', 'rmse']
    """

    _prior: Prior | None = None  # unless it has to be made from the record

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
        self._monitored: dict[str, Tensor] = {}
        self.classes: list[str] = self._record.classes

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_record"}

    @functools.cached_property
    def _record(self) -> Record:
        return Record.from_attrs(present_attrs(self.posterior.attrs))

    def _keep(self, **fields: Any) -> None:
        self._record = dataclasses.replace(self._record, **fields)
        self.posterior.attrs.update(fields)

    def _with(self, posterior: grhmc.Posterior) -> "Fit":
        """The same model, with other draws."""
        posterior.attrs = dict(self.posterior.attrs)
        fit = Fit(posterior, self._network, self._likelihood, self._frozen, self._training_features)
        fit._prior = self._prior
        return fit

    @property
    def _predictive(self) -> Predictive:
        return Predictive(self.posterior, self._network, self._likelihood, self._record)

    @property
    def _reader(self) -> RowReader:
        return RowReader(
            self._record, self._network, self._predictive.rows_at_once, self._inspect_on
        )

    def _inspect_on(self, x: Inputs) -> Record:
        with evaluating():
            if not self._record.has_seen_rows:  # unless another thread has come first
                self._keep(**inspect_on(self._network, self._likelihood, x, is_guess=False))
                self._keep(check=self._check_outputs())
        return self._record

    @property
    def _is_whole(self) -> bool:
        return needs_all_rows(self._network, self._likelihood)

    def __repr__(self) -> str:
        stats = self.posterior.stats
        chains, draws = stats.log_density.shape
        how = " from mini-batches" * (stats.integrator == "minibatch")
        how += f" at temperature {self.temperature:g}" * (self.temperature != 1)
        error = f"{self.monte_carlo_error:.1%} of their sd"
        error = "unknown" if math.isnan(self.monte_carlo_error) else error
        run = f"{chains} chains x {draws} draws{how}"
        lines = [f"Fit({run}; the Monte Carlo error of the predictions is {error})"]
        if self._record.too_wide:
            lines.append('N(0, 1) weights are large for so wide a network; try prior="learned"')
        lines.append(self._describe_data())
        # The weights of "auto" are not the user's to read.
        if not self._record.selection and (remarks := remarks_on(stats)):
            lines.append(f"The chain is too short to describe single weights: {'; '.join(remarks)}")
        if self._record.collapse:
            lines.append(self._record.collapse)
        if self._record.selection:
            lines += describe_selection(self._record.selection)
        if self.calibration:
            lines.append(describe_factors(self.calibration, bool(self.posterior.descent)))
        elif self._may_be_too_sure:
            lines.append(
                "With more weights than rows, the draws may be far too sure of new rows: "
                "calibrate them on held-out ones"
            )
        return "\n".join(lines)

    @property
    def _may_be_too_sure(self) -> bool:
        """Of its classes. If "auto" has held rows out, it has looked into that itself."""
        if not isinstance(self._likelihood, Labelled) or (self._record.selection or {}).get("rows"):
            return False
        return sum(map(torch.numel, self._network.sampled().values())) > self._record.rows > 0

    def _describe_data(self) -> str:
        record, reading = self._record, self._network.reading
        kind = self._likelihood.outputs_are if reading.kind == "logits" else reading.kind
        y_words = f"as {len(self.classes)} classes" if record.by_value else record.y_words
        reading_of_offset = "a log exposure" if self._likelihood.has_log_link else "a baseline"
        if isinstance(self._likelihood, Labelled) or not self._likelihood.name:
            reading_of_offset = "a shift of the outputs"
        words = {"censored": "censoring", "offset": f"offset (read as {reading_of_offset})"}
        terms = f", with {' and '.join(words.get(term, term) for term in record.terms)}"
        return (
            f"{record.rows:,} rows{terms * bool(record.terms)}; "
            * bool(record.rows)
            + f"x {record.x_words}; y {y_words}; "
            f"likelihood {record.likelihood or 'your own'}; outputs read as {kind}"
            + " of the next token" * reading.next_token
            + "; the rows interact, so they are never split" * self._network.rows_interact
        )

    @property
    def temperature(self) -> float:
        """The one that was sampled at. At 1 the draws are the posterior's own."""
        return self.posterior.stats.temperature

    @property
    def calibration(self) -> dict[str, float] | None:
        """None, or what :meth:`calibrate` or ``temperature="auto"`` chose: the ``trust`` and the
        ``sharpness`` for classes, and the ``spread`` for numbers."""
        return None if self._record.calibration is None else dict(self._record.calibration)

    @property
    def monte_carlo_error(self) -> float:
        """The error of the predictive means, as a share of the predictions' whole sd.

        It comes from the spread between chains, at 100 training rows. Under 0.05 a longer run
        would hardly change them. With one chain it is a rougher estimate, from that chain's parts.
        A fit from :func:`from_posterior` has NaN, until :meth:`calibrate` gives it rows.
        """
        if self._record.monte_carlo_error is None:
            self._judge()
        return float(self._record.monte_carlo_error)  # type: ignore[arg-type]

    def _at_training_rows(
        self, step: int, thin: int, predictive: Predictive | None = None
    ) -> Iterator[tuple[Any, Tensor, Terms]]:
        """The distributions of every `step`-th, some at a time, with their y and their terms."""
        predictive, training = predictive or self._predictive, self._record.training
        span = step * predictive.rows_at_once
        for rows in (slice(at, at + span, step) for at in range(0, training.rows, span)):
            terms = {name: values[rows] for name, values in training.terms.items()}
            each = predictive.distribution(self._training_rows(rows), thin, terms.get("offset"))
            yield each, training.y[rows].double().reshape(each.batch_shape[1:]), terms

    @on_the_host()
    def _judge(self) -> list[tuple[Any, Tensor, Terms]]:
        """Finds the Monte Carlo error. Returns the rows behind it."""
        step = 1 if self._likelihood.holds_rows else math.ceil(len(self._record.y) / _ERROR_ROWS)
        parts = list(self._at_training_rows(step, self._predictive.thin(_ERROR_DRAWS)))
        chains = len(self.posterior.stats.log_density)
        self._keep(monte_carlo_error=convergence.monte_carlo_error(parts, chains))
        return parts

    def _find_slopes(self) -> None:
        """For a table of "auto", by which its doubt grows beyond each column's range."""
        features, predictive = self._record.x_units, self._predictive
        if not isinstance(features, Features) or features.ranges is None:
            return

        def outputs_at(x: Tensor) -> Tensor:
            arguments = Arguments(Inputs(x), (), slice(None))
            outputs = predictive.outputs(arguments, predictive.thin(_SLOPE_DRAWS))
            return outputs.flatten(0, 1)[..., : predictive.means_count]

        self._keep(slopes=slopes_of(features, self._spread_rows(_ERROR_ROWS).x.value, outputs_at))

    def _noise(self) -> dict[str, Tensor]:
        found = self._likelihood.monitored(self._predictive.parameters(1), self._record.y_units)
        spread = (self.calibration or {}).get("spread", 1.0)
        if "sigma" in found:
            found["sigma"] = found["sigma"] * spread
        if "shape" in found:
            found["shape"] = found["shape"] / spread**2
        return {name: values.squeeze(2) for name, values in found.items()}

    @property
    def sigma(self) -> Tensor:
        """The noise scale in the units of y, or for a lognormal y of its logarithm:
        (chains, draws), and by output if several."""
        if "sigma" not in (noise := self._noise()):
            raise AttributeError(
                "This likelihood has no single noise scale; see Prediction.noise_std."
            )
        return noise["sigma"]

    def monitored(self) -> dict[str, Tensor]:
        """The draws that ``summary`` describes. Weights are not: chains differ in their order."""
        self._need_rows("summary()")
        self._monitored = self._monitored or self._find_monitored()
        return dict(self._monitored)

    @on_the_host()
    def _find_monitored(self) -> dict[str, Tensor]:
        outputs = self._predictive.calibrated_outputs(self._spread_rows(_MONITORED_ROWS))
        if isinstance(self._likelihood, Categorical):
            labels = self._record.y[0].numel()
            outputs = outputs.reshape(*outputs.shape[:3], labels, -1)[..., 0, :]
            likeliest = outputs.softmax(-1).mean((0, 1)).argmax(-1, keepdim=True)
            outputs = outputs.log_softmax(-1).take_along_dim(likeliest[None, None], -1)
        center, scale = (v.reshape(-1)[0] for v in self._record.y_scaling.values())
        first = outputs.reshape(*outputs.shape[:3], -1)[..., 0] * scale + center
        if self._likelihood.has_log_link:  # in y's own units, and without an offset
            largest = self._record.largest_output or math.inf
            first = first.clamp(max=center + largest * scale).exp()
        return self._noise() | {"prediction": first}

    def summary(self) -> pd.DataFrame:
        """Means, R-hat and ESS of the noise scale, the log density and 20 rows' outputs."""
        values = self.monitored()
        predictions = {"prediction": values.pop("prediction")}
        return grhmc.summarize(
            values | {"log_density": self.posterior.stats.log_density} | predictions
        )

    @on_the_host()
    def predict(self, x: Any, offset: Any = None) -> Prediction:
        """The predictive distribution, from up to 2,000 evenly spaced draws.

        Args:
            x: Rows as ``fit`` took them. A loader is read a batch at a time. If a tensor requires
                a gradient, then ``mean``, ``std`` and ``model_std`` are differentiable in it.
            offset: If the fit had one, and x lacks its column: an array, a number or a name.
        """
        x, terms = self._reader.find_terms(x, offset=offset)
        if is_loader(x):
            parts = functools.partial(self._streamed, x, terms["offset"])
            return Prediction._of_parts(parts, self._read_y)
        rows = self._reader.x(x)
        offset = self._reader.terms(terms, rows.rows).get("offset")
        return Prediction._of_parts(self._parts(rows, offset), self._read_y)

    def prior_predict(self, x: Any, offset: Any = None) -> Prediction:
        """What the prior alone predicts, in the data's units. The arguments are ``predict``'s.

        Under a log link, means are cut off at a million times y's usual size, to stay finite.
        """
        return self._before_the_data(_PRIOR_DRAWS).predict(x, offset)

    @on_the_host()
    def _before_the_data(self, draws: int) -> "Fit":
        prior = self._prior or (self._record.prior and Prior.restored(self._record.prior))
        if not prior:
            raise ValueError(
                "This fit does not hold its prior, which is an object of your own, of your "
                "own loop or of an older release. Use nn_models.fit; a short run will do."
            )
        rows, model = self._spread_rows(_NORM_ROWS), (self._network, self._likelihood)
        fit = self._with(prior_draws(self.posterior, prior, *model, rows, draws))
        fit._keep(calibration=None, selection=None)
        if self._likelihood.has_log_link:
            unit = float(self._record.y_scaling["scale"].max())
            largest = math.log(_LARGEST_RATIO) / unit
            fit._keep(largest_output=max(largest, float(self._check_outputs().abs().max())))
        return fit

    def _parts(self, x: Inputs, offset: Tensor | None, thin: int | None = None) -> Any:
        """A function that gives the rows' distributions, some at a time."""
        if self._likelihood.holds_rows and not x.equals(self._record.training.x):
            raise grhmc.TargetError(
                "The likelihood holds a value for each training row, so it cannot predict other "
                "rows. Make that value a column of x, or of y."
            )
        rows, predictive = x.scaled(self._record.x_units), self._predictive
        with evaluating():
            given = rows.value, self._network.front.evaluate(rows), thin or predictive.thin()
        doubt = predictive.for_rows(x).doubt
        if offset is None and doubt is None and (at_once := predictive.rows_to_gather(x)):
            return functools.partial(
                in_chunks, functools.partial(self._gathered_at, *given), x.rows, at_once
            )
        at = functools.partial(self._distribution_at, *given, offset=offset, doubt=doubt)
        return functools.partial(in_chunks, at, x.rows, predictive.rows_at_once)

    def _gathered_at(self, x: Any, features: Sequence[Tensor], thin: int, at: slice) -> Any:
        return self._predictive.gathered(self._network.arguments(Inputs(x), features, at), thin)

    def _streamed(self, source: Any, offset: Any = None) -> Iterator[Any]:
        for batch in self._reader.stream(source, None, False, {"offset": offset}):
            yield from self._parts(batch.x, batch.terms.get("offset"))()

    @on_the_host()
    def score(
        self,
        x: Any,
        y: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        censored: Any = None,
    ) -> dict[str, float]:
        """As ``predict(x, offset).scores(y, weights, censored)``.

        Args:
            x: Rows, or a ``Dataset`` or ``DataLoader`` of pairs (x, y), which is read once.
            y: The targets, or with a loader the place or key of the item that holds them.
            weights: As for :func:`fit`, like the next two. Each that the fit took from a column
                is taken from that column of x too.
            offset: On the scale of the link.
            censored: The codes.
        """
        reader = self._reader
        x, terms = reader.find_terms(x, weights=weights, offset=offset, censored=censored)
        if not (is_loader(x) and isinstance(y, int | str | None)):
            x, y = reader.pair(x, y)
            return self.predict(x, terms.pop("offset")).scores(y, **terms)
        card = Scorecard()
        for batch in reader.stream(x, y, True, terms):
            parts = self._parts(batch.x, batch.terms.get("offset"))
            for part in paired(parts(), batch.y, batch.terms):
                card.add(*part)
        return card.scores()

    @on_the_host()
    def calibrate(
        self,
        x: Any,
        y: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        censored: Any = None,
    ) -> "Fit":
        """Adjust the predictions on held-out rows, without sampling again.

        For classes it chooses how far to trust the draws' spread around the descent's own
        prediction, and how sharp to be. For numbers it rescales the predictive spread, and keeps
        the mean. With few rows it leans towards changing nothing; some hundreds are enough. The
        arguments are those of :meth:`score`.

        Returns:
            A new fit with the same draws, whose ``calibration`` takes the place of any earlier one.
        """
        reader = self._reader
        x, terms = reader.find_terms(x, weights=weights, offset=offset, censored=censored)
        batches = reader.batches(x, y, terms)
        rows = held_out.read(batches, lambda: self._predictive)
        fit = self._with(copy.copy(self.posterior))
        factors = choose_factors(rows)
        parts = [(part.adjusted(factors), y, terms) for part, y, terms in rows]
        error = convergence.monte_carlo_error(parts, len(self.posterior.stats.log_density))
        fit._keep(calibration=factors, monte_carlo_error=error, collapse="")
        return fit

    @on_the_host()
    def relevance(self) -> "pd.Series[float]":
        """How much each column of a table matters to the predictions.

        Returns:
            By column, the largest first: the share of the predictions' variance over the training
            rows that shuffling it changes. A text column counts as one. The shares add up to about
            one, or to more where columns interact or stand in for each other.
        """
        self._need_rows("relevance()")
        record, thin = self._record, self._predictive.thin(_RELEVANCE_DRAWS)
        if (x := record.training.x.single) is None or x.ndim != 2 or self._is_whole:
            raise ValueError("relevance() needs x to be one table, of rows that stand alone.")
        usual = record.terms["offset"].median(0).values if "offset" in record.terms else None

        def means(rows: Tensor) -> Tensor:
            offset = None if usual is None else usual.expand(len(rows), -1)
            parts = self._parts(Inputs(rows), offset, thin)()
            return torch.cat([means_and_variances(each)[0].mean(0) for each in parts])

        numbered: dict[Any, list[int]] = {column: [column] for column in range(x.shape[1])}
        places = record.columns.places or numbered
        return relevance(means, x[counted(record.terms.get("weights"))], places)

    @on_the_host()
    def plot(self, x: Any = None, y: Any = None, **terms: Any) -> Any:
        """A matplotlib figure of predictions, calibration and traces.

        Args:
            x: Rows as for :meth:`score`. The default is the training rows.
            y: Their targets.
            **terms: Their ``weights``, ``offset`` and ``censored``.
        """
        if x is None:
            self._need_rows("A figure of the training rows")
            rows = self._record.training
        else:
            x, terms = self._reader.find_terms(x, **dict.fromkeys(TERMS) | terms)
            rows = self._reader.first_batch(x, y, terms)

        def predict(x: Inputs, offset: Tensor | None) -> Prediction:
            return Prediction._of_parts(self._parts(x, offset), lambda y: y)

        traces = self._monitored or self._find_monitored()
        traces = traces | {"log_density": self.posterior.stats.log_density}
        return plots.Overview(predict, traces, self._record, self._is_whole).draw(rows)

    @on_the_host()
    def encode(self, x: Any, offset: Any = None) -> Any:
        """The input of :meth:`to_module`: for a table, a float64 tensor with a column for each of
        the training table's. A category is its place among the levels, or -1 if it is new, a date
        is a count of days since 1970, and a missing value is NaN. An offset comes last. Other rows
        become tensors."""
        x, terms = self._reader.find_terms(x, offset=offset)
        rows, columns = self._reader.x(x), self._record.columns
        codes = columns.codes(x) if columns.levels and columns.spreads else rows.value
        offset = self._reader.terms(terms, rows.rows).get("offset")
        return codes if offset is None or rows.table is None else torch.cat([codes, offset], 1)

    @on_the_host()
    def to_module(self, draws: int = 32) -> nn.Module:
        """A plain module for ``torch.export``, which holds the draws and all the preprocessing.

        It takes the rows that :meth:`encode` gives, and returns their predictive mean and standard
        deviation, or the classes' probabilities.

        Args:
            draws: How many it holds. They are spread evenly over the chains.
        """
        if self._record.x is None:
            raise ValueError(
                "This fit has not seen what its rows look like. Call predict on a few first."
            )
        return serving.checked_module(self._with_draws(draws))

    @on_the_host()
    def to_botorch(self, draws: int | None = None) -> Any:
        """A BoTorch ``Model``, whose posterior holds draws of the function. It takes rows as
        :meth:`encode` gives them, and needs the ``botorch`` extra.

        Args:
            draws: How many it holds; by default up to 128.
        """
        if isinstance(self._likelihood, Labelled):
            raise ValueError(
                "BoTorch optimises a number, and this fit predicts classes. Fit a numeric y, or "
                "use predict(x).means, which has each draw's probabilities."
            )
        from .botorch import FitModel  # noqa: PLC0415

        most = min(_BOTORCH_DRAWS, self.posterior.stats.log_density.numel())
        return FitModel(serving.Served(self._with_draws(draws or most), torch.float64))

    def _with_draws(self, count: int) -> "Fit":
        return self._with(thinned(self.posterior, count))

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
        fit = self if draws is None and data else smaller(self, draws, keeps_rows=data)
        if fit._record.keeps_frozen:
            fit._keep(frozen={name: value.cpu().clone() for name, value in self._frozen.items()})
        else:
            fit._keep(frozen_digest=digest_of(self._frozen))
        fit.posterior.save(path)

    def _replace_rows(self, training: Batch, **fields: Any) -> None:
        self._keep(x=training.x.value, y=training.y, terms=dict(training.terms), **fields)
        self._training_features, self._monitored = None, {}
        self._keep(check=self._check_outputs())

    def _need_rows(self, what: str) -> None:
        if self._record.has_rows:
            return
        cause, remedy = "was saved with data=False", "Use the whole fit"
        if self._record.is_from_a_posterior:
            cause, remedy = "was made from a posterior alone", "Use nn_models.fit"
        raise ValueError(
            f"{what} needs the training rows, and this fit {cause}. {remedy}, or score and plot "
            "rows of your own with score(x, y) and plot(x, y)."
        )

    @on_the_host()
    def to_arviz(self) -> Any:
        """The draws and the prior's for ArviZ, with the training rows' log likelihoods and
        predictive draws. Those serve its ``loo``, ``compare`` and ``plot_ppc``."""
        self._need_rows("Leave-one-out in ArviZ")
        return arviz.to_arviz(self)

    def _check_outputs(self) -> Tensor:
        """Of each chain's first draw, by which `load` knows the network again."""
        thin = self.posterior.stats.log_density.shape[1]
        with full_precision(next(self._network.parameters()).device):
            each = self._predictive.one_by_one(self._spread_rows(_CHECKED_ROWS), thin)
            return torch.stack(list(each))

    def _spread_rows(self, count: int) -> Arguments:
        return self._training_rows(slice(None, None, math.ceil(len(self._record.y) / count)))

    def _training_rows(self, rows: slice) -> Arguments:
        record, known = self._record, self._training_features
        x, features, kept = self._network.arguments(record.training.x, known or (), rows)
        x = x.widened().scaled(record.x_units)
        with evaluating():
            return Arguments(x, features or self._network.front.evaluate(x), kept)

    # A pickled Prediction calls the next two by name.
    def _read_y(self, y: Any) -> Tensor:
        return self._reader.y(y)

    def _distribution_at(
        self,
        x: Any,
        features: Sequence[Tensor],
        thin: int,
        at: slice,
        offset: Tensor | None = None,
        doubt: Tensor | None = None,
    ) -> Any:
        offset, doubt = (None if values is None else values[at] for values in (offset, doubt))
        arguments = self._network.arguments(Inputs(x), features, at)
        return dataclasses.replace(self._predictive, doubt=doubt).distribution(
            arguments, thin, offset
        )
