"""What it costs to fit again: builds, `start=`, and active learning on Fashion-MNIST."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import cross_val_score
from torch import Tensor, nn
from torch.distributions import Normal

import nn_models
import torch_grhmc as grhmc
from examples import fashion_mnist

from . import harness
from .real_tables import split_of
from .table_tasks import split_of as gals_split

_SIZES = np.linspace(200, 250, 20).round().astype(int).tolist()
_BRIEF = {"chains": 2, "warmup": 30, "draws": 10, "seed": 0}
_EARLIER_SHARE = 1 / 1.1  # of the rows, so that a tenth more follow
_SECONDS = 20
_FIRST_LABELS, _LABELS_A_ROUND, _ROUNDS, _POOL = 100, 50, 10, 5000
_SEEDS = 3


def _network(inputs: int, units: int, outputs: int = 1) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, units), nn.ReLU(), nn.Linear(units, outputs))


class _Regression(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.net, self.log_noise = _network(3, 16), nn.Parameter(torch.zeros(()))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        prior = -sum(weight.square().sum() for weight in self.parameters()) / 2
        return prior + Normal(self.net(x)[:, 0], self.log_noise.exp()).log_prob(y).sum()


def builds(what: str) -> dict[str, int]:
    torch.manual_seed(0)
    x = torch.randn(500, 3)
    y = x[:, 0].abs() + 0.3 * torch.randn(500)
    if what == "cross-validation":
        cross_val_score(nn_models.GRHMCRegressor(random_state=0, max_seconds=5), x, y, cv=5)
    for rows in _SIZES if what != "cross-validation" else ():
        if what == "sample":
            grhmc.sample(_Regression(), x[:rows], y[:rows], **_BRIEF)
        else:
            nn_models.fit(_network(3, 16), x[:rows], y[:rows], **_BRIEF)
    return {"builds": len(list(Path(os.environ["TORCH_GRHMC_CACHE"]).glob("*.so")))}


def going_on(case: str, folder: str) -> dict[str, Any]:
    """Both later fits find their step in the cache. The second has a fifth of the first's time."""
    name, model = case.split(", ")
    if name == "concrete":
        x, y, x_test, y_test = gals_split(name, 0, Path(folder))
    else:
        (x, y), (x_test, y_test) = split_of(name, Path(folder))
    net = "auto" if model == "auto" else _network(x.shape[1], 50)
    fewer = round(_EARLIER_SHARE * len(y))
    earlier = nn_models.fit(net, x[:fewer], y[:fewer], max_seconds=_SECONDS, seed=0)
    nn_models.fit(net, x, y, start=earlier, max_seconds=1, seed=1)
    found: dict[str, Any] = {"path": earlier.posterior.stats.integrator}
    options: dict[str, Any] = {"max_seconds": _SECONDS}
    for how in ("afresh", "going on"):
        began = time.perf_counter()
        fit = nn_models.fit(net, x, y, seed=1, **options)
        found[f"{how}: seconds"] = seconds = time.perf_counter() - began
        found[f"{how}: log density"] = fit.score(x_test, y_test)["log_density"]
        options = {"max_seconds": seconds / 5, "start": earlier}
    return found


def active_learning(rule: str, seed: int) -> dict[str, float]:
    (x, y), (x_test, y_test) = (
        fashion_mnist.read(fashion_mnist.FOLDER, part) for part in ("train", "t10k")
    )
    torch.manual_seed(seed)
    pool = torch.randperm(len(y))[:_POOL]
    x, y, x_test = x[pool].flatten(1), y[pool], x_test.flatten(1)
    is_labelled, net = torch.arange(_POOL) < _FIRST_LABELS, _network(784, 32, 10)
    options: dict[str, Any] = {"minibatch": 50, "draws": 32, "seed": seed}
    first = {"prior": "learned", "standardize": False, "epochs": 300}
    fit = nn_models.fit(net, x[is_labelled], y[is_labelled], "categorical", **first, **options)
    began = time.perf_counter()
    for _ in range(_ROUNDS):
        worth = torch.rand(_POOL) if rule == "random" else fit.predict(x).mutual_information
        is_labelled[worth.masked_fill(is_labelled, -1).topk(_LABELS_A_ROUND).indices] = True
        fit = nn_models.fit(net, x[is_labelled], y[is_labelled], start=fit, epochs=50, **options)
    seconds = (time.perf_counter() - began) / _ROUNDS
    return {"accuracy": fit.score(x_test, y_test)["accuracy"], "seconds a round": seconds}


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    cases = ("concrete, 50 units", "phoneme, auto", "california, auto", "adult, auto")
    tables = {
        "builds": [(what,) for what in ("sample", "fit", "cross-validation")],
        "going_on": [(case, args.data) for case in cases if args.data],
        "active_learning": [(r, s) for r in ("information", "random") for s in range(_SEEDS)],
    }
    for function in args.only or tables:

        def run(job: Any, core: int, function: str = function) -> dict[str, Any]:
            found = harness.measured(args.out, f"refitting:{function}", *job, core=core)
            return {"case": job[0]} | found

        harness.report(harness.side_by_side(run, tables[function]), args.out / f"{function}.md")


if __name__ == "__main__":
    main()
