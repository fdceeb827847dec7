"""The time for one row and the size of the file, for a table of ten columns, beside CatBoost's.

Needs `catboost`, `onnxruntime` and `onnxscript`.
"""

import tempfile
import timeit
from pathlib import Path
from typing import Any

import catboost
import numpy as np
import onnxruntime
import pandas as pd
import torch

import nn_models

from . import harness

_ROWS = 5000


def _table() -> tuple[pd.DataFrame, Any]:
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.normal(size=(_ROWS, 8))).rename(columns="n{}".format)
    x["few"], x["many"] = (random.integers(n, size=_ROWS).astype(str) for n in (3, 12))
    return x, np.sin(2 * x.n0) + x.n1 * x.n2 + (x.few == "1") + 0.3 * random.normal(size=_ROWS)


def measure() -> dict[str, Any]:
    x, y = _table()
    fit = nn_models.fit("auto", x, y, max_seconds=20, seed=0)
    trees = catboost.CatBoostRegressor(
        cat_features=["few", "many"], verbose=False, allow_writing_files=False
    ).fit(x, y)
    module, row, as_list = fit.to_module(32), fit.encode(x[:1]), x.iloc[0].tolist()
    with tempfile.TemporaryDirectory() as folder:
        small, whole, exported = (Path(folder, name) for name in ("small", "whole", "model.onnx"))
        fit.save(small, draws=32, data=False)
        fit.save(whole)
        torch.onnx.export(
            module, (row,), exported, input_names=["rows"], external_data=False, verbose=False
        )
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(exported, options)
        sizes = {f"{path.name}, MB": path.stat().st_size / 1e6 for path in (small, whole, exported)}
    one, given = x[:1], {"rows": row.numpy()}
    calls = {
        "CatBoost, a DataFrame": lambda: trees.predict(one, thread_count=1),
        "CatBoost, a list": lambda: trees.predict(as_list, thread_count=1),
        "to_module(32) in torch": lambda: module(row),
        "to_module(32) in ONNX Runtime": lambda: session.run(None, given),
        "encode, from a DataFrame": lambda: fit.encode(one),
        "predict, from a DataFrame": lambda: fit.predict(one),
    }
    times = {f"{n}, ms": 50 * min(timeit.repeat(call, number=20)) for n, call in calls.items()}
    return times | sizes


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    found = harness.isolated("serving:measure", cores=harness.CORES[:1])
    harness.report([{"what": n, "measured": v} for n, v in found.items()], args.out / "serving.md")


if __name__ == "__main__":
    main()
