"""A fitted network: predictions, convergence, figures and files."""

import copy
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.encoding.rows import TERMS, counted
from _grhmc_shared.prediction.mixture import means_and_variances
from _grhmc_shared.prediction.prediction import Prediction, in_chunks, paired
from _grhmc_shared.prediction.scores import Scorecard
from _grhmc_shared.saved import File
from torch_grhmc.adapters import evaluating, on_the_host

from .._data.inputs import Inputs
from .._data.loaders import is_loader
from .._model.likelihoods import Labelled
from . import arviz, convergence, held_out, plots, serving
from .calibration import choose_factors
from .fitted import Fitted
from .new_rows import RowReader
from .record import digest_of
from .relevance import relevance
from .smaller import smaller, with_draws
from .words import describe

_RELEVANCE_DRAWS = 100  # the same draws serve each column, so their error mostly cancels
_BOTORCH_DRAWS = 128  # as many as its Monte Carlo acquisitions commonly take
_PRIOR_DRAWS = 1000  # enough for the ends of a 90% interval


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

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.posterior: grhmc.Posterior = fitted.posterior
        self.classes: list[str] = fitted.record.classes

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fitted" not in state:  # up to format 4
            names = "posterior _network _likelihood _frozen _training_features _prior".split()
            parts: list[Any] = [state.pop(name, None) for name in names]
            state |= {"_fitted": Fitted(*parts), "posterior": parts[0]}
        vars(self).update(state)

    def __repr__(self) -> str:
        return describe(self._fitted)

    @property
    def _reader(self) -> RowReader:
        return RowReader(
            self._fitted.record,
            self._fitted.network,
            self._fitted.predictive.rows_at_once,
            self._fitted.inspect_on,
        )

    @property
    def temperature(self) -> float:
        """The one that was sampled at. At 1 the draws are the posterior's own."""
        return self.posterior.stats.temperature

    @property
    def calibration(self) -> dict[str, float] | None:
        """None, or what :meth:`calibrate` or ``temperature="auto"`` chose: the ``trust`` and the
        ``sharpness`` for classes, and the ``spread`` for numbers."""
        return (
            None
            if self._fitted.record.calibration is None
            else dict(self._fitted.record.calibration)
        )

    @property
    def monte_carlo_error(self) -> float:
        """The error of the predictive means, as a share of the predictions' whole sd.

        It comes from the spread between chains, at 100 training rows. Under 0.05 a longer run
        would hardly change them. With one chain it is a rougher estimate, from that chain's parts.
        A fit from :func:`from_posterior` has NaN, until :meth:`calibrate` gives it rows.
        """
        return self._fitted.monte_carlo_error

    @property
    def sigma(self) -> Tensor:
        """The noise scale in the units of y, or for a lognormal y of its logarithm:
        (chains, draws), and by output if several."""
        if "sigma" not in (noise := self._fitted.noise()):
            raise AttributeError(
                "This likelihood has no single noise scale; see Prediction.noise_std."
            )
        return noise["sigma"]

    def monitored(self) -> dict[str, Tensor]:
        """The draws that ``summary`` describes. Weights are not: chains differ in their order."""
        self._fitted.need_rows("summary()")
        return self._fitted.monitored()

    def summary(self) -> pd.DataFrame:
        """Means, R-hat and ESS of the noise scale, the log density and 20 rows' outputs."""
        self._fitted.need_rows("summary()")
        return self._fitted.summary()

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
        return Fit(self._fitted.before_the_data(_PRIOR_DRAWS)).predict(x, offset)

    def _parts(self, x: Inputs, offset: Tensor | None, thin: int | None = None) -> Any:
        """A function that gives the rows' distributions, some at a time."""
        if self._fitted.likelihood.holds_rows and not x.equals(self._fitted.record.training.x):
            raise grhmc.TargetError(
                "The likelihood holds a value for each training row, so it cannot predict other "
                "rows. Make that value a column of x, or of y."
            )
        rows, predictive = x.scaled(self._fitted.record.x_units), self._fitted.predictive
        with evaluating():
            given = rows.value, self._fitted.network.front.evaluate(rows), thin or predictive.thin()
        doubt = predictive.for_rows(x).doubt
        if offset is None and doubt is None and (at_once := predictive.rows_to_gather(x)):
            return functools.partial(
                in_chunks, functools.partial(self._gathered_at, *given), x.rows, at_once
            )
        at = functools.partial(self._distribution_at, *given, offset=offset, doubt=doubt)
        return functools.partial(in_chunks, at, x.rows, predictive.rows_at_once)

    def _gathered_at(self, x: Any, features: Sequence[Tensor], thin: int, at: slice) -> Any:
        return self._fitted.predictive.gathered(
            self._fitted.network.arguments(Inputs(x), features, at), thin
        )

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
        rows = held_out.read(batches, lambda: self._fitted.predictive)
        fit = self._fitted.with_posterior(copy.copy(self.posterior))
        factors = choose_factors(rows)
        parts = [(part.adjusted(factors), y, terms) for part, y, terms in rows]
        error = convergence.monte_carlo_error(parts, len(self.posterior.stats.log_density))
        fit.keep(calibration=factors, monte_carlo_error=error, collapse="")
        return Fit(fit)

    @on_the_host()
    def relevance(self) -> "pd.Series[float]":
        """How much each column of a table matters to the predictions.

        Returns:
            By column, the largest first: the share of the predictions' variance over the training
            rows that shuffling it changes. A text column counts as one. The shares add up to about
            one, or to more where columns interact or stand in for each other.
        """
        self._fitted.need_rows("relevance()")
        record, thin = self._fitted.record, self._fitted.predictive.thin(_RELEVANCE_DRAWS)
        if (x := record.training.x.single) is None or x.ndim != 2 or self._fitted.is_whole:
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
            self._fitted.need_rows("A figure of the training rows")
            rows = self._fitted.record.training
        else:
            x, terms = self._reader.find_terms(x, **dict.fromkeys(TERMS) | terms)
            rows = self._reader.first_batch(x, y, terms)

        def predict(x: Inputs, offset: Tensor | None) -> Prediction:
            return Prediction._of_parts(self._parts(x, offset), lambda y: y)

        traces = self._fitted.monitored() | {"log_density": self.posterior.stats.log_density}
        return plots.Overview(predict, traces, self._fitted.record, self._fitted.is_whole).draw(
            rows
        )

    @on_the_host()
    def encode(self, x: Any, offset: Any = None) -> Any:
        """The input of :meth:`to_module`: for a table, a float64 tensor with a column for each of
        the training table's. A category is its place among the levels, or -1 if it is new, a date
        is a count of days since 1970, and a missing value is NaN. An offset comes last. Other rows
        become tensors."""
        x, terms = self._reader.find_terms(x, offset=offset)
        rows, columns = self._reader.x(x), self._fitted.record.columns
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
        if self._fitted.record.x is None:
            raise ValueError(
                "This fit has not seen what its rows look like. Call predict on a few first."
            )
        return serving.checked_module(with_draws(self._fitted, draws))

    @on_the_host()
    def to_botorch(self, draws: int | None = None) -> Any:
        """A BoTorch ``Model``, whose posterior holds draws of the function. It takes rows as
        :meth:`encode` gives them, and needs the ``botorch`` extra.

        Args:
            draws: How many it holds; by default up to 128.
        """
        if isinstance(self._fitted.likelihood, Labelled):
            raise ValueError(
                "BoTorch optimises a number, and this fit predicts classes. Fit a numeric y, or "
                "use predict(x).means, which has each draw's probabilities."
            )
        from .botorch import FitModel  # noqa: PLC0415

        most = min(_BOTORCH_DRAWS, self.posterior.stats.log_density.numel())
        return FitModel(serving.Served(with_draws(self._fitted, draws or most), torch.float64))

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
        fit = self._fitted
        fit = fit if draws is None and data else smaller(fit, draws, keeps_rows=data)
        if fit.record.keeps_frozen:
            fit.keep(frozen={name: value.cpu().clone() for name, value in fit.frozen.items()})
        else:
            fit.keep(frozen_digest=digest_of(fit.frozen))
        fit.posterior.save(path)

    @on_the_host()
    def to_arviz(self) -> Any:
        """The draws and the prior's for ArviZ, with the training rows' log likelihoods and
        predictive draws. Those serve its ``loo``, ``compare`` and ``plot_ppc``."""
        self._fitted.need_rows("Leave-one-out in ArviZ")
        return arviz.to_arviz(self._fitted)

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
        arguments = self._fitted.network.arguments(Inputs(x), features, at)
        return dataclasses.replace(self._fitted.predictive, doubt=doubt).distribution(
            arguments, thin, offset
        )


def inside(fit: Fit) -> Fitted:
    """For the rest of this package."""
    return fit._fitted
