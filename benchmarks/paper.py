"""Redraws every figure and table of Tran and Kleppe (2025) through the public interface."""

import argparse
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import nn_models
import regression
import timeseries
import torch_grhmc as grhmc

NORMAL = torch.distributions.Normal(0.0, 1.0)
LAUNCH, PUSH = [-0.5, 1.0], {"q": [1.0, -0.25]}
_POINTS = 14  # step sizes in a figure of errors

_AS_IN_THE_PAPER = {"integrator": "rk32", "seed": 0}


class MaxModel(nn.Module):
    def __init__(self, c: float, kinked: bool = True) -> None:
        super().__init__()
        self.register_buffer("c", torch.tensor(c * kinked, dtype=torch.float64))
        self.q = nn.Parameter(torch.tensor(LAUNCH, dtype=torch.float64))

    def forward(self) -> Tensor:
        return -(self.q[0] ** 2 + (self.q[1] - self.c * self.q[0].relu()) ** 2) / 2


class UnitCircle(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.q = nn.Parameter(torch.tensor([0.95, 0.02], dtype=torch.float64))

    def forward(self) -> Tensor:
        radius = self.q.square().sum()
        return torch.where(radius < 1, -radius / 2, -radius / 8 - math.log(4) - 3 / 8)


def panels(count: int, width: float = 4.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * count, 3.8), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def leapfrog(model: nn.Module, args: Any, p: Tensor, duration: float, steps: int) -> Tensor:
    start = q = parameters_to_vector(model.parameters()).detach()

    def force(q: Tensor) -> Tensor:
        vector_to_parameters(q, model.parameters())
        return parameters_to_vector(torch.autograd.grad(model(*args), list(model.parameters())))

    h, g = duration / steps, force(q)
    for _ in range(steps):
        q = q + h * (p + h / 2 * g)
        p, g = p + h / 2 * g, force(q)
        p = p + h / 2 * g
    vector_to_parameters(start, model.parameters())
    return torch.cat([q, p])


def draw_errors(
    axes: Any, model: nn.Module, args: Any, p: list[float], duration: float, counts: Any
) -> None:
    flat = torch.tensor(p, dtype=torch.float64)
    named = dict(model.named_parameters())
    parts = flat.split([value.numel() for value in named.values()])
    momentum = {
        name: part.reshape(named[name].shape) for name, part in zip(named, parts, strict=True)
    }

    def end(**options: Any) -> Tensor:
        path = grhmc.trajectory(
            model, *args, momentum=momentum, duration=duration, compile=True, **options
        )
        return parameters_to_vector([*path.position.values(), *path.momentum.values()])

    exact = end(integrator="rkn43", tolerance=1e-12)
    methods: dict[str, tuple[str, Callable[[int], Tensor]]] = {
        "leapfrog": ("k.", lambda n: leapfrog(model, args, flat, duration, n)),
        "RK3 without events": ("r.", lambda n: end(step_size=duration / n, kinks="absorb")),
        "RK3 with events": ("bx", lambda n: end(step_size=duration / n)),
    }
    for label, (style, method) in methods.items():
        errors = [float((method(int(n)) - exact).norm()) for n in counts]
        axes.loglog(duration / counts, errors, style, label=label)
    sizes = duration / counts
    axes.loglog(
        sizes, errors[-1] * (sizes / sizes[-1]) ** 3, "b:", linewidth=0.8, label="third order"
    )
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="step size", ylabel="error of the final state")


def error_figure(points: int) -> Figure:
    figure, axes = panels(3)
    for own, (c, duration) in zip(axes, [(0.1, 1.0), (1.0, 1.0), (10.0, 0.75)], strict=True):
        counts = np.geomspace(10, 500, _POINTS).round()[:points]
        draw_errors(own, MaxModel(c), (), PUSH["q"], duration, counts)
        own.set_title(f"c = {c:g}")
    axes[0].legend()
    return figure


def network_error_figure(data: Any, points: int) -> Figure:
    figure, (axes,) = panels(1, 5.5)
    counts = np.geomspace(300, 10_000, _POINTS).round()[:points]
    draw_errors(axes, nn_models.TwoNeuron(), data, [0.1, -0.1] * 5, 0.5, counts)
    axes.legend()
    return figure


def trajectories_figure() -> Figure:
    figure, (axes,) = panels(1, 5.5)
    for label, color, model, kinks in [
        ("without events", "0.5", MaxModel(10), "absorb"),
        ("the left region, continued", "C2", MaxModel(10, kinked=False), "exact"),
        ("with events", "C0", MaxModel(10), "exact"),
    ]:
        path = grhmc.trajectory(model, momentum=PUSH, duration=0.75, step_size=0.125, kinks=kinks)
        axes.plot(*path.positions["q"].T, ".-", color=color, label=label)
    axes.axvline(0, color="C3", linewidth=0.8)
    axes.set(xlabel="q1", ylabel="q2", title="c = 10, step size 0.125")
    axes.legend()
    return figure


