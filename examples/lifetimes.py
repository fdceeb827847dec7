"""Survival curves from lifetimes, of which many had not ended. The data are simulated."""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import stats
from torch import nn

import nn_models


def mean_life(pumps):
    return 900 * np.exp(-pumps["load"].to_numpy())


random, rows = np.random.default_rng(0), 400
pumps = pd.DataFrame({"load": random.uniform(0, 1.5, rows)})
life, watched = mean_life(pumps) * random.gamma(3, 1 / 3, rows), random.uniform(100, 1500, rows)
days, running = np.minimum(life, watched), life > watched

network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
fit = nn_models.fit(network, pumps, days, "gamma", censored=running, epochs=150, seed=0)

new = pd.DataFrame({"load": [0.3, 1.2]})
prediction, truth = fit.predict(new), mean_life(new)
print(f"{running.mean():.0%} were still running")
mean, median = prediction.mean.numpy(), prediction.quantile(0.5).numpy()
print(new.assign(truth=truth, mean=mean, median=median).round(1))

times = np.linspace(0, 1500, 50)
curves = np.stack([1 - prediction.cdf(time).numpy() for time in times])
figure, axes = pyplot.subplots(figsize=(6, 3.2), layout="constrained")
axes.plot(times, curves, label=[f"load {load}" for load in new["load"]])
axes.plot(times, stats.gamma.sf(times[:, None], 3, scale=truth / 3), "k:", label=["truth", None])
axes.set(xlabel="days", ylabel="share still running")
axes.legend()
figure.savefig("lifetimes.png", dpi=110)
