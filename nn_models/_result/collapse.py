"""Notices draws that have lost what the training rows could teach them."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from _grhmc_shared.prediction.mixture import is_classes, known_cells, log_predictive
from torch_grhmc import adapters

from .convergence import Parts

# A fit's skill is the share of guessing's loss that it saves: of the log loss for classes, and of
# the squared error for numbers.
_LEAST_SKILL = 0.05
_STANDARD_ERRORS = 2.0  # by which a skill must fall short of that
_LEAST_GAIN = 0.05  # in log density. A fit may have found only the shape of the noise
# A descent fits part of the noise, so on noisy numbers sound draws keep as little as a third of
# its skill.
_KEPT_SKILL = 0.25
_SKILLED = 0.5  # the least skill of a descent that is worth that comparison


def collapse(draws: Parts, descent: Parts, every_y: Tensor, is_small: bool) -> str:
    """Empty for a sound fit. `draws` and `descent` are of the same rows, and `every_y` is that of
    all the training rows. To find no effect is a result, for a small regression."""
    each, _, terms = draws[0]
    if "censored" in terms or not isinstance(each, dist.Distribution):
        return ""
    guessed = torch.cat([_loss_of_guessing(each, y, every_y) for each, y, _ in draws])
    losses, unit = _losses(draws), "log loss" if is_classes(each) else "squared error"
    loss, guess = float(losses.mean()), float(guessed.mean())
    descended = float(_losses(descent).mean()) if descent else math.nan
    if is_classes(each):
        labels = sum(int(known_cells(each, y).sum()) for each, y, _ in draws) / len(losses)
        labels = max(labels, 1e-9)
        is_far_worse = adapters.has_collapsed(loss / labels, descended / labels, guess / labels)
    else:
        skill = guess - descended
        is_far_worse = skill > _SKILLED * guess and guess - loss < _KEPT_SKILL * skill
    if is_far_worse:
        return (
            f"The draws fit the training rows far worse than the descent did, with a {unit} of "
            f"{loss:.3g} for its {descended:.3g}. Do not rely on them as they are. {_remedy(each)}"
        )
    shortfalls = losses - (1 - _LEAST_SKILL) * guessed
    has_no_skill = shortfalls.mean() > _STANDARD_ERRORS * shortfalls.std() / len(losses) ** 0.5
    is_excused = not is_classes(each) and (is_small or _gain_over_a_normal(draws) > _LEAST_GAIN)
    if has_no_skill and guess > 0 and not is_excused:
        return (
            f"The draws fit the training rows hardly better than guessing, with a {unit} of "
            f"{loss:.3g} for its {guess:.3g}. Unless x says nothing of y, do not rely on them as "
            f"they are. {_remedy(each)}"
        )
    return ""


def _remedy(each: Any) -> str:
    effect = "goes back towards the descent" if is_classes(each) else "mends only the spread"
    return (
        f"fit.calibrate(x, y) on held-out rows {effect}. A longer run or another prior, such as "
        'prior="learned", may mend the cause.'
    )


def _by_row(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).nansum(1)


def _losses(rows: Parts) -> Tensor:
    losses = []
    for each, y, _ in rows:
        if is_classes(each):
            losses.append(-log_predictive(each, y))
        else:
            losses.append(_by_row((each.mean.mean(0) - y).square()))
    return torch.cat(losses)


def _loss_of_guessing(each: Any, y: Tensor, every_y: Tensor) -> Tensor:
    """Of each row, under the classes' frequencies or the mean of y."""
    every_y = every_y.double().reshape(-1, *y.shape[1:])
    every_y = every_y.where(known_cells(each, every_y), math.nan)
    if isinstance(each, dist.Categorical):
        counts = every_y[~every_y.isnan()].long().bincount(minlength=each.logits.shape[-1])
        chances = counts.double().expand(1, *y.shape, -1)
        return -log_predictive(dist.Categorical(chances, validate_args=False), y)
    means = every_y.nanmean(0).expand(1, *y.shape)
    if isinstance(each, dist.Bernoulli):
        return -log_predictive(dist.Bernoulli(means.nan_to_num(0.5), validate_args=False), y)
    return _by_row((means[0] - y).square())


def _gain_over_a_normal(rows: Parts) -> float:
    """In each row's log density, over normal distributions with the columns' means and sds."""
    y = torch.cat([y for _, y, _ in rows])
    variances = (y - y.nanmean(0)).square().nanmean(0)
    plain = -(2 * math.pi * math.e * variances).log().nansum() / 2
    return float(torch.cat([log_predictive(each, y) for each, y, _ in rows]).mean() - plain)
