"""LoRA adapters that learn a new task from 600 images: sampled, and fine-tuned by AdamW.

A perceptron learns Fashion-MNIST. The new task is the same images, turned by a right angle.
Needs `peft`.
"""

import copy
from pathlib import Path
from typing import Any

import peft
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torch_grhmc as grhmc

from . import harness
from .image_tasks import FOLDER, task_for

_ROWS, _BATCH, _EPOCHS, _RANK = 600, 60, 100, 8
_RATES = (1e-3, 3e-3, 1e-2)


def _epoch(net: nn.Module, optimizer: Any, x: torch.Tensor, y: torch.Tensor, size: int) -> None:
    for rows in torch.randperm(len(y)).split(size):
        optimizer.zero_grad()
        cross_entropy(net(x[rows]), y[rows]).backward()
        optimizer.step()


def measure(seed: int, folder: str) -> dict[str, float]:
    torch.manual_seed(seed)
    x, y, x_test, y_test = task_for("perceptron", Path(folder))
    layers = nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU(), nn.Linear(128, 10)
    base = nn.Sequential(nn.Flatten(), *layers)
    _epoch(base, torch.optim.AdamW(base.parameters()), x[_ROWS:], y[_ROWS:], 128)
    adapted = peft.get_peft_model(base, peft.LoraConfig(r=_RANK, target_modules=["1", "3", "5"]))
    x, y, x_test, y_test = x[:_ROWS].mT, y[:_ROWS], x_test[:3000].mT, y_test[:3000]

    scores = []
    for rate in _RATES:
        net = copy.deepcopy(adapted)
        optimizer = torch.optim.AdamW([p for p in net.parameters() if p.requires_grad], rate)
        for _ in range(_EPOCHS):
            _epoch(net, optimizer, x, y, _BATCH)
            with torch.no_grad():
                scores.append(-float(cross_entropy(net(x_test), y_test)))
    found = {"AdamW, at its best rate and epoch": max(scores)}
    recipes = {
        "the default prior": {},
        "learned scales about the trained weights": {
            "prior_scale": "learned",
            "prior_mean": "trained",
        },
    }
    for name, options in recipes.items():
        net = copy.deepcopy(adapted)
        sampler = grhmc.MiniBatchGRHMC(
            net, _ROWS, _BATCH, _EPOCHS * _ROWS // _BATCH, seed=seed, **options
        )
        for _ in range(_EPOCHS):
            _epoch(net, sampler, x, y, _BATCH)
        chances = sampler.posterior().predict(net, x_test).double().softmax(-1).mean((0, 1))
        found[f"torch-grhmc, {name}"] = -float(nn.functional.nll_loss(chances.log(), y_test))
    return {"scores": found}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--images", default=str(FOLDER), help="default: %(default)s")
    args = parser.parse_args()

    def run(seed: int, core: int) -> dict[str, Any]:
        return harness.measured(args.out, "adapters:measure", seed, args.images, core=core)[
            "scores"
        ]

    found = harness.side_by_side(run, range(3))
    rows = [
        {"method": m, "log density": harness.mean_and_error([f[m] for f in found])}
        for m in found[0]
    ]
    harness.report(rows, args.out / "adapters.md")


if __name__ == "__main__":
    main()
