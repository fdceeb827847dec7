"""The command line: `python -m regression --help`."""

import sys
from collections.abc import Sequence

from _grhmc_shared import arguments


def main(argv: Sequence[str] | None = None) -> int:
    p = arguments.parser("regression", "Spike-and-slab linear regression with exact zeros.")
    arguments.add_predictor_options(p)
    p.add_argument(
        "--prior-zero", type=float, default=0.5, metavar="P", help="default: %(default)s"
    )
    p.add_argument(
        "--slab-variance", type=float, default=1.0, metavar="V", help="default: %(default)s"
    )
    p.add_argument("--path", action="store_true", help="also fit the shrinkage path over 11 priors")
    args = p.parse_args(argv)
    from ._command import run  # noqa: PLC0415  (torch takes seconds to import)

    return run(args)


if __name__ == "__main__":
    sys.exit(main())