def collisions_figure(count: int) -> Figure:
    figure, (axes,) = panels(1, 4.6)
    options: dict[str, Any] = {"momentum": {"q": [0.05, 2.0]}, "step_size": 0.02}
    path = grhmc.trajectory(UnitCircle(), duration=5.0, **options)
    for seed in range(count):
        duration = path.events[0].time + 0.4
        other = grhmc.trajectory(
            UnitCircle(), duration=duration, reflection="randomized", seed=seed, **options
        )
        axes.plot(
            *other.positions["q"].T, "C0--", linewidth=0.5, label=None if seed else "randomized"
        )
    angles = np.linspace(0, 2 * np.pi, 200)
    axes.plot(np.cos(angles), np.sin(angles), "C3", linewidth=1)
    axes.plot(*path.positions["q"].T, "k", linewidth=1, label="deterministic")
    axes.plot(*path.positions["q"][[event.row for event in path.events]].T, "C2.")
    axes.set(xlabel="q1", ylabel="q2", aspect="equal")
    axes.legend(loc="center")
    return figure


def draw_marginal(
    axes: Any, draws: Tensor, density: Callable[[Tensor], Tensor], title: str
) -> None:
    grid = torch.linspace(-6, 6, 601, dtype=torch.float64)
    axes.hist(draws.flatten().numpy(), np.linspace(-6, 6, 121), density=True, color="0.75")
    axes.plot(grid, density(grid), "C3", linewidth=1)
    axes.set_title(title)


def max_marginal_figure(draws: int) -> Figure:
    def density(x: Tensor) -> Tensor:
        r = x / math.sqrt(2)
        return (
            NORMAL.log_prob(x).exp() + math.sqrt(2) * NORMAL.cdf(r) * NORMAL.log_prob(r).exp()
        ) / 2

    figure, (axes,) = panels(1, 5.5)
    draw_marginal(
        axes,
        grhmc.sample(MaxModel(1), draws=draws, **_AS_IN_THE_PAPER)["q"][..., 1],
        density,
        "q2 of the max model",
    )
    return figure


def circle_marginal_figure(draws: int) -> Figure:
    def density(x: Tensor) -> Tensor:
        half = (1 - x**2).clamp(min=0).sqrt()
        outer = math.exp(-3 / 8) * NORMAL.log_prob(x / 2).exp() * (1 - NORMAL.cdf(half / 2))
        return outer + NORMAL.log_prob(x).exp() * (2 * NORMAL.cdf(half) - 1)

    figure, axes = panels(3)
    for own, reflection in zip(axes, ("deterministic", "randomized", "sparse"), strict=True):
        posterior = grhmc.sample(
            UnitCircle(), draws=draws, **_AS_IN_THE_PAPER, reflection=reflection
        )
        draw_marginal(own, posterior["q"][..., 0], density, f"q1, {reflection} reflection")
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", default=os.environ.get("GRHMC_DATA"), help="default: $GRHMC_DATA, or simulated"
    )
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument(
        "--quick", action="store_true", help="short runs, only to see that all works"
    )
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    if args.data:
        names = ("two_neuron", "boston", "pound_dollar")
        network, boston, series = (pd.read_csv(Path(args.data) / f"{name}.csv") for name in names)
        data = torch.tensor(network.iloc[:, :2].to_numpy()), torch.tensor(network["y"].to_numpy())
        x, y = boston.iloc[:, :-1], boston.iloc[:, -1]
    else:
        data, (x, y), series = nn_models.simulate(), regression.simulate(), timeseries.simulate()
    brief = {"draws": 30, "warmup": 30, "chains": 2, "max_steps": 64} if args.quick else {}
    points, draws = (2, 200) if args.quick else (_POINTS, 60_000)
    if args.quick:
        warnings.simplefilter("ignore", grhmc.SamplingWarning)

    def save(name: str, figure: Figure) -> None:
        figure.savefig(args.out / f"{name}.png", dpi=80)
        print(f"{name}.png", flush=True)

    def tabulate(name: str, table: pd.DataFrame) -> None:
        table.to_csv(args.out / f"{name}.csv")
        print(table.round(4).to_string(), flush=True)

    save("error", error_figure(points))
    save("network_error", network_error_figure(data, points))
    save("trajectories", trajectories_figure())
    save("collisions", collisions_figure(2 if args.quick else 100))
    save("max_marginal", max_marginal_figure(draws))
    save("circle_marginal", circle_marginal_figure(draws))
    posterior = grhmc.sample(
        nn_models.TwoNeuron(), *data, **_AS_IN_THE_PAPER | {"draws": 5000} | brief
    )
    values = {"sigma": (posterior["gamma"] / 2).exp()} | {
        n: v for n, v in posterior.items() if n != "gamma"
    }
    tabulate("network", grhmc.summarize(values))
    save("network_draws", grhmc.plot_draws({name: values[name] for name in ("sigma", "log_w")}))
    for prior in (0.5, 0.95):
        sparse = regression.fit(x, y, prior, **_AS_IN_THE_PAPER | brief)
        tabulate(f"boston_{prior}", sparse.summary())
        print(f"{sum(sparse.posterior.stats.seconds.values()):.0f} s")
    extent = brief | {"priors": [0.1, 0.9]} if args.quick else {"draws": 24_000}
    path = regression.shrinkage_path(x, y, **_AS_IN_THE_PAPER | extent)
    path.summary().to_csv(args.out / "boston_path.csv")
    save("boston_path", path.plot())
    fit = timeseries.fit(series["return"], **_AS_IN_THE_PAPER | brief)
    tabulate("volatility", fit.summary())
    print(f"{sum(fit.posterior.stats.seconds.values()):.0f} s")
    save("volatility", fit.plot())


if __name__ == "__main__":
    main()
