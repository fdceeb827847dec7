"""Adjusts the draws' distributions by a few factors, and chooses those on held-out rows.

For classes, a draw's logits z become sharpness * (z0 + trust * (z - z0)), where z0 are the logits
at the end of the descent. For numbers, `spread` multiplies the draws' distances from their mean and
the noise of each, so the predictive mean stays as it is.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from _grhmc_shared.encoding.rows import Terms
from _grhmc_shared.prediction.distributions import rebuilt
from _grhmc_shared.prediction.mixture import average, is_classes, log_predictive

Factors = Mapping[str, float]
_RANGE = (0.02, 50.0)  # of the sharpness and of the spread
# The least trust leaves the draws' logits this far from the descent's. That costs each row under
# 0.01 in log loss, and keeps a mutual information by which to rank the rows.
_LEAST_DISTANCE = 0.1
# The sd of each factor's prior about no change: of the trust itself, and of the others' logarithms.
# Ten rows can then move a factor by about a quarter, and some hundreds decide it alone.
_PRIOR_SD = {"trust": 0.35, "sharpness": 0.35, "spread": 0.25}
_FIRST_STEP, _LAST_STEP = 0.8, 0.02  # of the search, in the logarithm of a factor
_LEAST_LOGIT = -1e4  # stands in for the minus infinity of a class that is ruled out
_SHIFTED = (dist.Normal, dist.StudentT, dist.Laplace, dist.MixtureSameFamily)
_POSITIVE = (dist.LogNormal, dist.Gamma)
_COUNTS = (dist.Poisson, dist.NegativeBinomial)
UNSUITED = (
    "calibrate cannot rescale this likelihood. Name one of ours, such as 'categorical', or let "
    "yours return a Normal, StudentT, Laplace, LogNormal, Gamma, Poisson or NegativeBinomial, "
    "or a Categorical whose logits are the network's outputs."
)


def kind_of(each: Any) -> str:
    """How that distribution is adjusted: as "classes", "reals", "amounts" or "counts"."""
    if is_classes(each):
        return "classes"
    for kind, families in {"reals": _SHIFTED, "amounts": _POSITIVE, "counts": _COUNTS}.items():
        if isinstance(each, families):
            return kind
    raise ValueError(UNSUITED)


def adjusted_logits(logits: Tensor, centres: Tensor | None, factors: Factors) -> Tensor:
    """`centres` are the descent's logits, for each chain or each draw. If there was no descent,
    the draws' mean takes its place."""
    logits = logits.clamp(min=_LEAST_LOGIT)
    if centres is None:
        centres = average(logits)[None]
    centres = centres.clamp(min=_LEAST_LOGIT)[:, None]
    by_centre = logits.unflatten(0, (len(centres), -1))
    trust, sharpness = factors["trust"], factors["sharpness"]
    of_centres = sharpness * (1 - trust) * centres
    return torch.add(of_centres, by_centre, alpha=sharpness * trust).flatten(0, 1)


def adjusted_moments(
    means: Tensor, variances: Tensor, spread: float, kind: str
) -> tuple[Tensor, Tensor]:
    """Each draw's. Positive means move apart by their ratios, and so stay positive. A count keeps
    the Poisson part of its variance, which its mean fixes."""
    mean = average(means)
    if kind == "reals":
        return mean + spread * (means - mean), spread**2 * variances
    ratios = (means / mean) ** spread
    moved = mean * ratios / average(ratios)
    stretch = (spread * moved / means).square()
    if kind == "counts":
        return moved, moved + stretch * (variances - means)
    return moved, stretch * variances


def _with_spread(each: Any, spread: float) -> Any:
    if (kind := kind_of(each)) == "reals":
        mean = each.mean.mean(0)
        mean = mean[..., None] if isinstance(each, dist.MixtureSameFamily) else mean

        def changed(name: str, value: Tensor) -> Tensor:
            if name == "loc":
                return mean + spread * (value - mean)
            return spread * value if name == "scale" else value

        return rebuilt(each, changed)
    means, variances = adjusted_moments(each.mean, each.variance, spread, kind)
    if isinstance(each, dist.LogNormal):
        log_variance = (variances / means.square()).log1p()
        return dist.LogNormal(means.log() - log_variance / 2, log_variance.sqrt(), False)
    if isinstance(each, dist.Poisson):
        return dist.Poisson(means, validate_args=False)
    if isinstance(each, dist.Gamma):
        shape = each.concentration / spread**2
        return dist.Gamma(shape, shape / means, validate_args=False)
    shape = each.total_count / spread**2
    return dist.NegativeBinomial(shape, logits=(means / shape).log(), validate_args=False)


