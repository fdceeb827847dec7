"""Confirms a device in one command: draws against exact answers, then the cost of a step."""

import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn

import torch_grhmc as grhmc

from . import harness
from .network_tasks import perceptron
from .speed import Flat
from .speed_targets import gaussian, max_model, unit_circle

_CHECKS = [
    (max_model, "leapfrog"),
    (gaussian, "leapfrog"),
    (max_model, "rkn43"),
    (unit_circle, "rk32"),
]
_STANDARD_ERRORS = 4.5  # a false alarm in a thousand runs, over these few hundred means
_NETWORKS = {"8-50-1": (8, 50, 1), "8-312-312-1": (8, 312, 312, 1)}
_ROWS, _CHAINS, _STEPS = 2000, 2, 100


def check(problem: Any, integrator: str, device: str, dtype: torch.dtype) -> dict[str, Any]:
    known = problem(Path())
    options = {"chains": 64, "warmup": 60, "draws": 60, "seed": 0, "compile": False}
    posterior = grhmc.sample(
        Flat(known), *known.data, integrator=integrator, device=device, dtype=dtype, **options
    )
    by_chain = torch.tensor(known.checked(posterior["q"].double().numpy())).mean(1)
    errors = (
        (by_chain.mean(0) - torch.tensor(known.means)) / by_chain.std(0) * math.sqrt(len(by_chain))
    )
    row = {"target": problem.__name__, "integrator": integrator, "dtype": dtype}
    return row | {"largest error, MCSE": float(errors.abs().max())}


class Squares(nn.Module):
    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        prior = sum(p.square().sum() for p in self.parameters())
        return -(prior + (self.net(x)[:, 0] - x.flatten(1)[:, 0]).square().sum()) / 2


def speed(name: str, device: str) -> dict[str, Any]:
    """Milliseconds for one chain: a leapfrog step on the torch engine, and a bare gradient."""
    torch.manual_seed(0)
    model, x = (
        Squares(perceptron(*_NETWORKS[name])).to(device),
        torch.randn(_ROWS, 8, device=device),
    )

    def bare() -> float:
        began = time.perf_counter()
        for _ in range(_STEPS):
            slopes = torch.autograd.grad(model(x), list(model.parameters()))
        slopes[0].cpu()  # waits for the device
        return 1000 * (time.perf_counter() - began) / _STEPS

    options = {"warmup": 0, "draws": _STEPS // 4, "spacing": 1e-4, "chains": _CHAINS}
    before = bare()
    stats = grhmc.sample(model, x, dtype=torch.float32, compile=False, **options).stats
    step, plain = 1000 * stats.seconds["sampling"] / int(stats.steps.sum()), min(before, bare())
    return {"network": name, "a step, ms": step, "bare gradient, ms": plain, "ratio": step / plain}


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--device", default="cuda")
    args = parser.parse_args()
    warnings.simplefilter("ignore", grhmc.SamplingWarning)  # the chains are many and short
    dtypes = torch.float64, torch.float32
    checks = [check(*each, args.device, dtype) for each in _CHECKS for dtype in dtypes]
    harness.report(checks, args.out / "device_checks.md")
    harness.report([speed(name, args.device) for name in _NETWORKS], args.out / "device_speed.md")
    passed = all(row["largest error, MCSE"] < _STANDARD_ERRORS for row in checks)
    print("Every check passed." if passed else "A check FAILED. Please report it.")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
