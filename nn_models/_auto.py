"""Builds the network for a table: `fit("auto", x, y)`."""

from typing import Any

from torch import Tensor, nn

from torch_grhmc import TargetError

from ._data.labels import Labels, looks_like_classes
from ._data.reading import Data
from ._inspection.network import perceptron
from ._model.likelihoods import standard_name
from ._model.user_likelihood import make_likelihood

_FOR_CLASSES = ("categorical", "bernoulli")


def labels_for(likelihood: Any, y: Any) -> Labels:
    """With no network to say how many classes there are, numbers name them as texts do."""
    if likelihood is None:
        return Labels.of(y, looks_like_classes(y))
    return Labels.of(y, isinstance(likelihood, str) and standard_name(likelihood) in _FOR_CLASSES)


def likelihood_for(data: Data) -> str:
    return "categorical" if data.labels.classes else "heteroscedastic_t"


def network_for(data: Data, likelihood: Any, seconds: float | None) -> nn.Sequential:
    x, y, _ = data.batches[0]
    if not isinstance(x, Tensor) or x.ndim > 2:
        raise TargetError(
            "fit('auto') builds a network for one table of rows and columns. For images, "
            "sequences or several inputs, give a network of your own."
        )
    outputs = y[0].numel() * make_likelihood(likelihood, 1).outputs_for_each
    if isinstance(likelihood, str) and standard_name(likelihood) == "categorical":
        outputs = max(len(data.labels.classes), 2)
    return perceptron([x[0].numel(), *_hidden(data.count, x[0].numel(), seconds), outputs])


def _hidden(rows: int, columns: int, seconds: float | None) -> list[int]:
    return [24, 24]
