"""The flags that the three commands share. Nothing here imports torch or pandas."""

import argparse
from typing import Any, NoReturn


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:  # type: ignore[override]
        from importlib import metadata  # noqa: PLC0415

        try:
            version = metadata.version("torch-grhmc")
        except metadata.PackageNotFoundError:  # it runs from a checkout
            from torch_grhmc import __version__ as version  # noqa: PLC0415
        print(f"torch-grhmc {version}")
        parser.exit()


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see --help)\n")


def parser(package: str, description: str, name: str | None) -> argparse.ArgumentParser:
    """`name` is that of the installed command, if it was called so."""
    p = Parser(prog=name or f"python -m {package}", description=description)
    p.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a CSV, .xlsx or Parquet table (default: simulated data)",
    )
    p.add_argument("--target", metavar="COLUMN", help="the column to model (default: the last)")
    p.add_argument(
        "--out", metavar="DIR", default=f"results/{package}", help="default: %(default)s"
    )
    run = p.add_argument_group("sampling")
    run.add_argument("--seed", type=int, default=0, metavar="N", help="default: %(default)s")
    run.add_argument("--draws", type=int, metavar="N", help="draws for each chain")
    run.add_argument("--warmup", type=int, metavar="N", help="warm-up draws for each chain")
    run.add_argument("--chains", type=int, metavar="N")
    run.add_argument("--target-ess", type=float, metavar="N", help="stop at this effective size")
    run.add_argument("--max-seconds", type=float, metavar="S", help="stop with the draws so far")
    run.add_argument("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    run.add_argument("--device", help="cpu (default), cuda or mps")
    run.add_argument("--dtype", choices=("float64", "float32"))
    reading = p.add_argument_group("reading a table")
    reading.add_argument("--sheet", metavar="NAME", help="of a workbook (default: the first)")
    reading.add_argument(
        "--missing",
        choices=("allow", "refuse"),
        default="allow",
        help="empty cells and marks such as NA (default: %(default)s, with a note)",
    )
    reading.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    reading.add_argument(
        "--dates", choices=("ymd", "dmy", "mdy"), help="the order of a date's parts"
    )
    reading.add_argument("--encoding", help="such as cp1250")
    return p


def add_predictor_options(p: argparse.ArgumentParser) -> None:
    p.add_argument("--test", metavar="FILE", help="rows to predict; scored if they have the target")
    p.add_argument("--drop", metavar="COLUMN", action="append", default=[], help="leave it out")
    terms = p.add_argument_group("columns that are no inputs")
    terms.add_argument("--weights", metavar="COLUMN", help="how many times each row counts")
    terms.add_argument("--offset", metavar="COLUMN", help="such as the logarithm of an exposure")
    terms.add_argument(
        "--censored", metavar="COLUMN", help="1 if the target is a lower bound, -1 an upper, else 0"
    )
    p.add_argument(
        "--load", metavar="FIT", help="predict FILE from a saved fit.pt, without sampling"
    )
