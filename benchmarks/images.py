"""Deep networks on one core, in the time of an ensemble of four that AdamW trains.

Needs Debian's `dataset-fashion-mnist`, and `ivon-opt`.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import nn_models
import torch_grhmc as grhmc

from . import harness
from .image_tasks import EPOCHS, FOLDER, Task, build, task_for

_BATCH, _MEMBERS, _DRAWS = 256, 4, 40
_RATES = {"AdamW": (3e-3, 1e-2, 3e-2), "IVON": (0.1, 0.3, 1.0)}
# Our temperature, and the share of the ensemble's time.
_RUNS = {
    "perceptron": [("auto", 1.0), (0.5, 0.5)],
    "convolutions": [(1.0, 1.0), (1.0, 0.5)],
    **{name: [("auto", 1.0)] for name in ("LayerNorm", "BatchNorm", "transformer")},
}


def _batches(task: Task, steps: int) -> Iterator[tuple[Tensor, Tensor]]:
    epochs = (torch.randperm(len(task.y)).split(_BATCH) for _ in itertools.count())
    for rows in itertools.islice(itertools.chain.from_iterable(epochs), steps):
        yield task.x.index_select(0, rows), task.y[rows]


def _steps(name: str, task: Task) -> int:
    return EPOCHS[name] * math.ceil(len(task.y) / _BATCH)


@torch.no_grad()
def _chances(net: nn.Module, task: Task) -> Tensor:
    return net.eval()(task.x_test).softmax(1)


def _score(chances: Tensor, task: Task) -> float:
    return float(chances[range(len(chances)), task.y_test].log().mean().nan_to_num(-math.inf))


def _adamw(name: str, task: Task, rate: float, steps: int) -> Callable[[], Tensor]:
    net = build(name)
    optimizer = torch.optim.AdamW(net.parameters(), rate, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, pct_start=0.1)
    for x, y in _batches(task, steps):
        optimizer.zero_grad()
        cross_entropy(net(x), y).backward()
        optimizer.step()
        schedule.step()
    return lambda: _chances(net, task)


def _ivon(name: str, task: Task, rate: float, steps: int) -> Callable[[], Tensor]:
    """As its guide advises: the rows as `ess`, a warm-up, a cosine, and an average over draws."""
    from ivon import IVON  # noqa: PLC0415

    net = build(name)
    optimizer = IVON(net.parameters(), rate, ess=len(task.y), hess_init=0.5, weight_decay=2e-4)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, rate, steps, pct_start=0.05, cycle_momentum=False
    )
    for x, y in _batches(task, steps):
        with optimizer.sampled_params(train=True):
            optimizer.zero_grad()
            cross_entropy(net(x), y).backward()
        optimizer.step()
        schedule.step()

    def drawn() -> Tensor:
        with optimizer.sampled_params():
            return _chances(net, task)

    return lambda: sum(drawn() for _ in range(_DRAWS)) / _DRAWS


def _descent(name: str, task: Task, rate: float, steps: int) -> Callable[[], Tensor]:
    """Ours, stopped where its chain would begin."""
    net = build(name)
    sampler = grhmc.MiniBatchGRHMC(net, len(task.y), _BATCH, 10**6, prior_scale="learned")
    while sampler._chain.schedule.descent_end > steps:
        sampler.total_steps = int(0.99 * sampler.total_steps)
    for x, y in _batches(task, sampler._chain.schedule.descent_end):
        sampler.zero_grad()
        cross_entropy(net(x), y).backward()
        sampler.step()
    return lambda: _chances(net, task)


_CHAINS = {"convolutions": (2, 4)}  # each with its own descent, in the time of one
_TRAINERS = {"AdamW": _adamw, "IVON": _ivon, "our descent": _descent}


def best_rate(name: str, method: str, folder: str) -> dict[str, float]:
    """Of one member's run. It is chosen on the test rows, which can only favour the peer."""
    task, scores = task_for(name, Path(folder)), {}
    for rate in _RATES[method]:
        torch.manual_seed(0)
        scores[rate] = _score(_TRAINERS[method](name, task, rate, _steps(name, task))(), task)
    return {"rate": max(scores, key=scores.__getitem__)}


