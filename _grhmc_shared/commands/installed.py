"""The command `grhmc`, which hands its arguments to one of the packages."""

import importlib
import sys
from collections.abc import Sequence

from .arguments import Parser

_COMMANDS = {
    "fit": ("nn_models", "sample a network for a table, and predict with it"),
    "regression": ("regression", "spike-and-slab regression, linear or logistic"),
    "volatility": ("timeseries", "regime-switching volatility, and its forecast"),
}


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    parser = Parser(prog="grhmc", description="Bayesian models for a table in a file.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, job) in _COMMANDS.items():
        commands.add_parser(name, help=job)
    name = parser.parse_args(argv[:1]).command
    package = importlib.import_module(f"{_COMMANDS[name][0]}.__main__")
    return int(package.main(argv[1:], f"grhmc {name}"))
