"""How far a fit's predictions are from those of an endless run, and what to tell the user."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from _grhmc_shared.encoding.rows import Terms
from _grhmc_shared.prediction.mixture import by_cell, log_density_of, means_and_variances
from _grhmc_shared.prediction.summaries import shares_below

# Some training rows: distributions with the batch shape (all chains' draws, rows, ...), their y
# and their terms.
Parts = Sequence[tuple[Any, Tensor, Terms]]
GOOD_ERROR = 0.05  # of the predictive sd. It costs a Gaussian's log density about 0.001
NETWORKS_ERROR = 0.2  # and this 0.02. It is usual on mini-batches, so `print` alone shows less
USABLE_ERROR = 0.3  # and this about 0.05
# The spread of a chain's quarters over that of its sixteenths: 0.5 for independent draws, and 0.88
# for a random walk. The last is a creeping chain's error over the first spread, as seeds showed it.
_MIXES, _CREEPS, _OF_A_CREEPER = 0.65, 0.88, 1.15
_HIGH_RHAT = 1.1  # between a lone chain's halves, which agree less well than long chains
_THIRDS = 3
_FEWEST_IN_A_THIRD = 4  # draws of all chains: the spread of fewer is too often near zero
_DESCENDING = 0.1  # in each row's log density: a noise scale that is still 10% too wide
_LEAST_COVERAGE = 0.7  # of training rows, which a fair fit covers better than new ones
_NOISELESS = 0.01  # of y's standard deviation


def monte_carlo_error(rows: Parts, chains: int) -> float:
    """The root mean square over the rows."""
    if chains > 1:
        return _spread_of_parts(rows, chains) / math.sqrt(chains)
    quarters, sixteenths = (_spread_of_parts(rows, parts) for parts in (4, 16))
    # One chain's quarters stand in for chains only if it mixes. If it creeps, they differ nearly as
    # much as its sixteenths, and another run would end at least as far away as they lie apart.
    creep = (quarters / sixteenths - _MIXES) / (_CREEPS - _MIXES) if sixteenths > 0 else 1.0
    return quarters * (0.5 + (_OF_A_CREEPER - 0.5) * min(max(creep, 0.0), 1.0) ** 2)


def _spread_of_parts(rows: Parts, parts: int) -> float:
    """The sd between the means of that many parts of the draws, over the predictions' whole sd."""
    shares = []
    for each, *_ in rows:
        means, variances = means_and_variances(each)
        if len(means) < parts:
            return math.nan
        between = torch.stack([part.mean(0) for part in means.tensor_split(parts)]).var(0)
        whole = means.var(0, correction=0) + variances.mean(0)
        between, whole = (values.reshape(len(values), -1).sum(1) for values in (between, whole))
        shares.append(between / whole)
    return float(torch.cat(shares).nanmean().sqrt())


def _coverage(rows: Parts) -> float:
    """Of the 90% intervals. A bound counts as inside unless it rules them out."""
    inside = []
    for each, y, terms in rows:
        share, codes = shares_below(each, y)[1], by_cell(terms.get("censored", 0 * y), y)
        inside.append((((share > 0.05) | (codes > 0)) & ((share < 0.95) | (codes < 0)))[~y.isnan()])
    return float(torch.cat(inside).double().mean())


def unfitted(rows: Parts, chains: int, continuous: bool, remedy: str) -> str:
    """Empty unless the run has yet to fit its own rows."""
    coverage = _coverage(rows) if continuous else math.nan
    try:
        levels = [log_density_of(e, y, t.get("censored")) / y[0].numel() for e, y, t in rows]
        by_row = torch.cat(levels, 1)
    except ValueError:  # the user's likelihood gives only a sum
        return ""
    log_likelihoods = by_row.unflatten(0, (chains, -1))
    gain = 0.0
    if chains * (log_likelihoods.shape[1] // _THIRDS) >= _FEWEST_IN_A_THIRD:
        first, _, last = log_likelihoods.tensor_split(_THIRDS, 1)
        # The same rows at other draws: the median keeps one wild draw from deciding.
        levels = [part.mean(2).median() for part in (first, last)]
        spread = last.mean(2).std()
        gain = float((levels[1] - levels[0] - spread).nan_to_num())
    if gain > _DESCENDING:
        found = f"its later draws fit the training rows better, by over {gain:.1g} in log density"
    elif coverage < _LEAST_COVERAGE:
        found = f"its 90% intervals hold only {coverage:.0%} of its own training rows"
    else:
        return ""
    return (
        f"The fit is still descending: {found}. It has not converged: do not rely on it. {remedy}"
    )


def verdict(error: float, r_hat: float, chains: int, remedy: str) -> str:
    """Empty if the predictions have converged. A lone chain must also agree with itself, since
    its parts differ less than chains would."""
    if math.isnan(error):
        return f"There are too few draws to judge convergence, so do not rely on them. {remedy}"
    if error < GOOD_ERROR and (chains > 1 or r_hat <= _HIGH_RHAT):
        return ""
    found = f"The Monte Carlo error of the predictions is {error:.0%} of their sd"
    if error < GOOD_ERROR:
        return (
            f"The chain has not converged (R-hat {r_hat:.2f} between its halves). The predictions "
            "can be used, but the spread of the weights, and so model_std, may be too small. A "
            f"longer run would bring it nearer. {remedy}"
        )
    times = max(2, round((error / GOOD_ERROR) ** 2))
    longer = f"A run about {times} times as long" + ", in several chains," * (chains == 1)
    gain = f"{longer} would bring it to {GOOD_ERROR:.0%}"
    if error < USABLE_ERROR:
        return (
            f"{found}, so they can be used, though the run has not converged. {gain}, and "
            f"gain at least {error**2 / 2:.1g} in log density. {remedy}"
        )
    return f"{found}: the run has not converged, so do not rely on them. {gain}. {remedy}"


def lack_of_noise(share: float) -> str:
    """`share` is the noise scale over y's standard deviation."""
    if not share < _NOISELESS:
        return ""
    return (
        f"The data have almost no noise: its scale is {share:.1g} of y's standard deviation. "
        "The posterior is then a narrow funnel that needs tiny steps, which limits this run. "
        "Predictions can be good all the same. If y is known less well than that, say so with "
        "a fixed noise scale: likelihood=lambda out: Normal(out, scale)."
    )