def _trained(
    name: str, task: Task, method: str, rate: float, members: int, steps: int
) -> tuple[float, float]:
    began = time.perf_counter()
    predictors = [_TRAINERS[method](name, task, rate, steps) for _ in range(members)]
    seconds = time.perf_counter() - began
    return _score(sum(predict() for predict in predictors) / members, task), seconds


def ours(name: str, rate: float, seed: int, folder: str) -> dict[str, Any]:
    """After the ensemble, whose time it gets."""
    torch.manual_seed(seed)
    task = task_for(name, Path(folder))
    _adamw(name, task, rate, 20)  # which loads the optimiser's code
    steps = _steps(name, task)
    found = {"four AdamW networks": _trained(name, task, "AdamW", rate, _MEMBERS, steps)}
    budget, chosen = found["four AdamW networks"][1], []
    for temperature, share in _RUNS[name]:
        options = {"temperature": temperature, "max_seconds": share * budget, "seed": seed}
        began = time.perf_counter()
        fit = nn_models.fit(build(name), task.x, task.y, "categorical", prior="learned", **options)
        seconds = time.perf_counter() - began
        method = f"torch-grhmc, T = {temperature}" + ", half the time" * (share < 1)
        found[method] = _score(fit.predict(task.x_test).mean, task), seconds
        chosen += [fit.temperature] * (temperature == "auto")
    for chains in _CHAINS.get(name, ()):
        options = {"chains": chains, "max_seconds": budget, "seed": seed}
        began = time.perf_counter()
        fit = nn_models.fit(build(name), task.x, task.y, "categorical", prior="learned", **options)
        seconds = time.perf_counter() - began
        found[f"torch-grhmc, {chains} chains"] = (
            _score(fit.predict(task.x_test).mean, task),
            seconds,
        )
    return {"methods": found, "chosen": chosen}


def peer(name: str, method: str, rate: float, seed: int, folder: str) -> dict[str, Any]:
    """With the steps that fit in the ensemble's time, as timed just before."""
    torch.manual_seed(seed)
    task, members, trial = task_for(name, Path(folder)), 1 if method == "IVON" else _MEMBERS, 300
    paces = []
    for trainer in (_adamw, _adamw, _TRAINERS[method]):  # the first loads the code
        began = time.perf_counter()
        trainer(name, task, 1e-3, trial)
        paces.append(time.perf_counter() - began)
    steps = round(_MEMBERS * _steps(name, task) * paces[1] / paces[2] / members)
    label = "IVON" if method == "IVON" else "four networks by our descent"
    return {"methods": {label: _trained(name, task, method, rate, members, steps)}, "chosen": []}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--images", default=str(FOLDER), help="default: %(default)s")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-seeds", type=int, default=3, help="of IVON and our descent")
    args = parser.parse_args()

    def run(job: tuple[Any, ...], core: int) -> dict[str, Any]:
        return harness.measured(args.out, f"images:{job[0]}", *job[1:], args.images, core=core)

    names, tuned = args.only or list(EPOCHS), ["AdamW"] + ["IVON"] * bool(args.peer_seeds)
    grid = [("best_rate", name, method) for name in names for method in tuned]
    found = zip(grid, harness.side_by_side(run, grid), strict=True)
    rates = {job[1:]: result["rate"] for job, result in found}
    jobs = [("ours", n, rates[n, "AdamW"], seed) for seed in range(args.seeds) for n in names]
    for name, method, seed in itertools.product(
        names, ("our descent", "IVON"), range(args.peer_seeds)
    ):
        jobs.append(("peer", name, method, rates.get((name, method), 0.0), seed))
    results, rows = list(zip(jobs, harness.side_by_side(run, jobs), strict=True)), []
    for name in names:
        own = [result for job, result in results if job[1] == name]
        for method in dict.fromkeys(method for result in own for method in result["methods"]):
            scores, seconds = zip(
                *(r["methods"][method] for r in own if method in r["methods"]), strict=True
            )
            chosen = [t for result in own for t in result["chosen"]] if "auto" in method else ""
            row = {"network": name, "method": method, "log density": harness.mean_and_error(scores)}
            rows.append(row | {"seconds": round(sum(seconds) / len(seconds)), "chose": chosen})
    harness.report(rows, args.out / "images.md")


if __name__ == "__main__":
    main()
