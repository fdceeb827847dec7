"""The command line: `python -m timeseries --help`."""

import argparse
import sys
from collections.abc import Sequence

from _grhmc_shared.commands import arguments
from _grhmc_shared.lazy import run_command


def main(argv: Sequence[str] | None = None, name: str | None = None) -> int:
    p = arguments.parser("timeseries", "Regime-switching volatility with leverage.", name)
    explanation = "the column holds prices, not returns (default: if it is always positive)"
    p.add_argument("--prices", action=argparse.BooleanOptionalAction, help=explanation)
    p.add_argument(
        "--forecast", type=int, default=10, metavar="N", help="days ahead (default: %(default)s)"
    )
    p.add_argument("--load", metavar="FIT", help="forecast from a saved fit.pt, without sampling")
    return run_command("timeseries", p.parse_args(argv))


if __name__ == "__main__":
    sys.exit(main())
