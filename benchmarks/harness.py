"""Runs measurements in fresh processes, each pinned to its own cores."""

import argparse
import json
import os
import queue
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

CORES = sorted(os.sched_getaffinity(0))
_SHOWN = 240  # characters of each result, as it comes


def parser(description: str | None) -> argparse.ArgumentParser:
    p = argparse.ArgumentParser(description=description)
    p.add_argument("--data", default=os.environ.get("GRHMC_DATA"), help="default: $GRHMC_DATA")
    p.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    p.add_argument("--only", nargs="+", help="the names of the rows to measure")
    return p


def isolated(
    function: str, *args: Any, cores: Iterable[int] = CORES, cache: str = ""
) -> dict[str, Any]:
    """The dict from `module:function(*args)`, with the process's `gigabytes` and `wall` seconds.

    The compile cache is empty unless `cache` names a folder.
    """
    cores = list(cores)
    with tempfile.TemporaryDirectory() as empty:
        settings = {"TORCH_GRHMC_CACHE": cache or empty, "OMP_NUM_THREADS": str(len(cores))}
        started = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks.harness", json.dumps([function, args, cores])],
            env=os.environ | settings,
            stdout=subprocess.PIPE,
            check=True,
        )
    return {"wall": time.perf_counter() - started} | json.loads(done.stdout.splitlines()[-1])


def measured(folder: Path, function: str, *args: Any, core: int) -> dict[str, Any]:
    """As `isolated`, on one core. The result is kept in `folder`, so that a long benchmark can be
    stopped and started again; delete it to measure anew."""
    name = re.sub(r"[^\w.=]+", "_", " ".join([function, *(Path(str(arg)).name for arg in args)]))
    path = folder / "runs" / f"{name}.json"
    if not path.exists():
        result = isolated(function, *args, cores=[core])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(result))
    return json.loads(path.read_text())


def mean_and_error(values: Sequence[float], digits: int = 3) -> str:
    """With its standard error, if there are several."""
    mean = f"{statistics.fmean(values):.{digits}f}"
    if len(values) < 2:
        return mean
    return f"{mean} ± {statistics.stdev(values) / len(values) ** 0.5:.{digits}f}"


def side_by_side(work: Callable[[Any, int], Any], jobs: Iterable[Any]) -> list[Any]:
    """`work(job, core)` for each job, with one job at a time on each core."""
    free: queue.Queue[int] = queue.Queue()
    for core in CORES:
        free.put(core)

    def on_a_core(job: Any) -> Any:
        core = free.get()
        try:
            result = work(job, core)
            print(job, str(result)[:_SHOWN], file=sys.stderr, flush=True)
            return result
        finally:
            free.put(core)

    with ThreadPoolExecutor(len(CORES)) as pool:
        return list(pool.map(on_a_core, jobs))


def report(rows: list[dict[str, Any]], path: Path) -> None:
    """Print the rows as a Markdown table, and save it."""
    names = list(dict.fromkeys(name for row in rows for name in row))

    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return str(value)

    lines = [names, ["---"] * len(names), *([text(r.get(n, "")) for n in names] for r in rows)]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(table)
    print(table)


if __name__ == "__main__":
    name, arguments, pinned = json.loads(sys.argv[1])
    os.sched_setaffinity(0, pinned)
    warnings.simplefilter("ignore")
    module, _, attribute = name.partition(":")
    result = getattr(__import__(f"benchmarks.{module}", fromlist=[attribute]), attribute)(
        *arguments
    )
    print(
        json.dumps(result | {"gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6})
    )
