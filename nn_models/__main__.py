"""The main job: `python -m nn_models --help`."""

import argparse
import itertools
import sys
from collections.abc import Sequence

import pandas as pd
import torch
from torch import nn

import torch_grhmc as grhmc
from _grhmc_shared import command
from _grhmc_shared.features import Columns, is_text, levels_of

from . import Fit, fit, load
from ._demo import run_demo
from ._likelihoods import NAMED
from ._priors import KINDS

_MOST_NUMBERED_CLASSES = 10


def _widths(text: str) -> list[int]:
    parts = text.replace("-", ",").replace("x", ",").split(",")
    if not all(part.isdigit() and int(part) for part in parts):
        raise argparse.ArgumentTypeError(f"give widths such as 50 or 50,50, not '{text}'")
    return [int(part) for part in parts]


def _holds_classes(y: pd.Series) -> bool:
    """Text, or a few consecutive whole numbers from 0 or 1 that each recur."""
    if is_text(y) or y.nunique() == 2:
        return True
    values = sorted(y.unique())
    few = len(values) <= min(_MOST_NUMBERED_CLASSES, len(y) / 4)
    return few and any(values == list(range(first, first + len(values))) for first in (0, 1))


def _as_text(y: pd.Series) -> pd.Series:
    return y if is_text(y) else y.map("{:g}".format)


def _perceptron(widths: Sequence[int]) -> nn.Sequential:
    with torch.random.fork_rng(devices=[]):
        pairs = [(nn.Linear(a, b), nn.ReLU()) for a, b in itertools.pairwise(widths)]
    return nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])


def _predict(
    job: command.Job, result: Fit, x: pd.DataFrame, y: pd.Series | None, what: str
) -> None:
    y = _as_text(y) if result.classes and y is not None else y
    job.report_predictions(result.predict(x), x.index, y, what, result.classes or range(1000))
    job.write_figure("predictions.png", lambda: result.plot() if y is None else result.plot(x, y))


def _work(job: command.Job) -> None:
    args = job.args
    if args.load:
        result = load(args.load)
        data = result.posterior.attrs
        new = job.read_new_rows(job.rows_to_predict(), Columns(data["levels"]), data["target"])
        return _predict(job, result, *new, "new rows")
    if not args.file:
        if args.test:
            raise ValueError("--test needs a FILE to train on, or a fit to --load.")
        return run_demo(job)
    x, y = job.read_training()
    if y.dtype.kind == "M":
        raise ValueError(f"The target '{y.name}' holds dates. Choose another with --target.")
    likelihood = args.likelihood or ("categorical" if _holds_classes(y) else "gaussian")
    outputs = 2 if likelihood == "heteroscedastic" else 1
    if likelihood in ("categorical", "bernoulli"):
        y = _as_text(y)
        count = len(levels_of(y))
        if count > len(y) / 2:
            raise ValueError(
                f"The target '{y.name}' has {count} classes in {len(y)} rows. Check --target."
            )
        outputs = count if likelihood == "categorical" else 1
        job.say(
            f"Classifying into {count} classes"
            + " (--likelihood gaussian would regress)" * (not args.likelihood)
        )
    columns = Columns.of(x)
    new = job.read_new_rows(args.test, columns, str(y.name)) if args.test else (x, y)
    net = _perceptron([len(columns.names), *itertools.chain(*args.hidden), outputs])
    result = fit(net, x, y, likelihood, args.prior_scale, prior=args.prior, **job.options)
    job.report(result.posterior, result.summary(), rows=6)
    _predict(job, result, *new, "test rows" if args.test else "training rows")
    job.write_figure("traces.png", lambda: grhmc.plot_draws(result.monitored()))


def main(argv: Sequence[str] | None = None) -> int:
    p = command.parser(
        "nn_models",
        "Sample a Bayesian ReLU network for a table, or with no FILE a two-neuron network.",
    )
    command.add_predictor_options(p)
    p.add_argument(
        "--hidden",
        type=_widths,
        nargs="+",
        default=[[50]],
        metavar="N",
        help="layer widths (default: 50)",
    )
    p.add_argument(
        "--likelihood", choices=list(NAMED), help="default: categorical for classes, else gaussian"
    )
    p.add_argument("--prior", choices=KINDS, default="normal", help="default: %(default)s")
    p.add_argument(
        "--prior-scale", type=float, default=1.0, metavar="S", help="default: %(default)s"
    )
    return command.run(p, _work, argv)


if __name__ == "__main__":
    sys.exit(main())
