"""Counts of claims on policies that were held for different times. The data are simulated."""

import numpy as np
import pandas as pd

import nn_models


def claims_a_year(policies):
    return (
        0.3 * np.where(policies["area"] == "city", 2.0, 1.0) * np.exp((40 - policies["age"]) / 40)
    )


random, rows = np.random.default_rng(0), 3000
years = random.uniform(0.2, 5, rows)
policies = pd.DataFrame(
    {"age": random.uniform(18, 80, rows), "area": random.choice(["city", "country"], rows)}
)
claims = random.poisson(years * claims_a_year(policies) * random.gamma(2, 1 / 2, rows))

policies["log_years"] = np.log(years)
fit = nn_models.fit(
    "auto", policies, claims, "negative_binomial", offset="log_years", epochs=150, seed=0
)

new = pd.DataFrame({"age": [25, 25, 60], "area": ["city", "country", "country"]})
prediction, truth = fit.predict(new, offset=0), claims_a_year(new).to_numpy()  # for one year
mean, no_claim = prediction.mean.numpy(), prediction.cdf(0).numpy()
print(new.assign(truth=truth, mean=mean, no_claim=no_claim).round(2))
