"""Held-out predictions of `fit("auto")` on tables, beside boosting, a GP and an ensemble.

Needs `catboost` and `ngboost`. The splits of a table share one process, so only the first compiles.
"""

import time
from pathlib import Path
from typing import Any

from torch.distributions import Normal

import nn_models

from . import harness
from .table_peers import FOR_CLASSES, FOR_NUMBERS
from .table_tasks import CLASSES, TABLES, Split, split_of

_OURS = "torch-grhmc"


def _peer(method: str, split: Split, is_classes: bool, seed: int) -> nn_models.Prediction:
    x, x_test = ((v - split.x.mean(0)) / split.x.std(0) for v in (split.x, split.x_test))
    if is_classes:
        each = FOR_CLASSES[method](x, split.y, x_test, seed)
    else:
        center, unit = split.y.mean(), split.y.std()
        scaled = FOR_NUMBERS[method](x, (split.y - center) / unit, x_test, seed)
        each = Normal(center + unit * scaled.loc, unit * scaled.scale)
    return nn_models.Prediction(lambda _: each, len(x_test), len(x_test))


def measure(name: str, method: str, most: int, folder: str) -> dict[str, Any]:
    table, found = TABLES[name], []
    for number in range(min(table.splits, most)):
        split, began = split_of(name, number, Path(folder)), time.perf_counter()
        if method == _OURS:
            fit = nn_models.fit("auto", split.x, split.y, max_seconds=table.seconds, seed=number)
            seconds, prediction = time.perf_counter() - began, fit.predict(split.x_test)
        else:
            prediction = _peer(method, split, name in CLASSES, number)
            seconds = time.perf_counter() - began
        found.append(prediction.scores(split.y_test) | {"seconds": seconds})
        if (name, method) == ("friedman", _OURS):
            found[-1]["true inputs first"] = set(fit.relevance().index[:5]) == set(range(5))
    return {"splits": found}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--methods", nargs="+", default=[_OURS, *FOR_NUMBERS, *FOR_CLASSES])
    parser.add_argument("--splits", type=int, default=20, help="the most for each table")
    args = parser.parse_args()
    if not args.data:
        parser.error("give --data, the folder of the data sets (see docs/benchmarks.md)")
    jobs = [
        (name, method)
        for name in args.only or TABLES
        for method in (_OURS, *(FOR_CLASSES if name in CLASSES else FOR_NUMBERS))
        if method in args.methods
    ]

    def run(job: tuple[str, str], core: int) -> dict[str, Any]:
        return harness.measured(args.out, "tables:measure", *job, args.splits, args.data, core=core)

    rows = []
    for (name, method), result in zip(jobs, harness.side_by_side(run, jobs), strict=True):
        row, splits = {"data": name, "method": method}, result["splits"]
        for key in [key for key in splits[0] if key != "calibration_error"]:
            digits = {"seconds": 1, "rmse": 4 if name == "kin8nm" else 3}.get(key, 3)
            row[key.replace("_", " ")] = harness.mean_and_error([s[key] for s in splits], digits)
        rows.append(row)
    harness.report(rows, args.out / "tables.md")


if __name__ == "__main__":
    main()
