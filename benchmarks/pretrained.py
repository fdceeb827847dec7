"""Fine-tunes MiniLM on 1,024 labelled texts: LoRA beside AdamW, and a head beside a logistic
regression. Needs `transformers`, `peft` and `scikit-learn`.
"""

import itertools
import time
from typing import Any

import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import nn_models
import torch_grhmc as grhmc

from . import harness
from .text_tasks import SETS, TRAINING_ROWS, Rows, Task, task_for, with_lora

_BATCH, _STEPS, _DRAWS, _MEMBERS, _HEAD_SECONDS = 32, 320, 20, 3, 20
_RATES = (1e-3, 2e-3, 5e-3, 1e-2)
_INVERSE_PENALTIES = (0.3, 1, 3, 10, 30, 100, 300, 1000, 3000)
_NEVER = -30.0  # the logit of a class that no training row has


def _train(model: nn.Module, optimizer: Any, rows: Rows, after_step: Any = None) -> None:
    epochs = (torch.randperm(TRAINING_ROWS).split(_BATCH) for _ in itertools.count())
    for batch in itertools.islice(itertools.chain.from_iterable(epochs), _STEPS):
        optimizer.zero_grad()
        cross_entropy(model(rows.states[batch], rows.mask[batch]), rows.y[batch]).backward()
        optimizer.step()
        if after_step:
            after_step()


def _adamw(task: Task, rate: float) -> nn.Module:
    model = with_lora(task.classes)
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], rate)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, rate, _STEPS, pct_start=0.1, anneal_strategy="linear", cycle_momentum=False
    )
    _train(model, optimizer, task.training, schedule.step)
    return model


class _Calibrated:
    """The mean chances of some models, whose logits share one temperature."""

    def __init__(self, models: list[nn.Module], held_out: Rows) -> None:
        self._models = models
        logits, factors = self._logits(held_out), torch.logspace(-1, 1, 81).tolist()
        losses = [_log_loss((f * logits).softmax(-1).mean(0), held_out.y) for f in factors]
        self.held_out_loss, self._factor = min(zip(losses, factors, strict=True))

    @torch.no_grad()
    def _logits(self, rows: Rows) -> Tensor:
        return torch.stack([model(*rows.x) for model in self._models]).double()

    def chances(self, rows: Rows) -> Tensor:
        return (self._factor * self._logits(rows)).softmax(-1).mean(0)


def _log_loss(chances: Tensor, y: Tensor) -> float:
    return float(nn.functional.nll_loss(chances.log(), y))


def _area(of_known: Tensor, of_unrelated: Tensor) -> float:
    truth = [0] * len(of_known) + [1] * len(of_unrelated)
    return float(roc_auc_score(truth, torch.cat([of_known, of_unrelated])))


def lora_by_adamw(name: str, seed: int, folder: str) -> dict[str, float]:
    task, tried = task_for(name, folder, seed), {}
    for rate in _RATES:
        torch.manual_seed(seed)
        tried[rate] = _Calibrated([model := _adamw(task, rate)], task.held_out), model
    rate = min(tried, key=lambda rate: tried[rate][0].held_out_loss)
    best, model = tried[rate]
    found = {"AdamW": _log_loss(chances := best.chances(task.test), task.test.y), "its rate": rate}
    if task.unrelated:
        entropies = (torch.special.entr(p).sum(1) for p in (chances, best.chances(task.unrelated)))
        found["area: AdamW's entropy"] = _area(*entropies)
    if name == "goemotions":
        members = [model, *(_adamw(task, rate) for _ in range(_MEMBERS - 1))]
        chances = _Calibrated(members, task.held_out).chances(task.test)
        found["three AdamW runs"] = _log_loss(chances, task.test.y)
    return found


def lora_by_sampling(name: str, seed: int, folder: str) -> dict[str, float]:
    task = task_for(name, folder, seed)
    torch.manual_seed(seed)
    model, prior = with_lora(task.classes), {"prior_scale": "learned", "prior_mean": "trained"}
    sampler = grhmc.MiniBatchGRHMC(model, TRAINING_ROWS, _BATCH, _STEPS, _DRAWS, seed=seed, **prior)
    _train(model, sampler, task.training)
    drawn = nn_models.from_posterior(sampler.posterior(), model, "categorical")
    fit = drawn.calibrate(task.held_out.x, task.held_out.y)
    known = fit.predict(task.test.x)
    found = {"torch-grhmc": _log_loss(known.mean, task.test.y), **fit.calibration}
    found["uncalibrated"] = _log_loss(drawn.predict(task.test.x).mean, task.test.y)
    if task.unrelated:
        unrelated = fit.predict(task.unrelated.x)
        found["area: our entropy"] = _area(known.entropy, unrelated.entropy)
        informations = known.mutual_information, unrelated.mutual_information
        found["area: our mutual information"] = _area(*informations)
    return found


def head(name: str, seed: int, folder: str) -> dict[str, float]:
    """The peer chooses its penalty on the held-out rows, which our fit never sees."""
    task = task_for(name, folder, seed)
    x, y = task.training.embeddings, task.training.y

    def log_loss(regression: LogisticRegression, rows: Rows) -> float:
        logits = torch.full((len(rows.y), task.classes), _NEVER, dtype=torch.float64)
        known = regression.predict_log_proba(rows.embeddings.double().numpy())
        logits[:, regression.classes_] = torch.from_numpy(known)
        return float(cross_entropy(logits, rows.y))

    peers = [LogisticRegression(C=c, max_iter=1000).fit(x, y) for c in _INVERSE_PENALTIES]
    peer = min(peers, key=lambda regression: log_loss(regression, task.held_out))
    options = {"temperature": "auto", "max_seconds": _HEAD_SECONDS, "seed": seed}
    began, net = time.perf_counter(), nn.Linear(x.shape[1], task.classes)
    fit = nn_models.fit(net, x, y, "categorical", prior="learned", **options)
    return {
        "head: seconds": time.perf_counter() - began,
        "head: logistic regression": log_loss(peer, task.test),
        "head: torch-grhmc": -fit.score(task.test.embeddings, task.test.y)["log_density"],
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    methods, names = ("head", "lora_by_sampling", "lora_by_adamw"), args.only or SETS
    jobs = list(itertools.product(methods, range(args.seeds), names))

    def run(job: tuple[str, int, str], core: int) -> dict[str, Any]:
        method, seed, name = job
        return harness.measured(args.out, f"pretrained:{method}", name, seed, args.data, core=core)

    figures: dict[str, dict[str, list[float]]] = {}
    for (_, _, name), result in zip(jobs, harness.side_by_side(run, jobs), strict=True):
        for figure in result.keys() - {"wall", "gigabytes"}:
            figures.setdefault(figure, {}).setdefault(name, []).append(result[figure])
    rows = [
        {"figure": figure} | {name: harness.mean_and_error(each) for name, each in by_name.items()}
        for figure, by_name in sorted(figures.items())
    ]
    harness.report(rows, args.out / "pretrained.md")


if __name__ == "__main__":
    main()
