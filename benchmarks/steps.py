"""Networks of three kinds, small and large, and the time of one step of a chain on them."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_grhmc._options import Options
from torch_grhmc._run.driver import Driver

from .network_tasks import perceptron

_TIMED_SECONDS, _CHAINS = 1.0, 2


class Squares(nn.Module):
    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def forward(self, x: Tensor) -> Tensor:
        prior = sum(p.square().sum() for p in self.parameters())
        return -(prior + (self.net(x)[:, 0] - x.flatten(1)[:, 0]).square().sum()) / 2


def _convolutions(channels: int, side: int) -> nn.Module:
    first, second = (nn.Conv2d(n, channels, 3, padding=1) for n in (1, channels))
    last = nn.Linear(channels * side * side // 4, 1)
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), last)


def _transformer(width: int, tokens: int) -> nn.Module:
    encoder = nn.TransformerEncoderLayer(width, 2, 2 * width, batch_first=True)
    return nn.Sequential(encoder, nn.Flatten(), nn.Linear(width * tokens, 1)).eval()


# Each with the shape of its input.
NETWORKS: dict[str, tuple[Callable[[], nn.Module], tuple[int, ...]]] = {
    "perceptron, small": (lambda: perceptron(8, 50, 1), (1000, 8)),
    "perceptron, large": (lambda: perceptron(256, 512, 512, 1), (2000, 256)),
    "convolutions, small": (lambda: _convolutions(4, 8), (200, 1, 8, 8)),
    "convolutions, large": (lambda: _convolutions(112, 16), (64, 1, 16, 16)),
    "transformer, small": (lambda: _transformer(8, 6), (200, 6, 8)),
    "transformer, large": (lambda: _transformer(128, 32), (200, 32, 128)),
}


def problem(name: str) -> tuple[nn.Module, Tensor]:
    torch.manual_seed(0)
    build, shape = NETWORKS[name]
    return Squares(build()), torch.randn(shape)


def milliseconds(work: Callable[[int], float], seconds: float = _TIMED_SECONDS) -> float:
    """For one unit of `work(repeats)`, which returns how many it did. The best of three."""
    repeats, times = 1, list[float]()
    while len(times) < 3:
        began = time.perf_counter()
        units = work(repeats)
        if (taken := time.perf_counter() - began) > seconds:
            times.append(1000 * taken / units)
        else:
            repeats *= 2
    return min(times)


def stepper(model: nn.Module, x: Tensor, **options: Any) -> tuple[Callable[[int], float], bool]:
    """Work for `milliseconds`, in leapfrog steps of one chain; and whether they are compiled."""
    process = Driver(model, (x,), Options(seed=0, **{"chains": _CHAINS} | options)).process
    process.set_rates(1.0, 1e9)
    s = process.chains
    s.tolerance, s.step_cap, s.step_size, s.longest_step = 1e30, 10**9, 1e-5, 1e-5

    def work(legs: int) -> float:
        before = s.steps.sum()
        process.advance(legs)
        return float(s.steps.sum() - before)

    return work, process.prepare().compiled
