"""The job with no file: the two-neuron model on simulated data."""

import functools
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

import torch_grhmc as grhmc
from _grhmc_shared import figures
from _grhmc_shared.command import Job
from _grhmc_shared.prediction import Prediction

from ._two_neuron import TwoNeuron, simulate

_PILOT_CHAINS = 64


def _find_mode(
    model: TwoNeuron, x: Tensor, y: Tensor, options: dict[str, Any]
) -> dict[str, Tensor]:
    """The best end of many short runs from the prior: a cold ReLU chain often sticks."""
    generator = torch.Generator().manual_seed(options["seed"])
    starts = {
        name: torch.randn(_PILOT_CHAINS, *parameter.shape, generator=generator)
        for name, parameter in model.named_parameters()
    }
    shared = {name: options[name] for name in ("seed", "device", "dtype") if name in options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", grhmc.SamplingWarning)
        pilot = grhmc.sample(
            model, x, y, init=starts, chains=_PILOT_CHAINS, warmup=50, draws=3, max_steps=64,
            progress=False, **shared,
        )  # fmt: skip
    best = pilot.stats.log_density.mean(1).argmax()
    return {name: draws[best, -1] for name, draws in pilot.items()}


def run_demo(job: Job) -> None:
    job.say("Two-neuron network on 100 simulated rows (true sigma 0.1)")
    x, y = simulate(200, job.args.seed)
    x, x_new, y, y_new = x[:100], x[100:], y[:100], y[100:]
    model, options = TwoNeuron(), {"draws": 2000} | job.options
    posterior = grhmc.sample(model, x, y, init=_find_mode(model, x, y, options), **options)
    sigma, means = (posterior["gamma"].double() / 2).exp(), posterior.predict(model.mean, x_new)
    weights = {name: draws for name, draws in posterior.items() if name != "gamma"}
    job.report(posterior, grhmc.summarize({"sigma": sigma} | weights))
    mixing = grhmc.summarize({"prediction": means})
    job.say(
        f"Predictions: least ESS {mixing.ess_bulk.min():.0f}, worst R-hat {mixing.r_hat.max():.3f}"
    )
    each = Normal(means.double().flatten(0, 1), sigma.reshape(-1, 1))
    prediction = Prediction(lambda rows: each, len(x_new), len(x_new))
    job.report_predictions(prediction, range(1, 101), y_new.tolist(), "new rows")

    def draw() -> Any:
        figure, (left, right) = figures.subplots(1, 2, figsize=(10, 4.5))
        figures.draw_predictions(left, prediction, y_new, "y")
        figures.draw_calibration(right, prediction, y_new)
        return figure

    job.write_figure("predictions.png", draw)
    traced = {"sigma": sigma, "log_w": posterior["log_w"], "prediction": means[..., :2]}
    job.write_figure("traces.png", functools.partial(grhmc.plot_draws, traced))
