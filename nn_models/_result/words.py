"""A fit in words, for `print`."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from torch_grhmc.adapters import remarks_on

from .._model.likelihoods import Labelled
from .calibration import describe_factors
from .fitted import Fitted


def describe(fit: Fitted) -> str:
    stats = fit.posterior.stats
    chains, draws = stats.log_density.shape
    how = " from mini-batches" * (stats.integrator == "minibatch")
    how += f" at temperature {stats.temperature:g}" * (stats.temperature != 1)
    error = f"{fit.monte_carlo_error:.1%} of their sd"
    error = "unknown" if math.isnan(fit.monte_carlo_error) else error
    run = f"{chains} chains x {draws} draws{how}"
    lines = [f"Fit({run}; the Monte Carlo error of the predictions is {error})"]
    if fit.record.too_wide:
        lines.append('N(0, 1) weights are large for so wide a network; try prior="learned"')
    lines.append(_describe_data(fit))
    # The weights of "auto" are not the user's to read.
    if not fit.record.selection and (remarks := remarks_on(stats)):
        lines.append(f"The chain is too short to describe single weights: {'; '.join(remarks)}")
    if fit.record.collapse:
        lines.append(fit.record.collapse)
    if fit.record.selection:
        lines += _describe_selection(fit.record.selection)
    if fit.record.calibration:
        lines.append(describe_factors(fit.record.calibration, bool(fit.posterior.descent)))
    elif _may_be_too_sure(fit):
        lines.append(
            "With more weights than rows, the draws may be far too sure of new rows: "
            "calibrate them on held-out ones"
        )
    return "\n".join(lines)


def _may_be_too_sure(fit: Fitted) -> bool:
    """Of its classes. If "auto" has held rows out, it has looked into that itself."""
    if not isinstance(fit.likelihood, Labelled) or (fit.record.selection or {}).get("rows"):
        return False
    return sum(map(torch.numel, fit.network.sampled().values())) > fit.record.rows > 0


def _describe_data(fit: Fitted) -> str:
    record, reading = fit.record, fit.network.reading
    kind = fit.likelihood.outputs_are if reading.kind == "logits" else reading.kind
    y_words = f"as {len(record.classes)} classes" if record.by_value else record.y_words
    reading_of_offset = "a log exposure" if fit.likelihood.has_log_link else "a baseline"
    if isinstance(fit.likelihood, Labelled) or not fit.likelihood.name:
        reading_of_offset = "a shift of the outputs"
    words = {"censored": "censoring", "offset": f"offset (read as {reading_of_offset})"}
    terms = f", with {' and '.join(words.get(term, term) for term in record.terms)}"
    return (
        f"{record.rows:,} rows{terms * bool(record.terms)}; "
        * bool(record.rows)
        + f"x {record.x_words}; y {y_words}; "
        f"likelihood {record.likelihood or 'your own'}; outputs read as {kind}"
        + " of the next token" * reading.next_token
        + "; the rows interact, so they are never split" * fit.network.rows_interact
    )


def describe_scores(scores: Mapping[str, float] | None) -> str:
    if scores is None:
        return "failed"
    shares = ("accuracy", "90% coverage")
    return ", ".join(
        f"{name} {value:.0%}" if name in shares else f"{name} {value:,.4g}"
        for name, value in scores.items()
    )


def _describe_selection(selection: Mapping[str, Any]) -> list[str]:
    tried, chosen = selection["tried"], selection["chosen"]
    lines = [f"Chosen: {chosen}"]
    if tried:
        lines[0] += f". Short trials, scored on {selection['rows']:,} held-out rows:"
        width = max(map(len, tried))
        for words, scores in tried.items():
            mark = "*" if words == chosen else " "
            lines.append(f" {mark} {words:{width}}  {describe_scores(scores)}")
    return lines + list(selection["notes"])
