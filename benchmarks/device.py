"""Confirms a device in one command: draws against exact answers, then the cost of a step."""

import math
import sys
import warnings
from pathlib import Path
from typing import Any

import torch

import torch_grhmc as grhmc

from . import harness, steps
from .speed import Flat
from .speed_targets import gaussian, max_model, unit_circle

_CHECKS = [
    (max_model, "leapfrog"),
    (gaussian, "leapfrog"),
    (max_model, "rkn43"),
    (unit_circle, "rk32"),
]
_STANDARD_ERRORS = 4.5  # a false alarm in a thousand runs, over these few hundred means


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


def speed(name: str, device: str) -> dict[str, Any]:
    """Milliseconds for one chain in float32: a step on the torch engine, and a bare gradient."""
    model, x = (part.to(device) for part in steps.problem(name))

    def bare(repeats: int) -> float:
        for _ in range(repeats):
            slopes = torch.autograd.grad(model(x), list(model.parameters()))
        slopes[0].cpu()  # waits for the device
        return repeats

    work, _ = steps.stepper(model, x, dtype=torch.float32, compile=False)
    step, plain = steps.milliseconds(work), steps.milliseconds(bare)
    weights = sum(parameter.numel() for parameter in model.parameters())
    row = {"network": name, "weights": f"{weights:,}", "a step, ms": step}
    return row | {"bare gradient, ms": plain, "ratio": step / plain}


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--device", default="cuda")
    args = parser.parse_args()
    warnings.simplefilter("ignore", grhmc.SamplingWarning)  # the chains are many and short
    dtypes = [torch.float32] if args.device == "mps" else [torch.float64, torch.float32]
    checks = [check(*each, args.device, dtype) for each in _CHECKS for dtype in dtypes]
    harness.report(checks, args.out / "device_checks.md")
    harness.report(
        [speed(name, args.device) for name in steps.NETWORKS], args.out / "device_speed.md"
    )
    passed = all(row["largest error, MCSE"] < _STANDARD_ERRORS for row in checks)
    print("Every check passed." if passed else "A check FAILED. Please report it.")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
