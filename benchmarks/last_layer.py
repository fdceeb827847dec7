"""The last layer of a pretrained ResNet-18 on 1,000 digits, beside its trained weights and Laplace.

Needs `transformers`, and for its rows `laplace-torch`.
"""

import functools
import importlib.util
import time
from collections.abc import Callable
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.distributions import Categorical
from torch.nn.functional import cross_entropy, interpolate
from torch.utils.data import DataLoader, TensorDataset
from transformers import AutoModelForImageClassification

import nn_models
from _grhmc_shared.prediction import Prediction

from . import harness

Rows = tuple[Tensor, Tensor]
_SECONDS = 10
_TRAINING, _VALIDATION, _TEST = slice(1000), slice(1000, 1200), slice(1200, None)


def _data() -> tuple[Tensor, Tensor]:
    digits = load_digits()
    order = torch.randperm(len(digits.target), generator=torch.Generator().manual_seed(0))
    grey = torch.tensor(digits.images, dtype=torch.float32)[order, None] / 8 - 1
    images = interpolate(grey, size=64, mode="bilinear").expand(-1, 3, -1, -1)
    return images, torch.tensor(digits.target)[order]


def _train(head: nn.Module, features: Tensor, labels: Tensor) -> None:
    """To the mode of the posterior under standard normal weights."""
    optimizer = torch.optim.LBFGS(head.parameters(), max_iter=1000, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        prior = sum(weight.square().sum() for weight in head.parameters()) / 2
        total = cross_entropy(head(features), labels, reduction="sum") + prior
        total.backward()
        return total

    optimizer.step(loss)


def _laplace(head: nn.Module, training: Rows, validation: Rows, method: str) -> Any:
    """Kronecker-factored, with its prior precision tuned in either way that its docs advise."""
    from laplace import Laplace  # noqa: PLC0415

    train, held_out = (DataLoader(TensorDataset(*rows), 100) for rows in (training, validation))
    approximation = Laplace(nn.Sequential(head), "classification", "all", "kron")
    approximation.fit(train)
    approximation.optimize_prior_precision("glm", method, val_loader=held_out, grid_size=20)
    return approximation


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    torch.manual_seed(0)
    images, labels = _data()
    model = AutoModelForImageClassification.from_pretrained(
        "microsoft/resnet-18", num_labels=10, ignore_mismatched_sizes=True
    )
    head, rows = model.classifier[-1], []
    with torch.no_grad():
        features = torch.cat([model.resnet(x).pooler_output.flatten(1) for x in images.split(100)])
    training, validation = ((features[at], labels[at]) for at in (_TRAINING, _VALIDATION))
    held_out = labels[_TEST]

    def score(method: str, predictor: Callable[[], Callable[[Tensor], Tensor]]) -> None:
        began = time.perf_counter()
        predict = predictor()
        seconds = time.perf_counter() - began
        each = Categorical(predict(features[_TEST]).detach().double()[None])
        scores = Prediction(lambda _: each, len(held_out), len(held_out)).scores(held_out)
        rows.append({"method": method, **scores, "seconds": seconds})

    score("trained weights", lambda: _train(head, *training) or (lambda x: head(x).softmax(1)))
    for method in ("marglik", "gridsearch") if importlib.util.find_spec("laplace") else ():
        score(
            f"laplace-torch, {method}",
            functools.partial(_laplace, head, training, validation, method),
        )

    in_batches = {"minibatch": True, "max_seconds": _SECONDS}
    for options in ({}, in_batches, in_batches | {"temperature": "auto"}):
        began = time.perf_counter()
        fit = nn_models.fit(
            model,
            images[_TRAINING],
            labels[_TRAINING],
            "categorical",
            parameters="last_layer",
            seed=0,
            **options,
        )
        seconds, scores = time.perf_counter() - began, fit.score(images[_TEST], held_out)
        rows.append(
            {
                "method": f"torch-grhmc {options}",
                **scores,
                "seconds": seconds,
                "temperature": fit.temperature,
            }
        )
    harness.report(rows, args.out / "last_layer.md")


if __name__ == "__main__":
    main()
