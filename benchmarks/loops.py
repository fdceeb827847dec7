"""The time to compile a recurrence that is written as a Python loop."""

import itertools

import torch
from torch import Tensor, nn
from torch.distributions import HalfNormal, Normal

import torch_grhmc as grhmc

from . import harness

_STEPS = (200, 2000)


def garch(q: Tensor, y: Tensor) -> Tensor:
    level, news, memory = q[0].exp(), q[1].sigmoid() / 2, q[2].sigmoid() / 2
    variance, total = torch.ones(()), torch.zeros(())
    for value in y:
        total = total - (variance.log() + (value - q[3]) ** 2 / variance) / 2
        variance = level + news * (value - q[3]) ** 2 + memory * variance
    return total


def garch_within_walls(q: Tensor, y: Tensor) -> Tensor:
    """Each day's scale must be positive, which is a wall."""
    level, news, memory = weights = q[:3] + 0.3
    scales = [torch.ones(())]
    for value in y[:-1]:
        scales.append((level + news * (value - q[3]) ** 2 + memory * scales[-1] ** 2).sqrt())
    prior = HalfNormal(1.0).log_prob(weights).sum()
    return prior + Normal(q[3], torch.stack(scales)).log_prob(y).sum()


def hidden_markov(q: Tensor, y: Tensor) -> Tensor:
    moves, forward = q[:4].view(2, 2).log_softmax(1), torch.zeros(2)
    for emission in -((y[:, None] - q[4:]) ** 2) / 2:
        forward = (forward[:, None] + moves).logsumexp(0) + emission
    return forward.logsumexp(0)


def euler(q: Tensor, y: Tensor) -> Tensor:
    state, path = q[:2], []
    for _ in y:
        slope = torch.stack([state[1] * q[2], -state[0].sin() - q[3] ** 2 * state[1]])
        state = state + 0.01 * slope
        path.append(state[0])
    return -(torch.stack(path) - y).square().sum() / 2


_LOOPS = {loop.__name__: loop for loop in (garch, hidden_markov, euler, garch_within_walls)}


class Recurrence(nn.Module):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.q, self._loop = nn.Parameter(torch.zeros(6)), _LOOPS[name]

    def forward(self, y: Tensor) -> Tensor:
        return self._loop(self.q, y) - self.q.square().sum() / 2


def measure(name: str, steps: int) -> dict[str, float]:
    y = torch.randn(steps, generator=torch.Generator().manual_seed(0))
    stats = grhmc.sample(Recurrence(name), y, seed=0, warmup=0, draws=4, spacing=1e-3).stats
    return {"compile, s": stats.seconds["compile"]}


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    jobs = list(itertools.product(args.only or _LOOPS, _STEPS))
    results = harness.side_by_side(
        lambda job, core: harness.isolated("loops:measure", *job, cores=[core]), jobs
    )
    rows = [{"loop": n, "steps": s} | r for (n, s), r in zip(jobs, results, strict=True)]
    harness.report(rows, args.out / "loops.md")


if __name__ == "__main__":
    main()
