"""A compiled gradient's time under each likelihood and option, over the Gaussian likelihood's.

The network is 8-50-1 on 2,000 rows, of which 30% are censored where any are.
"""

from typing import Any

import numpy as np

import nn_models

from . import harness
from .network_tasks import perceptron

_ROWS, _ROUNDS = 2000, 3
_RUN = {"chains": 2, "warmup": 20, "draws": 30, "max_steps": 256, "seed": 0, "minibatch": False}
_CASES = [
    *((name, "") for name in ("gaussian", "lognormal", "gamma", "negative_binomial")),
    *(("gaussian", term) for term in ("weights", "offset")),
    *(
        (name, "censored")
        for name in ("gaussian", "student_t", "gamma", "poisson", "negative_binomial")
    ),
]


def measure() -> dict[str, Any]:
    random = np.random.default_rng(0)
    x = random.normal(size=(_ROWS, 8))
    amounts = np.exp(1 + x[:, 0] / 2) * random.gamma(3, 1 / 3, _ROWS)
    terms = {
        "weights": random.uniform(0.5, 1.5, _ROWS),
        "offset": 0.1 * x[:, 1],
        "censored": random.random(_ROWS) < 0.3,
    }
    found: dict[str, list[Any]] = {}
    for name, term in _CASES * _ROUNDS:  # in turns, so that all meet the same noise
        y = amounts.round() if name in ("poisson", "negative_binomial") else amounts
        options = _RUN | ({term: terms[term]} if term else {})
        stats = nn_models.fit(perceptron(8, 50, 1), x, y, name, **options).posterior.stats
        seconds = stats.seconds["warmup"] + stats.seconds["sampling"]
        engine = f"{stats.integrator}, {'native' if stats.compiled else 'torch'}"
        found.setdefault(f"{name} {term}", []).append(
            [seconds / int(stats.gradients.sum()), engine]
        )
    return {"cases": {case: min(runs) for case, runs in found.items()}}


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    cases = harness.isolated("likelihoods:measure", cores=harness.CORES[:1])["cases"]
    usual = cases["gaussian "][0]
    rows = [
        {"case": case, "microseconds": 1e6 * seconds, "ratio": seconds / usual, "engine": engine}
        for case, (seconds, engine) in cases.items()
    ]
    harness.report(rows, args.out / "likelihoods.md")


if __name__ == "__main__":
    main()
