"""Fashion-MNIST on one core, in the time of an ensemble of four networks.

Needs Debian's `dataset-fashion-mnist`, and the `posteriors` library.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate

import nn_models
from examples.fashion_mnist import FOLDER, read, standardised

from . import harness

_BATCH, _MEMBERS, _DRAWS = 256, 4, 40
_ADAM_RATES, _SGHMC_RATES = (1e-3, 3e-3, 1e-2, 3e-2), (0.03, 0.1, 0.3)
_EPOCHS = {"perceptron": 15, "convolutions": 5}  # of each member
_BEST_ADAM_RATE = {"perceptron": 3e-3, "convolutions": 3e-2}  # of that grid, for SGHMC's start
_COLD_VARIANCE = {"perceptron": 32, "convolutions": 8}  # of a weight, times its fan-in
_DESCENT, _BURN_IN = 0.25, 0.35  # of SGHMC's time, as in ours
Predictor = Callable[[Tensor], Tensor]


def build(name: str) -> nn.Module:
    if name == "perceptron":
        return nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))
    front = nn.Conv2d(1, 8, 3, 2, 1), nn.ReLU(), nn.Conv2d(8, 16, 3, 2, 1), nn.ReLU(), nn.Flatten()
    return nn.Sequential(*front, nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))


def _scores(predict: Predictor, folder: str, seconds: float) -> dict[str, float]:
    """The unfamiliar images are scikit-learn's digits, told apart by the predictions' entropy."""
    x, y = read(Path(folder), "t10k")
    digits = torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 16
    with torch.no_grad():
        known, other = predict(x), predict(standardised(interpolate(digits, 28, mode="bilinear")))
    entropy = torch.special.entr(torch.cat([known, other])).sum(1).nan_to_num()
    return {
        "accuracy": float((known.argmax(1) == y).double().mean()),
        "log density": float(known[range(len(y)), y].log().mean().nan_to_num(-math.inf)),
        "unfamiliar AUROC": roc_auc_score(torch.arange(len(entropy)) >= len(y), entropy),
        "seconds": seconds,
    }


def _batches(x: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    while True:
        for rows in torch.randperm(len(y)).split(_BATCH):
            yield x.index_select(0, rows), y[rows]


def _train(name: str, x: Tensor, y: Tensor, rate: float, epochs: float) -> nn.Module:
    net, steps = build(name), round(epochs * len(y) / _BATCH)
    optimizer = torch.optim.AdamW(net.parameters(), rate, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, pct_start=0.1)
    for images, labels in itertools.islice(_batches(x, y), steps):
        optimizer.zero_grad()
        cross_entropy(net(images), labels).backward()
        optimizer.step()
        schedule.step()
    return net


def ensemble(name: str, members: int, rate: float, seed: int, folder: str) -> dict[str, float]:
    torch.manual_seed(seed)
    x, y = read(Path(folder), "train")
    _train(name, x, y, rate, 0.1)  # which loads the optimiser's code
    began = time.perf_counter()
    nets = [_train(name, x, y, rate, _EPOCHS[name]) for _ in range(members)]
    seconds = time.perf_counter() - began
    return _scores(lambda x: sum(net(x).softmax(1) for net in nets) / members, folder, seconds)


def _ensembles_seconds(name: str, x: Tensor, y: Tensor) -> float:
    """Timed on one epoch just before a run, since a shared machine's speed drifts."""
    _train(name, x, y, _ADAM_RATES[0], 0.1)
    began = time.perf_counter()
    _train(name, x, y, _ADAM_RATES[0], 1)
    return _MEMBERS * _EPOCHS[name] * (time.perf_counter() - began)


def _prior(name: str, temperature: Any) -> dict[str, Any]:
    if temperature == 1:
        return {}
    return {"prior": "fan_in", "prior_scale": _COLD_VARIANCE[name] ** 0.5}


def ours(name: str, how: Any, seed: int, folder: str) -> dict[str, float]:
    """`how` is a temperature, or "learned" for a learned prior and an automatic temperature."""
    x, y = read(Path(folder), "train")
    seconds = _ensembles_seconds(name, x, y) * (3 if isinstance(how, str) else 1)
    options = _prior(name, how) | {"temperature": how, "max_seconds": seconds, "seed": seed}
    if how == "learned":
        options |= {"prior": "learned", "prior_scale": 1.0, "temperature": "auto"}
    began = time.perf_counter()
    fit = nn_models.fit(build(name), x, y, "categorical", **options)
    scores = _scores(lambda x: fit.predict(x).mean, folder, time.perf_counter() - began)
    return scores | {"temperature": fit.temperature}


