"""The main job: `python -m nn_models --help`."""

import argparse
import sys
from collections.abc import Sequence

from _grhmc_shared.commands import arguments
from _grhmc_shared.lazy import run_command

from ._names import LIKELIHOODS, PRIORS


def _widths(text: str) -> list[int] | str:
    if text == "auto":
        return text
    parts = text.replace("-", ",").replace("x", ",").split(",")
    if not all(part.isdigit() and int(part) for part in parts):
        raise argparse.ArgumentTypeError(f"give auto, or widths such as 50 or 50,50, not '{text}'")
    return [int(part) for part in parts]


def _minibatch(text: str) -> int | str:
    choices: dict[str, int | str] = {"auto": "auto", "on": True, "off": False}
    if text not in choices and not (text.isdigit() and int(text)):
        raise argparse.ArgumentTypeError(f"give auto, on, off or a number of rows, not '{text}'")
    return choices[text] if text in choices else int(text)


def _temperature(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or auto, not '{text}'") from None


def main(argv: Sequence[str] | None = None, name: str | None = None) -> int:
    p = arguments.parser(
        "nn_models",
        "Sample a Bayesian ReLU network for a table, or with no FILE a two-neuron network.",
        name,
    )
    arguments.add_predictor_options(p)
    p.add_argument(
        "--hidden",
        type=_widths,
        nargs="+",
        default=[[50]],
        metavar="N",
        help="layer widths (default: 50), or auto, which also learns the prior and the noise",
    )
    p.add_argument(
        "--likelihood",
        choices=LIKELIHOODS,
        help="default: categorical for classes, else gaussian (with auto, chosen from the rows)",
    )
    p.add_argument("--prior", choices=PRIORS, help="default: normal (learned with auto)")
    p.add_argument(
        "--prior-scale", type=float, default=1.0, metavar="S", help="default: %(default)s"
    )
    p.add_argument(
        "--minibatch",
        type=_minibatch,
        nargs="?",
        const=True,
        default="auto",
        metavar="ROWS",
        help="rows for each step, on, off, or auto (the default): on for a large table",
    )
    p.add_argument(
        "--epochs", type=float, metavar="N", help="passes over the rows, in mini-batches"
    )
    p.add_argument(
        "--temperature", type=_temperature, default=1.0, metavar="T", help="or auto (default: 1)"
    )
    args = p.parse_args(argv)
    if "auto" in args.hidden and len(args.hidden) > 1:
        p.error("--hidden takes auto or widths, not both")
    return run_command("nn_models", args)


if __name__ == "__main__":
    sys.exit(main())
