"""What the mini-batch step costs: its time in `fit` and in a loop, its operations, and its memory.

`--before` names a folder with another version of the project, which is then timed in the same run.
The row "memory" needs `transformers`.
"""

# The project is imported late, so that another version of it can be.
# ruff: noqa: PLC0415

import collections
import itertools
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils._python_dispatch import TorchDispatchMode

from . import harness

# The inputs, the likelihood and its outputs, of networks with two hidden layers of 32.
_NETWORKS = {"gaussian": (100, 1), "mixture": (230, 10)}
_ROWS, _BATCH, _STEPS, _ROUNDS = 10_240, 512, 6000, 2
_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


def _perceptron(*widths: int) -> nn.Module:
    layers = [part for pair in itertools.pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def in_fit(likelihood: str, path: str, source: str) -> dict[str, float]:
    """A whole run's time over its steps, without the compiling. `path` may be "exact"."""
    sys.path.insert(0, source)
    import nn_models

    torch.manual_seed(0)
    inputs, outputs = _NETWORKS[likelihood]
    x = torch.randn(_ROWS + 2000, inputs)
    y = x[:, 0].sin() + x[:, 1] * x[:, 2] + 0.3 * torch.randn(len(x))
    options: dict[str, Any] = {"minibatch": _BATCH, "epochs": _STEPS * _BATCH / _ROWS, "draws": 200}
    if path == "exact":
        options = {"minibatch": False, "chains": 1, "warmup": 20, "draws": 40, "optimize": 0}
    rows, net = _BATCH if path == "exact" else _ROWS, _perceptron(inputs, 32, 32, outputs)
    fit = nn_models.fit(net, x[:rows], y[:rows], likelihood, prior="learned", seed=0, **options)
    stats = fit.posterior.stats
    seconds = stats.seconds["sampling"] + stats.seconds["warmup"]
    return {
        "ms": 1000 * seconds / int(stats.gradients.sum()),
        "compile": stats.seconds["compile"],
        "log density": fit.score(x[_ROWS:], y[_ROWS:])["log_density"],
    }


def _stepper(model: nn.Module, optimizer: Any, loss: Callable[[nn.Module], Any]) -> Any:
    def step() -> None:
        optimizer.zero_grad()
        loss(model).backward()
        optimizer.step()

    return step


def in_a_loop(source: str) -> dict[str, float]:
    """For 784-128-10 and batches of 256, over a whole run. The two take turns."""
    sys.path.insert(0, source)
    import torch_grhmc as grhmc

    torch.manual_seed(0)
    x = torch.randn(12_800, 784)
    y, steps = x[:, :10].argmax(1), 3000

    def loss(model: nn.Module) -> Any:
        rows = torch.randint(len(x), [256])
        return cross_entropy(model(x[rows]), y[rows])

    ours, theirs = _perceptron(784, 128, 10), _perceptron(784, 128, 10)
    sampler = grhmc.MiniBatchGRHMC(ours, len(x), 256, steps, prior_scale="learned")
    both = (
        _stepper(ours, sampler, loss),
        _stepper(theirs, torch.optim.AdamW(theirs.parameters()), loss),
    )
    seconds = [0.0, 0.0]
    for _ in range(steps // 100):
        for at, step in enumerate(both):
            began = time.perf_counter()
            for _ in range(100):
                step()
            seconds[at] += time.perf_counter() - began
    return {"over AdamW": seconds[0] / seconds[1], "ms": 1000 * seconds[0] / steps}


class Operations(TorchDispatchMode):
    """Counts those that are not views, by name."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: collections.Counter[str] = collections.Counter()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts[op.__name__] += not op.is_view
        return op(*args, **(kwargs or {}))


def operations_by_step(
    matrices: int, steps: int, device: Any = "cpu", mode: Any = Operations
) -> list[Any]:
    """For that many LoRA matrices of two shapes, the `mode` in which each step ran."""
    import torch_grhmc as grhmc

    shapes, random = [(8, 384), (384, 8)] * (matrices // 2), torch.Generator().manual_seed(0)
    model = nn.ParameterList(0.05 * torch.randn(shape, generator=random) for shape in shapes).to(
        device
    )
    options = {"prior_scale": "learned", "prior_mean": "trained"}
    sampler, found = grhmc.MiniBatchGRHMC(model, 1024, 32, steps, 2, **options), []
    for _ in range(steps):
        for p in model:
            p.grad = 0.01 * torch.randn(p.shape, generator=random).to(device)
        with mode() as seen:
            sampler.step()
        found.append(seen)
    return found


def operations(source: str) -> dict[str, float]:
    sys.path.insert(0, source)
    totals = sorted(seen.counts.total() for seen in operations_by_step(100, 200)[1:])
    return {"median": totals[len(totals) // 2], "upper quartile": totals[3 * len(totals) // 4]}


def memory(method: str, source: str) -> dict[str, float]:
    """The peak of fine-tuning all of MiniLM, over the memory after one forward pass."""
    sys.path.insert(0, source)
    import transformers

    import torch_grhmc as grhmc

    model = transformers.AutoModelForSequenceClassification.from_pretrained(_ENCODER).eval()
    for parameter in model.parameters():
        parameter.data = parameter.data.clone()  # so that none is still only mapped from its file

    def loss(model: nn.Module) -> Any:
        return model(torch.randint(30_000, (4, 16)), labels=torch.randint(2, [4])).loss

    loss(model)
    with open("/proc/self/statm") as status:
        before = int(status.read().split()[1]) * resource.getpagesize()
    with tempfile.TemporaryDirectory() as folder:
        options = {"prior_scale": "learned", "prior_mean": "trained", "store": folder}
        if method == "AdamW":
            optimizer: Any = torch.optim.AdamW(model.parameters(), 1e-5)
        else:
            optimizer = grhmc.MiniBatchGRHMC(model, 1024, 4, 60, 4, **options)
        step = _stepper(model, optimizer, loss)
        for _ in range(60):
            step()
        if method != "AdamW":
            optimizer.posterior(judge=False)
    return {"MB more": (1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e6}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--before", help="such as a `git worktree` of an older commit")
    args = parser.parse_args()
    sources = {"now": "."} | ({"before": args.before} if args.before else {})
    jobs = [("in_fit", name, "exact", ".") for name in _NETWORKS] + [("memory", "AdamW", ".")]
    for source in sources.values():
        jobs += [("in_fit", name, "mini-batches", source) for name in _NETWORKS]
        jobs += [("in_a_loop", source), ("operations", source), ("memory", "ours", source)]
    jobs = [job for job in jobs if not args.only or job[0] in args.only]

    def run(job: tuple[str, ...], core: int) -> dict[str, Any]:
        return harness.isolated(f"kernel:{job[0]}", *job[1:], cores=[core])

    best: dict[tuple[str, ...], dict[str, Any]] = {}
    rounds = jobs + [job for job in jobs if job[0] == "in_fit"] * (_ROUNDS - 1)
    for job, result in zip(rounds, harness.side_by_side(run, rounds), strict=True):
        best[job] = min(best.get(job, result), result, key=lambda found: found.get("ms", 0))
    rows = [{"what": " ".join(job)} | found for job, found in sorted(best.items())]
    harness.report(rows, args.out / "kernel.md")


if __name__ == "__main__":
    main()
