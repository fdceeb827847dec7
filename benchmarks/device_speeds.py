"""The time of a step on a device: of mini-batches beside fused AdamW, and of the exact sampler."""

import functools
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

import torch_grhmc as grhmc

from . import steps
from .network_tasks import perceptron

_CLASSES, _RANK, _CHAINS = 10, 8, (1, 10, 100, 1000)


class _Residual(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        stride = after // before
        first = nn.Conv2d(before, after, 3, stride, 1, bias=False), nn.BatchNorm2d(after), nn.ReLU()
        second = nn.Conv2d(after, after, 3, 1, 1, bias=False), nn.BatchNorm2d(after)
        self.layers = nn.Sequential(*first, *second)
        self.skip = nn.Conv2d(before, after, 1, stride) if stride > 1 else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return (self.layers(x) + self.skip(x)).relu()  # type: ignore[no-any-return]


class _Adapter(nn.Module):
    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.down = nn.Parameter(torch.randn(_RANK, columns) / columns**0.5)
        self.up = nn.Parameter(torch.zeros(rows, _RANK))

    def forward(self, weight: Tensor) -> Tensor:
        return weight + self.up @ self.down


def _perceptron(shrink: int) -> tuple[nn.Module, Tensor]:
    return perceptron(784, 128, _CLASSES), torch.randn(256 // shrink, 784)


def _resnet(shrink: int) -> tuple[nn.Module, Tensor]:
    """Unshrunk, it has the layers of ResNet-18."""
    widths = [width // shrink for width in (64, 64, 64, 128, 128, 256, 256, 512, 512)]
    blocks = map(_Residual, widths, widths[1:])
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(widths[-1], _CLASSES)
    net = nn.Sequential(nn.Conv2d(3, widths[0], 3, padding=1), *blocks, *head)
    return net, torch.randn(max(128 // shrink, 4), 3, *[max(32 // shrink, 16)] * 2)


def _lora(shrink: int) -> tuple[nn.Module, Tensor]:
    """Unshrunk, it has the layers of BERT, with 48 adapters' matrices."""
    width, tokens = 768 // shrink, 128 // shrink
    layer = nn.TransformerEncoderLayer(width, 12, 4 * width, 0.0, batch_first=True)
    encoder = nn.TransformerEncoder(layer, max(12 // shrink, 2), enable_nested_tensor=False)
    for each in encoder.requires_grad_(False).layers:
        for linear in (each.linear1, each.linear2):
            parametrize.register_parametrization(linear, "weight", _Adapter(*linear.weight.shape))
    head = nn.AdaptiveAvgPool2d((1, width)), nn.Flatten(), nn.Linear(width, _CLASSES)
    return nn.Sequential(encoder, *head), torch.randn(max(32 // shrink, 4), tokens, width)


def _milliseconds(model: nn.Module, optimizer: Any, x: Tensor, count: int) -> float:
    """Over all its steps but the first two, which set things up."""
    labels = torch.randint(_CLASSES, (count + 2, len(x))).to(x.device)
    for step, y in enumerate(labels):
        if step == 2:
            next(model.parameters()).sum().item()  # which waits for the device
            began = time.perf_counter()
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    next(model.parameters()).sum().item()
    return 1000 * (time.perf_counter() - began) / count


def minibatch(build: Callable[[int], Any], device: str, is_small: bool) -> str:
    """A whole short run, with its descent and its changes of basis. A CPU gets smaller networks."""
    shrink = 32 if is_small else 4 if device == "cpu" and build is not _perceptron else 1
    count, times = 10 if is_small else 100 if shrink > 1 else 400, []
    for is_ours in (True, False):
        torch.manual_seed(0)
        model, x = (part.to(device) for part in build(shrink))
        free = [p for p in model.parameters() if p.requires_grad]
        if is_ours:
            optimizer: Any = grhmc.MiniBatchGRHMC(
                model, 50_000, len(x), count + 2, 2, prior_scale="learned"
            )
        else:
            optimizer = torch.optim.AdamW(free, fused=x.device.type in ("cpu", "cuda", "mps"))
        times.append(_milliseconds(model, optimizer, x, count))
    ours, theirs, weights = *times, sum(p.numel() for p in free)
    return f"{ours:.3g} ms, {ours / theirs:.2f} times fused AdamW's, for {weights:,} weights"


def exact(name: str, chains: int, device: str, is_small: bool) -> str:
    model, x = steps.problem(name)
    model, x = model.to(device), x[: 10 if is_small else None].to(device)
    work, _ = steps.stepper(model, x, chains=chains, dtype=torch.float32, compile=False)
    each = steps.milliseconds(work, seconds=0.0 if is_small else 0.5)
    return f"{each * chains:.3g} ms for all the chains, {1000 * each:.3g} µs for each"


def beside_a_gradient(name: str, device: str, is_small: bool) -> str:
    """One chain's step on the torch engine, over a bare forward and backward pass."""
    model, x = (part.to(device) for part in steps.problem(name))

    def bare(repeats: int) -> float:
        for _ in range(repeats):
            slopes = torch.autograd.grad(model(x), list(model.parameters()))
        slopes[0].cpu()  # waits for the device
        return repeats

    work, _ = steps.stepper(model, x, dtype=torch.float32, compile=False)
    step, plain = steps.milliseconds(work, seconds=0.5), steps.milliseconds(bare, seconds=0.5)
    return f"{step:.3g} ms, {step / plain:.2f} times a bare gradient's"


def rows(device: str, is_small: bool) -> dict[str, Callable[[str, bool], str]]:
    networks = {"perceptron": _perceptron, "ResNet": _resnet, "LoRA on a transformer": _lora}
    found: dict[str, Callable[[str, bool], str]] = {
        f"mini-batch step, {name}": functools.partial(minibatch, build)
        for name, build in networks.items()
    }
    for chains in _CHAINS[:2] if is_small else _CHAINS:
        found[f"exact step, {chains:,} chains"] = functools.partial(
            exact, "perceptron, small", chains
        )
    for name in [] if is_small else [name for name in steps.NETWORKS if "large" in name]:
        found[f"exact step, {name}"] = functools.partial(beside_a_gradient, name)
    return found
