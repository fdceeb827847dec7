"""`fit("auto")` on real tables as they are, beside CatBoost and RealMLP, on one core.

Needs `catboost`, and for its rows `pytabkit`. Each run has an empty compile cache. An RMSE or a
CRPS is over the training targets' sd.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from pandas.api.types import is_numeric_dtype
from sklearn import datasets
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

import nn_models

from . import harness

CHOSEN_ON = "abalone ames california diamonds insurance pol".split()
CHOSEN_ON += "adult credit_g eucalyptus phoneme segment vehicle".split()
# No default was chosen on these. statsmodels and scikit-learn ship them.
UNSEEN = {
    "randhie": "mdvis",
    "fair": "affairs",
    "anes96": "vote",
    "diabetes": "target",
    "digits": "target",
}
SIMULATED = ("large", "levels")
_METHODS = ("20 s", "5 s", "CatBoost", "RealMLP")
_SEEDS = {"5 s": 3}  # a short run varies most
_LARGE_TREES = 350  # about a minute's worth, on the large table
Rows = tuple[pd.DataFrame, pd.Series]


def _large() -> Rows:
    """Twenty numbers, some skewed or with gaps, and ten categories."""
    random, rows = np.random.default_rng(0), 205_000
    z = random.normal(size=(20, rows))
    x = pd.DataFrame({f"n{at}": np.exp(v) if at % 4 == 0 else v for at, v in enumerate(z)})
    y = np.sin(2 * z[0]) + z[1] * z[2] + (z[3] > 0.5) + np.abs(z[4]) + 0.3 * z[5:10].sum(0)
    for at, levels in enumerate((2, 3, 3, 5, 5, 8, 12, 20, 100, 1000)):
        level = random.integers(levels, size=rows)
        x[f"c{at}"] = pd.Series(level).map("level {}".format)
        y += 0.3 * random.normal(size=levels)[level] * (1 + z[6] * (at == 3))
    for name in ("n1", "n7", "c4"):
        x[name] = x[name].mask(random.random(rows) < 0.05)
    return x, pd.Series(y + 0.5 * random.normal(size=rows))


def _levels() -> Rows:
    """Six training rows for each of 5,000 levels, and then one to test."""
    random = np.random.default_rng(0)
    level, other = np.tile(np.arange(5000), 7), random.normal(size=35_000)
    y = other + random.normal(size=5000)[level] + 0.5 * random.normal(size=35_000)
    return pd.DataFrame({"x": other, "customer": [f"c{k}" for k in level]}), pd.Series(y)


def split_of(name: str, folder: Path) -> tuple[Rows, Rows]:
    if name in SIMULATED:
        x, y = _large() if name == "large" else _levels()
        return (x[:-5000], y[:-5000]), (x[-5000:], y[-5000:])
    if name in ("diabetes", "digits"):
        table = getattr(datasets, f"load_{name}")(as_frame=True).frame
    elif name in UNSEEN:
        from statsmodels import api  # noqa: PLC0415

        table = getattr(api.datasets, name).load_pandas().data
    else:
        table = pd.read_csv(folder / "tables" / f"{name}.csv.gz")
    table = table.sample(frac=1, random_state=0)
    y = table.pop(UNSEEN.get(name, table.columns[-1]))
    y = y.map("class {:g}".format) if name in ("anes96", "digits") else y
    count = min(int(0.67 * len(y)), 10_000)
    return (table[:count], y[:count]), (table[count:][:5000], y[count:][:5000])


def _catboost(x: pd.DataFrame, y: pd.Series, x_test: pd.DataFrame, is_classes: bool) -> Any:
    """Stopped early on 15% of the rows, and then fitted to all. Its noise is that of those rows."""
    import catboost  # noqa: PLC0415

    texts = list(x.select_dtypes(exclude="number"))
    x, x_test = (rows.fillna(dict.fromkeys(texts, "missing")) for rows in (x, x_test))
    kind = catboost.CatBoostClassifier if is_classes else catboost.CatBoostRegressor
    options = {
        "cat_features": texts,
        "verbose": False,
        "allow_writing_files": False,
        "thread_count": 1,
    }
    if len(y) > 100_000:  # with no time to spare, and few rows to gain by a second fit
        return kind(iterations=_LARGE_TREES, learning_rate=0.15, **options).fit(x, y).predict(
            x_test
        ), None
    x_fit, x_held, y_fit, y_held = train_test_split(x, y, test_size=0.15, random_state=0)
    first = kind(iterations=3000, learning_rate=0.05, early_stopping_rounds=100, **options)
    first.fit(x_fit, y_fit, eval_set=(x_held, y_held))
    model = kind(iterations=first.tree_count_, learning_rate=0.05, **options).fit(x, y)
    if is_classes:
        return model.predict_proba(x_test), None
    return model.predict(x_test), float((first.predict(x_held) - y_held).std())


def _realmlp(x: pd.DataFrame, y: pd.Series, x_test: pd.DataFrame, is_classes: bool) -> Any:
    """At its defaults. It takes no gaps in numbers, so those get the median."""
    import pytabkit  # noqa: PLC0415

    texts, medians = list(x.select_dtypes(exclude="number")), x.median(numeric_only=True)
    x, x_test = (rows.fillna(medians).fillna("missing") for rows in (x, x_test))
    kind = pytabkit.RealMLP_TD_Classifier if is_classes else pytabkit.RealMLP_TD_Regressor
    model = kind(device="cpu", n_threads=1, random_state=0, verbosity=0).fit(
        x, y.to_numpy(), cat_col_names=texts
    )
    return model.predict_proba(x_test) if is_classes else model.predict(x_test), None


def _scores(mean: Any, y: pd.Series, y_test: pd.Series, unit: float) -> float:
    if not is_numeric_dtype(y):
        return float(log_loss(y_test, mean, labels=sorted(set(y))))
    return float(np.sqrt(np.mean((np.asarray(mean) - y_test) ** 2))) / unit


def measure(name: str, method: str, seed: int, folder: str) -> dict[str, float]:
    (x, y), (x_test, y_test) = split_of(name, Path(folder))
    is_classes, began = not is_numeric_dtype(y), time.perf_counter()
    unit = 1.0 if is_classes or name in SIMULATED else float(y.std())
    if method[0].isdigit():
        fit = nn_models.fit("auto", x, y, max_seconds=float(method[:-2]), seed=seed)
        found, prediction = {"seconds": time.perf_counter() - began}, fit.predict(x_test)
        scores = prediction.scores(y_test)
        found["score"] = -scores["log_density"] if is_classes else scores["rmse"] / unit
        few = fit.to_module(min(32, fit.posterior.stats.log_density.numel()))(fit.encode(x_test))
        if is_classes:
            places = y_test.map({label: at for at, label in enumerate(fit.classes)}).to_numpy()
            return found | {"32 draws": -float(few[range(len(few)), places].log().mean())}
        found["32 draws"] = _scores(few[0], y, y_test, unit)
        return found | {"CRPS": scores["crps"] / unit, "coverage": scores["coverage"]}
    mean, noise = (_catboost if method == "CatBoost" else _realmlp)(x, y, x_test, is_classes)
    found = {"seconds": time.perf_counter() - began, "score": _scores(mean, y, y_test, unit)}
    if noise:
        each = torch.distributions.Normal(torch.as_tensor(mean)[None], noise)
        found["CRPS"] = (
            float(nn_models.Prediction(lambda _: each, len(mean), len(mean)).crps(y_test).mean())
            / unit
        )
    return found


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--methods", nargs="+", default=_METHODS)
    args = parser.parse_args()
    if not args.data:
        parser.error("give --data, the folder of the data sets (see docs/benchmarks.md)")
    jobs = []
    for name in args.only or [*CHOSEN_ON, *UNSEEN, *SIMULATED]:
        methods = [m for m in args.methods if name not in SIMULATED or m in ("20 s", "CatBoost")]
        methods = ["60 s" if (name, m) == ("large", "20 s") else m for m in methods]
        jobs += [(name, m, seed) for m in methods for seed in range(_SEEDS.get(m, 1))]

    def run(job: tuple[str, str, int], core: int) -> dict[str, Any]:
        return harness.measured(args.out, "real_tables:measure", *job, args.data, core=core)

    runs: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for (name, method, _), found in zip(jobs, harness.side_by_side(run, jobs), strict=True):
        runs.setdefault((name, method), []).append(found)
    rows = []
    for (name, method), each in runs.items():
        means = {
            key: float(np.mean([run[key] for run in each])) for key in each[0] if key != "wall"
        }
        worst = max(run["score"] for run in each)
        rows.append({"table": name, "method": method, "worst seed": worst} | means)
    harness.report(rows, args.out / "real_tables.md")


if __name__ == "__main__":
    main()