def sghmc(name: str, temperature: float, rate: float, seed: int, folder: str) -> dict[str, float]:
    """From a run of AdamW, with the prior that ours has. Its docs advise the scaling by rows."""
    import posteriors  # noqa: PLC0415

    torch.manual_seed(seed)
    x, y = read(Path(folder), "train")
    seconds, began = _ensembles_seconds(name, x, y), time.perf_counter()
    net = _train(name, x, y, _BEST_ADAM_RATE[name], _DESCENT * _MEMBERS * _EPOCHS[name])
    weights = {n: p.detach() for n, p in net.named_parameters()}
    cold = {n: w.shape[1:].numel() / _COLD_VARIANCE[name] for n, w in weights.items()}
    precision = cold if _prior(name, temperature) else dict.fromkeys(cold, 1.0)

    def log_posterior(values: dict[str, Tensor], batch: Any) -> tuple[Tensor, Tensor]:
        prior = sum(precision[n] * value.square().sum() for n, value in values.items()) / 2
        loss = cross_entropy(torch.func.functional_call(net, values, batch[0]), batch[1])
        return -loss - prior / len(y), torch.empty(0)

    sampler = posteriors.sgmcmc.sghmc.build(
        log_posterior, rate, alpha=1.0, temperature=temperature / len(y), momenta=0.0
    )
    state, batches, draws = sampler.init(weights), _batches(x, y), []
    for due in torch.linspace(_BURN_IN * seconds, seconds, _DRAWS + 1)[1:].tolist():
        while time.perf_counter() - began < due:
            state, _ = sampler.update(state, next(batches), inplace=True)
        draws.append({n: value.clone() for n, value in state.params.items()})

    def predict(x: Tensor) -> Tensor:
        return sum(torch.func.functional_call(net, d, x).softmax(1) for d in draws) / len(draws)

    return _scores(predict, folder, time.perf_counter() - began)


def _compare(name: str, args: Any) -> list[dict[str, Any]]:
    """The peers' rates are chosen on the test rows, which can only favour them."""

    def run(jobs: list[tuple[Any, ...]]) -> list[dict[str, float]]:
        def one(job: tuple[Any, ...], core: int) -> dict[str, float]:
            function, *rest = job
            return harness.measured(
                args.out, f"images:{function}", name, *rest, args.images, core=core
            )

        return harness.side_by_side(one, jobs)

    def best(rates: tuple[float, ...], grid: list[dict[str, float]]) -> tuple[float, float]:
        rate, _ = max(zip(rates, grid, strict=True), key=lambda pair: pair[1]["log density"])
        return rate, sum(found["seconds"] for found in grid)

    def add(method: str, job: tuple[Any, ...], grid: float = 0, seeds: int = args.seeds) -> None:
        found = run([(*job, seed) for seed in range(seeds)])
        row: dict[str, Any] = {"network": name, "method": method}
        for key in ("accuracy", "log density", "unfamiliar AUROC"):
            row[key] = harness.mean_and_error([each[key] for each in found])
        row["seconds"] = round(sum(each["seconds"] for each in found) / seeds)
        chosen = ", ".join(f"{each['temperature']:g}" for each in found if "temperature" in each)
        rows.append(row | {"grid's seconds": round(grid) or "", "temperatures": chosen})

    rows: list[dict[str, Any]] = []
    rate, grid = best(_ADAM_RATES, run([("ensemble", 1, rate, 0) for rate in _ADAM_RATES]))
    add("ensemble of four", ("ensemble", _MEMBERS, rate), grid)
    for temperature in [t for part, t in (("peers", 1), ("cold-peers", 0.1)) if part in args.parts]:
        trials = run([("sghmc", temperature, rate, 0) for rate in _SGHMC_RATES])
        rate, grid = best(_SGHMC_RATES, trials)
        add(f"posteriors' SGHMC, T = {temperature}", ("sghmc", temperature, rate), grid)
    for temperature in (1, 0.1) if "fixed" in args.parts else ():
        add(f"ours, T = {temperature}", ("ours", temperature))
    for how in ("auto", "learned"):
        if how in args.parts:
            method = "ours, T = auto" + ", learned prior" * (how == "learned")
            add(method, ("ours", how), seeds=1)
    return rows


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--images", default=str(FOLDER), help="default: %(default)s")
    parser.add_argument("--seeds", type=int, default=3)
    parts = ["peers", "cold-peers", "fixed", "auto", "learned"]
    parser.add_argument("--parts", nargs="*", choices=parts, default=parts)
    args = parser.parse_args()
    rows = [row for name in args.only or _EPOCHS for row in _compare(name, args)]
    harness.report(rows, args.out / "images.md")


if __name__ == "__main__":
    main()
