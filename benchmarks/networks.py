"""Held-out scores of network posteriors, beside Adam, a deep ensemble and NumPyro's NUTS."""

import functools
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Normal
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import nn_models
from _grhmc_shared.prediction import Prediction

from . import harness, peers
from .network_tasks import TASKS, Task

_ADAM_STEPS, _NUTS_CHAINS = 2000, 2


class Scaled:
    """A task as the peers see it: standardised as `nn_models.fit` does it, with its priors."""

    def __init__(self, task: Task) -> None:
        self.task, self.classes = task, task.likelihood == "categorical"
        self.x, self.x_test, self.y = task.x.double(), task.x_test.double(), task.y
        if not self.classes:
            self.x, self.x_test = (
                (v - self.x.mean(0)) / self.x.std(0) for v in (self.x, self.x_test)
            )
            self.y = ((task.y - task.y.mean()) / task.y.std()).double()

    def scores(self, members: Tensor) -> dict[str, float]:
        """Each member is the weights, then the logarithm of the noise scale."""
        net, outputs, y = self.task.build().double(), [], self.task.y.double()
        for member in members:
            vector_to_parameters(member[:-1], net.parameters())
            outputs.append(net(self.x_test).detach())
        stacked, rows = torch.stack(outputs), len(self.x_test)
        if self.classes:
            return Prediction(lambda _: Categorical(logits=stacked), rows, rows).scores(
                self.task.y_test
            )
        each = Normal(stacked[..., 0] * y.std() + y.mean(), members[:, -1:].exp() * y.std())
        return Prediction(lambda _: each, rows, rows).scores(self.task.y_test)

    def train(self, seed: int) -> Tensor:
        """Full-batch Adam on the log posterior."""
        torch.manual_seed(seed)
        net, log_sigma = self.task.build(), torch.tensor([-1.0], requires_grad=True)
        optimizer, x = torch.optim.Adam([*net.parameters(), log_sigma], 0.01), self.x.float()
        for _ in range(_ADAM_STEPS // (1 + 3 * self.classes)):
            each = (
                Categorical(logits=net(x))
                if self.classes
                else Normal(net(x)[:, 0], log_sigma.exp())
            )
            prior = (
                parameters_to_vector(net.parameters()).square().sum() / 2
                + log_sigma.exp()
                - log_sigma
            )
            optimizer.zero_grad()
            (prior - each.log_prob(self.y).sum()).backward()
            optimizer.step()
        return torch.cat([parameters_to_vector(net.parameters()), log_sigma]).detach().double()

    def jax_density(self) -> Any:
        xp, net = peers.jax_numpy(), self.task.build()
        import jax  # noqa: PLC0415

        x, y = xp.asarray(self.x.numpy()), xp.asarray(self.y.numpy())
        if self.classes:  # the patches of the first layer are constant, so they are cut out once
            x = xp.asarray(nn.functional.unfold(self.x, 3, padding=1).mT.numpy())

        def density(q: Any) -> Any:
            h, ends = x, np.cumsum([p.numel() for p in net.parameters()])
            parts = iter(xp.split(q, ends))
            for layer in net:
                if isinstance(layer, nn.Linear | nn.Conv2d):
                    h = h @ next(parts).reshape(len(layer.weight), -1).T + next(parts)
                elif isinstance(layer, nn.ReLU):
                    h = jax.nn.relu(h)
                elif isinstance(layer, nn.MaxPool2d):
                    h = (
                        h.reshape(len(h), 4, 2, 4, 2, -1)
                        .max((2, 4))
                        .transpose(0, 3, 1, 2)
                        .reshape(len(h), -1)
                    )
            prior = q[-1] - xp.exp(q[-1]) - (q[:-1] ** 2).sum() / 2
            if self.classes:
                return prior + jax.nn.log_softmax(h)[xp.arange(len(y)), y].sum()
            return prior - ((h[:, 0] - y) ** 2).sum() * xp.exp(-2 * q[-1]) / 2 - len(y) * q[-1]

        return density


def _nuts(scaled: Scaled, starts: Tensor, seconds: float) -> Tensor:
    """As many iterations as a pilot says will fit, half of them warm-up, from Adam's weights."""
    density, points = scaled.jax_density(), starts.numpy()
    import jax  # noqa: PLC0415

    leapfrogs = jax.jit(
        lambda q: jax.lax.fori_loop(0, 100, lambda _, z: z + 1e-12 * jax.grad(density)(z), q)
    )
    leapfrogs(points[0]).block_until_ready()
    began = time.perf_counter()
    leapfrogs(points[0]).block_until_ready()
    gradients = 100 * seconds / (time.perf_counter() - began) / len(points)
    depth = min(10, max(3, int(np.log2(gradients / 100))))  # so that at least 100 iterations fit
    count = max(20, int(gradients / 2**depth))
    draws, _ = peers.Nuts(density, points[0], False, count // 2, depth).chains(points, 0, count)
    return torch.tensor(draws[:, count // 2 :]).flatten(0, 1)


def measure(name: str, peer: bool, seconds: float, folder: str) -> dict[str, Any]:
    task, began = TASKS[name](Path(folder)), time.perf_counter()

    def row(method: str, scores: dict[str, float]) -> dict[str, Any]:
        return {"data": name, "method": method, **scores, "seconds": time.perf_counter() - began}

    if not peer:
        fit = nn_models.fit(
            task.build(), task.x, task.y, task.likelihood, seed=0, max_seconds=seconds
        )
        own = row("torch-grhmc", fit.score(task.x_test, task.y_test))
        drift = float(fit.posterior.stats.energy_drift.mean())
        return {"rows": [own | {"worst R-hat": fit.summary()["r_hat"].max(), "drift": drift}]}
    scaled = Scaled(task)
    members = scaled.train(0)[None]
    rows = [row("Adam", scaled.scores(members))]
    members = torch.cat([members, torch.stack([scaled.train(seed) for seed in range(1, 5)])])
    rows.append(row("ensemble of 5", scaled.scores(members)))
    began = time.perf_counter()
    return {
        "rows": [
            *rows,
            row("NumPyro NUTS", scaled.scores(_nuts(scaled, members[:_NUTS_CHAINS], seconds))),
        ]
    }


def _rows(args: Any, job: tuple[str, bool], core: int) -> list[dict[str, Any]]:
    result = harness.isolated(
        "networks:measure", *job, args.seconds, args.data or ".", cores=[core]
    )
    return [row | ({} if job[1] else {"GB": result["gigabytes"]}) for row in result["rows"]]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    args = parser.parse_args()
    names = args.only or (list(TASKS) if args.data else ["simulated", "digits"])
    parts = harness.side_by_side(
        functools.partial(_rows, args), [(n, p) for n in names for p in (False, True)]
    )
    harness.report([row for part in parts for row in part], args.out / "networks.md")


if __name__ == "__main__":
    main()
