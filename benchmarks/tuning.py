"""What a change of a tuning constant does to the effective draws for each gradient.

    python -m benchmarks.tuning _tuning.warmup._RATE=0.7 _tuning.rules._LOOSEN=3
    python -m benchmarks.tuning _minibatch.kernel._FASTEST=1e9

Each change is run on every target of `tuning_targets`, with the seeds of the unchanged code. A
constant of `_minibatch` is run on those of `tuning_batches`, which says what their efficiency is.
"""

import ast
import functools
import math
import statistics
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

import torch_grhmc as grhmc
from torch_grhmc._minibatch import schedule

from . import harness
from .tuning_batches import TRIALS as IN_BATCHES
from .tuning_targets import TRIALS, Network, Trial

_JUDGED_ROWS = 20  # of a network, whose weights differ from chain to chain

Run = dict[str, float]


def efficiency_of(trial: Trial, seed: int) -> float:
    """The warm-up's gradients count. Squares are judged too, as they can mix far more slowly."""
    posterior = grhmc.sample(trial.module, *trial.args, seed=seed, **trial.options)
    if isinstance(trial.module, Network):
        outputs = posterior.predict(trial.module.net, trial.args[0][:_JUDGED_ROWS])
        ess = grhmc.summarize({"outputs": outputs})["ess_bulk"].median()
    else:
        squares = {f"{name} squared": draws**2 for name, draws in posterior.items()}
        ess = grhmc.summarize({**posterior, **squares})["ess_bulk"].min()
    return ess / int(posterior.stats.gradients.sum())  # type: ignore[no-any-return]


def run(efficiency: Callable[[int], float], seed: int) -> Run:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return {"efficiency": efficiency(seed), "warnings": len(caught)}
        except grhmc.TargetError:
            return {"efficiency": math.nan, "warnings": 1}


def measure(name: str, changes: list[str], seeds: int) -> dict[str, list[Run]]:
    torch.manual_seed(0)
    efficiency = IN_BATCHES.get(name) or functools.partial(efficiency_of, TRIALS[name]())
    runs = {"": [run(efficiency, seed) for seed in range(seeds)]}
    for change in changes:
        constant, value = change.split("=")
        with mock.patch(f"torch_grhmc.{constant}", ast.literal_eval(value)):
            schedule._plan.cache_clear()
            runs[change] = [run(efficiency, seed) for seed in range(seeds)]
    return runs


def compare(change: str, results: dict[str, dict[str, list[Run]]]) -> dict[str, Any]:
    """Ratios are geometric means of the changed code's efficiency over the present one's."""
    logs: dict[str, list[float]] = {}
    more_warnings = failures = 0.0
    for name, runs in results.items():
        for old, new in zip(runs[""], runs[change], strict=True):
            more_warnings += new["warnings"] - old["warnings"]
            failures += math.isnan(new["efficiency"])
            if not math.isnan(ratio := new["efficiency"] / old["efficiency"]):
                logs.setdefault(name, []).append(math.log(ratio))
    by_target = {name: statistics.fmean(each) for name, each in logs.items() if any(each)}
    row: dict[str, Any] = {"change": change, "targets that differ": len(by_target)}
    if by_target:
        every = [log for name in by_target for log in logs[name]]
        worst = min(by_target, key=by_target.__getitem__)
        row["their ratio"] = math.exp(statistics.fmean(every))
        row["its error"] = statistics.stdev(every) / len(every) ** 0.5
        row["worst"] = f"{math.exp(by_target[worst]):.2f}, {worst}"
    return row | {"more warnings": round(more_warnings), "failures": round(failures)}


def _measured(args: Any, name: str, core: int) -> dict[str, Any]:
    return harness.isolated("tuning:measure", name, args.changes, args.seeds, cores=[core])


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("changes", nargs="+", metavar="MODULE.CONSTANT=VALUE")
    parser.add_argument("--seeds", type=int, choices=range(2, 100), default=4, metavar="N")
    args = parser.parse_args()
    in_batches = all(change.startswith("_minibatch.") for change in args.changes)
    names = args.only or list(IN_BATCHES if in_batches else TRIALS)
    parts = harness.side_by_side(functools.partial(_measured, args), names)
    results = dict(zip(names, parts, strict=True))
    harness.report([compare(change, results) for change in args.changes], args.out / "tuning.md")


if __name__ == "__main__":
    main()
