"""`fit("auto")` on sentence embeddings, and on a trend beyond its dates."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import transformers
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import nn_models

from . import harness
from .text_tasks import ENCODER, SETS, averaged

_TRAINING_ROWS, _TEST_ROWS, _TOKENS, _TEXTS_AT_ONCE = 3000, 1500, 32, 100
_PENALTIES = (0.3, 1, 3, 10, 30, 100, 300, 1000, 3000)  # scikit-learn's C
_DAYS, _AHEAD = 600, ((0, 30), (30, 90), (90, 180), (180, 300))
_TREND_SECONDS, _TREND_SEEDS = (5, 20), 3


@torch.no_grad()
def _embeddings(texts: list[str]) -> np.ndarray:
    tokenizer = transformers.AutoTokenizer.from_pretrained(ENCODER)
    encoder, parts = transformers.AutoModel.from_pretrained(ENCODER).eval(), []
    for first in range(0, len(texts), _TEXTS_AT_ONCE):
        cut = {"padding": True, "truncation": True, "max_length": _TOKENS}
        tokens = tokenizer(texts[first : first + _TEXTS_AT_ONCE], return_tensors="pt", **cut)
        parts.append(averaged(encoder(**tokens).last_hidden_state, tokens.attention_mask))
    return torch.nn.functional.normalize(torch.cat(parts), dim=1).numpy()


def on_embeddings(name: str, folder: str) -> dict[str, Any]:
    """The peer's penalty is the one that is best on the test rows, which favours it."""
    table = pd.read_csv(Path(folder) / "text" / f"{name}.csv.gz", keep_default_na=False)
    training = table[table.split == "train"].sample(_TRAINING_ROWS, random_state=0)
    test = table[table.split == "test"].sample(_TEST_ROWS, random_state=0)
    x, x_test = _embeddings(list(training.text)), _embeddings(list(test.text))
    fit = nn_models.fit("auto", x, training.label, max_seconds=20, seed=0)
    losses = []
    for penalty in _PENALTIES:
        peer = LogisticRegression(C=penalty, max_iter=300).fit(x, training.label)
        losses.append(log_loss(test.label, peer.predict_proba(x_test), labels=peer.classes_))
    return {
        "ours": -fit.score(x_test, test.label)["log_density"],
        "logistic regression": float(min(losses)),
        "chosen": fit.posterior.attrs["selection"]["chosen"],
    }


def on_a_trend(seconds: float, seed: int) -> dict[str, float]:
    """The coverage of 90% intervals, by the days ahead."""
    days = np.arange(_DAYS + _AHEAD[-1][1])
    x = pd.DataFrame({"date": pd.date_range("2022-01-01", periods=len(days))})
    y = 100 + 0.1 * days + 2 * np.random.default_rng(seed).normal(size=len(days))
    fit = nn_models.fit("auto", x[:_DAYS], y[:_DAYS], max_seconds=seconds, seed=seed)
    found = {}
    for first, last in _AHEAD:
        rows = slice(_DAYS + first, _DAYS + last)
        found[f"{first} to {last} days"] = fit.score(x[rows], y[rows])["coverage"]
    return found


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    trends = [(seconds, seed) for seconds in _TREND_SECONDS for seed in range(_TREND_SEEDS)]
    texts = [(name, args.data) for name in SETS] if args.data else []
    for function, jobs in {"on_a_trend": trends, "on_embeddings": texts}.items():

        def run(job: Any, core: int, function: str = function) -> dict[str, Any]:
            found = harness.measured(args.out, f"auto_limits:{function}", *job, core=core)
            return {"case": job[0]} | found

        if jobs:
            harness.report(harness.side_by_side(run, jobs), args.out / f"auto_{function}.md")


if __name__ == "__main__":
    main()
