"""What the command does, once its flags have been read."""

import itertools
from typing import Any

import pandas as pd

import torch_grhmc as grhmc
from _grhmc_shared.commands import command
from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.levels import fold, levels_of
from _grhmc_shared.encoding.missing import without_notes
from _grhmc_shared.encoding.rows import TERMS

from . import Fit, fit, load
from ._auto.targets import NUMBERS, labels_for
from ._demo import run_demo
from ._inspection.network import perceptron
from ._model.likelihoods import NAMED
from ._result.fit import inside
from ._result.loading import NeedsCodeError
from ._result.relevance import draw_relevance
from ._result.verdict import advice
from ._result.words import describe_scores

_MOST_COLUMNS, _LEAST_SHARE = 6, 0.01  # that the report names. relevance.csv has them all


def _predict(
    job: command.Job, result: Fit, x: pd.DataFrame, y: pd.Series | None, what: str
) -> None:
    job.report_predictions(result.predict, x, y, what, result.classes)
    with without_notes():
        if result.classes and y is not None:
            y = command.known_classes(command.as_names(y), result.classes)
        known = () if y is None or y.isna().all() else (x[y.notna()], y.dropna())
        if known:
            job.write_figure("predictions.png", lambda: job.with_terms(result.plot, *TERMS)(*known))
        elif inside(result).record.has_rows:
            job.write_figure("predictions.png", result.plot)


def work(job: command.Job) -> None:
    args = job.args
    if args.load:
        try:
            result = load(args.load)
        except NeedsCodeError as error:
            raise ValueError(f"{error} The command cannot, so load it in Python.") from None
        if result.temperature != 1:
            job.say(f"This fit was sampled at temperature {result.temperature:g}")
        return _predict(job, result, *job.read_for(inside(result).record), "new rows")
    if not args.file:
        if args.test:
            raise ValueError("--test needs a FILE to train on, or a fit to --load.")
        return run_demo(job)
    x, y = every_row = job.read_training()
    usable = job.usable(x, y)
    if y.dtype.kind == "M":
        raise ValueError(f"The target '{y.name}' holds dates. Choose another with --target.")
    is_auto = "auto" in args.hidden
    for_numbers = "heteroscedastic_t" if is_auto else "gaussian"
    is_classes = bool(labels_for(None, job.terms, usable.y).classes)
    likelihood = args.likelihood or ("categorical" if is_classes else for_numbers)
    outputs = NAMED[likelihood].outputs_for_each
    if is_auto and not args.likelihood and likelihood == for_numbers:
        likelihood = NUMBERS
    if likelihood in ("categorical", "bernoulli"):
        # In a file, `Yes` and `yes ` are one class.
        spellings = {fold(level): level for level in levels_of(command.as_names(usable.y))}
        y, count = command.as_names(y).map(fold, na_action="ignore").map(spellings), len(spellings)
        if count > len(y) / 2:
            raise ValueError(
                f"The target '{y.name}' has {count} classes in {len(y)} rows. Check --target."
            )
        outputs = count if likelihood == "categorical" else 1
        job.say(
            f"Classifying into {count} classes"
            + f" (--likelihood {for_numbers} would regress)" * (not args.likelihood)
        )
    columns = Columns.of(usable.x, fill=True, spreads=not is_auto)
    new = job.read_new_rows(args.test, columns, str(y.name)) if args.test else every_row
    net: Any = "auto"
    if not is_auto:
        net = perceptron([len(columns.names), *itertools.chain(*args.hidden), outputs])
    how = {name: getattr(args, name) for name in ("prior", "minibatch", "epochs", "temperature")}
    result = fit(net, x, y, likelihood, args.prior_scale, **how, **job.terms, **job.options)
    job.save(result.posterior, result.summary())
    _report(job, result, *new)


def _report(job: command.Job, result: Fit, x: pd.DataFrame, y: pd.Series | None) -> None:
    """What a newcomer needs comes first, and in y's own units. The diagnostics are in the files."""
    selection, has_test = inside(result).record.selection or {}, bool(job.args.test)
    job.say()
    if not has_test and (scores := selection.get("tried", {}).get(selection.get("chosen"))):
        job.say(
            f"On {selection['rows']} held-out rows, in a short trial: {describe_scores(scores)}"
        )
    _predict(job, result, x, y, "test rows" if has_test else "training rows")
    if not has_test:
        job.say("Scores on training rows are too good. Give --test a file of other rows.")
    shares = result.relevance()
    listed = shares[shares >= _LEAST_SHARE].head(_MOST_COLUMNS)
    named = ", ".join(f"{name} ({share:.0%})" for name, share in listed.items())
    job.say(f"Columns that matter most: {named or 'none stands out'}")
    job.say(advice(inside(result)))
    job.say(f"\n{result}\n")
    job.write_figure("traces.png", lambda: grhmc.plot_draws(result.monitored()))
    job.write_table("relevance.csv", shares.to_frame())
    job.write_figure("relevance.png", lambda: draw_relevance(shares))
