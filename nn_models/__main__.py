"""The main job: `python -m nn_models --help`."""

import argparse
import sys
from collections.abc import Sequence

from _grhmc_shared import arguments
from _grhmc_shared.lazy import run_command

from ._names import LIKELIHOODS, PRIORS


def _widths(text: str) -> list[int]:
    parts = text.replace("-", ",").replace("x", ",").split(",")
    if not all(part.isdigit() and int(part) for part in parts):
        raise argparse.ArgumentTypeError(f"give widths such as 50 or 50,50, not '{text}'")
    return [int(part) for part in parts]


def main(argv: Sequence[str] | None = None) -> int:
    p = arguments.parser(
        "nn_models",
        "Sample a Bayesian ReLU network for a table, or with no FILE a two-neuron network.",
    )
    arguments.add_predictor_options(p)
    p.add_argument(
        "--hidden",
        type=_widths,
        nargs="+",
        default=[[50]],
        metavar="N",
        help="layer widths (default: 50)",
    )
    p.add_argument(
        "--likelihood", choices=LIKELIHOODS, help="default: categorical for classes, else gaussian"
    )
    p.add_argument("--prior", choices=PRIORS, default="normal", help="default: %(default)s")
    p.add_argument(
        "--prior-scale", type=float, default=1.0, metavar="S", help="default: %(default)s"
    )
    return run_command("nn_models", p.parse_args(argv))


if __name__ == "__main__":
    sys.exit(main())
