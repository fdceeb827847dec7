"""The command line: `python -m regression --help`."""

import sys
from collections.abc import Sequence

from _grhmc_shared.commands import arguments
from _grhmc_shared.lazy import run_command


def main(argv: Sequence[str] | None = None, name: str | None = None) -> int:
    p = arguments.parser("regression", "Spike-and-slab linear regression with exact zeros.", name)
    arguments.add_predictor_options(p)
    p.add_argument(
        "--prior-zero", type=float, default=0.5, metavar="P", help="default: %(default)s"
    )
    p.add_argument(
        "--slab-variance", type=float, default=1.0, metavar="V", help="default: %(default)s"
    )
    p.add_argument(
        "--likelihood",
        choices=("gaussian", "bernoulli"),
        help="default: gaussian; bernoulli is for a target of two values",
    )
    p.add_argument("--path", action="store_true", help="also fit the shrinkage path over 11 priors")
    return run_command("regression", p.parse_args(argv))


if __name__ == "__main__":
    sys.exit(main())
