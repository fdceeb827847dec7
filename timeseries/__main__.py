"""The command line: `python -m timeseries --help`."""

import argparse
import sys
from collections.abc import Sequence

from _grhmc_shared import arguments


def main(argv: Sequence[str] | None = None) -> int:
    p = arguments.parser("timeseries", "Regime-switching volatility with leverage.")
    explanation = "the column holds prices, not returns (default: if it is always positive)"
    p.add_argument("--prices", action=argparse.BooleanOptionalAction, help=explanation)
    args = p.parse_args(argv)
    from ._command import run  # noqa: PLC0415  (torch takes seconds to import)

    return run(args)


if __name__ == "__main__":
    sys.exit(main())