@dataclasses.dataclass(frozen=True)
class Unadjusted:
    """`each` has the batch shape (draws, rows, ...). For classes, `centres` are the descent's
    logits, and `offset` is the known part of both, which no factor changes."""

    each: Any
    centres: Tensor | None = None
    offset: Tensor | None = None

    def in_float32(self) -> "Unadjusted":
        """Of classes."""
        each = type(self.each)(logits=self.each.logits.float(), validate_args=False)
        rest = (None if part is None else part.float() for part in (self.centres, self.offset))
        return Unadjusted(each, *rest)

    def adjusted(self, factors: Factors) -> Any:
        if not is_classes(self.each):
            return _with_spread(self.each, factors["spread"])
        logits = adjusted_logits(self.each.logits, self.centres, factors)
        if self.offset is not None:
            logits = logits + (1 - factors["sharpness"]) * self.offset.reshape(logits.shape[1:])
        return type(self.each)(logits=logits, validate_args=False)


HeldOut = Sequence[tuple[Unadjusted, Tensor, Terms]]  # some rows at a time, with their y and terms


def scores_by_row(rows: HeldOut, factors: Factors | None) -> Tensor:
    """Each row's log predictive density, times its weight."""
    scores = []
    for part, y, terms in rows:
        each = part.each if factors is None else part.adjusted(factors)
        scores.append(log_predictive(each, y, terms.get("censored")) * terms.get("weights", 1.0))
    return torch.cat(scores)


@torch.no_grad()
def choose_factors(rows: HeldOut) -> dict[str, float]:
    """The likeliest, given those rows and a prior that favours no change."""

    def log_posterior(factors: Factors) -> float:
        total = float(scores_by_row(rows, factors).double().sum())
        for name, value in factors.items():
            change = 1 - value if name == "trust" else math.log(value)
            total -= (change / _PRIOR_SD[name]) ** 2 / 2
        return -math.inf if math.isnan(total) else total

    if kind_of(rows[0][0].each) != "classes":
        return _climb(log_posterior, {"spread": 1.0}, {"spread": _RANGE})[0]
    rows = [(part.in_float32(), y, terms) for part, y, terms in rows]  # which halves the time
    ranges = {"trust": (_least_trust(rows[0][0]), 1.0), "sharpness": _RANGE}
    # There may be one peak near the draws as they are, and another near the descent.
    peaks = [
        _climb(log_posterior, {"trust": trust, "sharpness": 1.0}, ranges)
        for trust in ranges["trust"]
    ]
    return max(peaks, key=lambda peak: peak[1])[0]


def _least_trust(part: Unadjusted) -> float:
    drawn, centres = (
        adjusted_logits(part.each.logits, part.centres, {"trust": trust, "sharpness": 1.0})
        for trust in (1.0, 0.0)
    )
    distances = drawn - centres
    if isinstance(part.each, dist.Categorical):  # a shift of all a row's logits changes nothing
        distances = distances - distances.mean(-1, keepdim=True)
    return _LEAST_DISTANCE / max(float(distances.square().mean().sqrt()), 1.0)


def _climb(
    height: Callable[[Factors], float],
    factors: dict[str, float],
    ranges: Mapping[str, tuple[float, float]],
) -> tuple[dict[str, float], float]:
    """A compass search on the logarithms. Returns the peak and its height."""
    step, best = _FIRST_STEP, height(factors)
    while step > _LAST_STEP:
        before = best
        for name, (least, most) in ranges.items():
            for move in (step, -step):
                tried = factors | {name: min(max(factors[name] * math.exp(move), least), most)}
                if tried != factors and (found := height(tried)) > best:
                    factors, best = tried, found
                    break
        if best == before:
            step /= 2
    return factors, best


def describe_factors(factors: Factors, has_descent: bool) -> str:
    if "spread" in factors:
        return f"Calibrated on held-out rows: the spread is multiplied by {factors['spread']:.2f}"
    centre = "the descent's prediction" if has_descent else "their mean"
    return (
        f"Calibrated on held-out rows: trust {factors['trust']:.2g} in the draws' spread around "
        f"{centre}, and sharpness {factors['sharpness']:.2f}"
    )
