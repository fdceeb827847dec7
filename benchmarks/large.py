"""Large networks and data: which engine `compile="auto"` takes, and how time and memory grow."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

import nn_models
from torch_grhmc._options import Options
from torch_grhmc._run.driver import Driver

from . import harness
from .device import Squares
from .network_tasks import perceptron

_TIMED_SECONDS = 1.0


def _convolutions(channels: int, side: int) -> nn.Module:
    first, second = (nn.Conv2d(n, channels, 3, padding=1) for n in (1, channels))
    last = nn.Linear(channels * side * side // 4, 1)
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), last)


def _transformer(width: int, tokens: int) -> nn.Module:
    encoder = nn.TransformerEncoderLayer(width, 2, 2 * width, batch_first=True)
    return nn.Sequential(encoder, nn.Flatten(), nn.Linear(width * tokens, 1)).eval()


# Each with the shape of its input.
_NETWORKS: dict[str, tuple[Callable[[], nn.Module], tuple[int, ...]]] = {
    "perceptron, small": (lambda: perceptron(8, 50, 1), (1000, 8)),
    "perceptron, large": (lambda: perceptron(256, 512, 512, 1), (2000, 256)),
    "convolutions, small": (lambda: _convolutions(4, 8), (200, 1, 8, 8)),
    "convolutions, large": (lambda: _convolutions(32, 28), (200, 1, 28, 28)),
    "transformer, small": (lambda: _transformer(8, 6), (200, 6, 8)),
    "transformer, large": (lambda: _transformer(128, 32), (200, 32, 128)),
}
_SIZES = {
    "100,000 rows": (100_000, (8, 50, 1)),
    "1,000,000 rows": (1_000_000, (8, 50, 1)),
    "500,000 weights": (200, (500, 1000, 1)),
    "5,000,000 weights": (200, (500, 10_000, 1)),
}


def _step_milliseconds(driver: Driver) -> float:
    process, steps = driver.process, 1
    process.set_rates(1.0, 1e9)
    process.chains.tolerance, process.chains.step_cap = 1e30, 10**9
    process.chains.step_size = process.chains.longest_step = 1e-5
    while True:
        before, began = process.chains.steps.sum(), time.perf_counter()
        process.advance(steps)
        if (seconds := time.perf_counter() - began) > _TIMED_SECONDS and steps > 1:
            return 1000 * seconds / float(process.chains.steps.sum() - before)
        steps *= 2


def engines(name: str) -> dict[str, Any]:
    """Milliseconds for a step of one of two chains."""
    torch.manual_seed(0)
    build, shape = _NETWORKS[name]
    model, x, row = Squares(build()), torch.randn(shape), dict[str, Any]()
    for label, choice in (("compiled", True), ("torch", False), ("auto", "auto")):
        driver = Driver(model, (x,), Options(seed=0, chains=2, compile=choice))
        with torch.no_grad():
            driver.process.prepare()
            row[label] = _step_milliseconds(driver)
    taken = "compiled" if driver.process.compile else "torch"
    over = row["auto"] / min(row["compiled"], row["torch"])
    return row | {"auto takes": taken, "over the faster": over}


def size(name: str, seconds: float) -> dict[str, Any]:
    rows, widths = _SIZES[name]
    torch.manual_seed(0)
    x = torch.randn(rows, widths[0])
    y, began = x[:, 0].abs() + 0.3 * torch.randn(rows), time.perf_counter()
    stats = nn_models.fit(
        perceptron(*widths), x, y, seed=0, chains=2, max_seconds=seconds
    ).posterior.stats
    return {
        "seconds": time.perf_counter() - began,
        "steps": int(stats.steps.sum()),
        "ms a step": 1000 * stats.seconds["sampling"] / int(stats.steps.sum()),
        **stats.seconds,
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=90)
    args = parser.parse_args()
    for table, names, function, given in (
        ("engines", _NETWORKS, "large:engines", ()),
        ("large", _SIZES, "large:size", (args.seconds,)),
    ):
        chosen = [name for name in names if name in (args.only or [name])]
        if rows := [{"name": n} | harness.isolated(function, n, *given) for n in chosen]:
            harness.report(rows, args.out / f"{table}.md")


if __name__ == "__main__":
    main()
