"""Proves a device in one command: both samplers against known answers, and then their speed.

It needs no install and no network. It goes on after a failure, and prints one table.
"""

import functools
import platform
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path

import torch

from . import device_checks, device_speeds, harness

_SECONDS = 400  # after which no row is begun, so that all ends within eight minutes

Rows = dict[str, Callable[[], str]]


def rows_for(device: str, is_small: bool) -> Rows:
    """Each gives its result in words, or raises. The cheap ones, and those that matter most, come
    first."""
    rows = {}
    for module in (device_checks, device_speeds):
        for name, function in module.rows(device, is_small).items():
            rows[name] = functools.partial(function, device, is_small)
    return rows


def _described(device: str) -> str:
    is_cuda = device.startswith("cuda") and torch.cuda.is_available()
    name = torch.cuda.get_device_name(device) if is_cuda else f"{torch.get_num_threads()} threads"
    return f"{device}, {name}, torch {torch.__version__}, {platform.system()} {platform.machine()}"


def run(rows: Rows, device: str, out: Path) -> bool:
    """Returns whether every row passed."""
    table, began = [{"what": "device", "verdict": "", "result": _described(device)}], time.time()
    for name, row in rows.items():
        started, verdict, result = time.time(), "skipped", "no time was left"
        if started - began < _SECONDS:
            try:
                with warnings.catch_warnings(action="ignore"):  # the runs are short
                    verdict, result = "ok", row()
            except Exception as error:
                traceback.print_exc()
                words = " ".join(str(error).replace("|", "/").split())[:160]
                verdict, result = "FAILED", f"{type(error).__name__}: {words}"
        print(f"{name}: {verdict}, in {time.time() - started:.0f} s", file=sys.stderr, flush=True)
        table.append({"what": name, "verdict": verdict, "result": result})
    harness.report(table, out / "device.md")
    return all(row["verdict"] != "FAILED" for row in table)


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--small", action="store_true", help="only to see that it runs")
    args = parser.parse_args()
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} finds no CUDA device. Try --device cpu.")
    rows = rows_for(args.device, args.small)
    chosen = {name: rows[name] for name in rows if any(w in name for w in args.only or [""])}
    passed = run(chosen, args.device, args.out)
    print("Nothing failed." if passed else "A row FAILED. Please report the table.")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
