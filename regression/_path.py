"""The shrinkage path: the regression under one prior after another."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, Unpack

import pandas as pd
import torch
from torch import Tensor

from _grhmc_shared.prediction import figures
from torch_grhmc import SamplingWarning
from torch_grhmc.adapters import SamplerOptions, lists_options, on_the_host

from ._fit import fit
from ._model import hyperparameters

_PRIORS = (0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)  # from dense to sparse


@dataclasses.dataclass(frozen=True)
class ShrinkagePath:
    """Each tensor is (priors, p). `low` and `high` bound 95% intervals, in the data's units."""

    priors: list[float]
    names: list[str]
    median: Tensor
    low: Tensor
    high: Tensor
    prob_zero: Tensor

    def summary(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([self.priors, self.names], names=["prior_zero", "name"])
        fields = ("median", "low", "high", "prob_zero")
        return pd.DataFrame({f: getattr(self, f).flatten().numpy() for f in fields}, index)

    def plot(self) -> Any:
        """All coefficients, the smaller half of them, and P(zero), for up to 20 columns."""
        figure, (every, small, zero) = figures.subplots(1, 3, figsize=(13, 4.2), sharex=True)
        reach = torch.maximum(self.low.abs(), self.high.abs()).amax(0)
        shown = self.prob_zero.mean(0).argsort()[:20].sort().values.tolist()
        lines = []
        for number, column in enumerate(shown):
            style = {"color": f"C{number % 10}", "linestyle": "-" if number < 10 else "--"}
            lines += zero.plot(self.priors, self.prob_zero[:, column], **style)
            for axes in (every, small) if reach[column] <= reach[shown].median() else (every,):
                axes.plot(self.priors, self.median[:, column], **style)
                band = self.low[:, column], self.high[:, column]
                axes.fill_between(self.priors, *band, color=style["color"], alpha=0.12, linewidth=0)
        titles = "Coefficients (median, 95% interval)", "The smaller half", "Posterior P(zero)"
        for axes, title in zip((every, small, zero), titles, strict=True):
            axes.set(title=title, xlabel="prior P(zero)")
        figure.legend(lines, [self.names[n][:30] for n in shown], loc="outside right center")
        return figures.keep_text_literal(figure)


@lists_options("draws", "warmup", "max_steps", "kinks", "metric")
@on_the_host()
def shrinkage_path(
    x: Any,
    y: Any,
    priors: Iterable[float] = _PRIORS,
    slab_variance: float = 1.0,
    *,
    likelihood: str | None = None,
    weights: Any = None,
    offset: Any = None,
    censored: Any = None,
    **options: Unpack[SamplerOptions],
) -> ShrinkagePath:
    """Fit the regression once for each prior probability of zero.

    Args:
        x: As for :func:`fit`.
        y: A number for each row.
        priors: The values of ``prior_zero``.
        slab_variance: As for :func:`fit`, like the next four.
        likelihood: ``"gaussian"`` or ``"bernoulli"``.
        weights: How many times each row counts.
        offset: Added to the linear predictor.
        censored: The codes.
        **options: Those of :func:`torch_grhmc.sample`. The fits share ``max_seconds``, and
            ``checkpoint`` is the stem of one file for each.

    Examples:
        >>> path = regression.shrinkage_path(*regression.simulate(), [0.2, 0.8], draws=200, seed=0)
        >>> len(path.prob_zero)
        2
    """
    priors = [float(prior) for prior in priors]
    for prior in priors or [0.0]:
        hyperparameters(prior, slab_variance)
    budget, stem = options.pop("max_seconds", None), options.pop("checkpoint", None)
    shared: dict[str, Any] = {"draws": 4000, "likelihood": likelihood, **options}
    shared |= {"weights": weights, "offset": offset, "censored": censored}
    rows, doubts = list[list[Tensor]](), dict[float, list[str]]()
    for prior in priors:
        own: dict[str, Any] = {
            "max_seconds": budget and budget / len(priors),
            "checkpoint": stem and f"{stem}.{prior}",
        }
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SamplingWarning)
            result = fit(x, y, prior, slab_variance, **shared | own)
        for warning in caught:
            if warning.category is SamplingWarning:
                doubts[prior] = [*doubts.get(prior, ()), str(warning.message)]
            elif not rows:  # each fit would say the same of the table
                warnings.warn(warning.message, stacklevel=2)
        ordered = result.coefficients.flatten(0, 1).sort(0).values
        rows.append(
            [*(ordered[int(p * len(ordered))] for p in (0.5, 0.025, 0.975)), result.prob_zero]
        )
        if result.posterior.stats.stopped.startswith("SIG"):
            break
    if doubts:
        last = list(doubts)[-1]
        warnings.warn(
            f"The path is unreliable at the priors {list(doubts)}. At {last}: "
            + " ".join(doubts[last]),
            SamplingWarning,
            stacklevel=2,
        )
    return ShrinkagePath(
        priors[: len(rows)], result.names, *map(torch.stack, zip(*rows, strict=True))
    )
