"""The job with no file: the two-neuron model on simulated data."""

import functools
import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Normal

import torch_grhmc as grhmc
from _grhmc_shared.commands.command import Job
from _grhmc_shared.prediction import Prediction, figures

from ._two_neuron import TwoNeuron, simulate

_CHAINS = 16  # from the prior most stick in a poor mode, and start again beside one that does not
_PREDICTIVE_DRAWS = 4000  # enough for the ends of a 90% interval


def _in_one_order(posterior: grhmc.Posterior) -> dict[str, Tensor]:
    """The weights, with the neuron of the higher threshold first: swapped, they fit as well."""
    swapped = (posterior["delta"][..., 0] < posterior["delta"][..., 1]).nonzero(as_tuple=True)
    weights = {name: posterior[name].clone() for name in ("alpha", "log_w", "delta", "beta")}
    for name in ("log_w", "delta", "beta"):
        weights[name][swapped] = weights[name][swapped].flip(1)
    return weights


def run_demo(job: Job) -> None:
    job.say("Two-neuron network on 100 simulated rows (true sigma 0.1)")
    x, y = simulate(200, job.args.seed)
    x, x_new, y, y_new = x[:100], x[100:], y[:100], y[100:]
    model = TwoNeuron()
    options: dict[str, Any] = {"chains": _CHAINS, "draws": 500, "monitor": _in_one_order}
    options |= job.options
    generator = torch.Generator().manual_seed(options["seed"])
    starts = {
        name: torch.randn(max(options["chains"], 0), *parameter.shape, generator=generator)
        for name, parameter in model.named_parameters()
    }
    posterior = grhmc.sample(model, x, y, init=starts, **options)
    thin = math.ceil(posterior.stats.log_density.numel() / _PREDICTIVE_DRAWS)
    sigma, weights = (posterior["gamma"].double() / 2).exp(), _in_one_order(posterior)
    means = posterior.predict(model.mean, x_new, thin=thin)
    job.report(posterior, grhmc.summarize({"sigma": sigma} | weights))
    mixing = grhmc.summarize({"prediction": means})
    job.say(
        f"Predictions: least ESS {mixing.ess_bulk.min():.0f}, worst R-hat {mixing.r_hat.max():.3f}"
    )
    each = Normal(means.double().flatten(0, 1), sigma[:, ::thin].reshape(-1, 1))
    prediction = Prediction(lambda rows: each, len(x_new), len(x_new))
    rows = pd.DataFrame(x_new.numpy(), range(1, len(x_new) + 1))
    job.report_predictions(
        lambda _: prediction, rows, pd.Series(y_new.numpy(), rows.index), "new rows"
    )

    def draw() -> Any:
        figure, (left, right) = figures.subplots(1, 2, figsize=(10, 4.5))
        figures.draw_predictions(left, prediction, y_new, "y")
        figures.draw_calibration(right, prediction, y_new)
        return figure

    job.write_figure("predictions.png", draw)
    traced = {"sigma": sigma, "log_w": weights["log_w"], "prediction": means[..., :2]}
    job.write_figure("traces.png", functools.partial(grhmc.plot_draws, traced))
