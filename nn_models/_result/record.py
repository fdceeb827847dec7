"""What a fit keeps beside its draws, in `posterior.attrs`: tensors and plain values, no code."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from _grhmc_shared.encoding.features import Features

from .._auto.network import LookupNetwork
from .._data import inputs
from .._data.scaling import Scaling
from .._inspection.agreement import tolerance
from .._model.build import Model
from .._model.likelihoods import standard_name

REBUILT = {layer.__name__: layer for layer in (nn.Linear, nn.ReLU, nn.Tanh, nn.Sigmoid, nn.SiLU)}
_MOST_WIDENED = 20_000_000  # numbers of x that are kept in float64; more keep their own precision
# Past this fan-in, N(0, 1) weights give each unit an input over ten times as large as its own.
_WIDE = 100


def describe(
    model: Model, chooses_parameters: bool, chooses_output: bool, table: tuple[Features, Any] | None
) -> dict[str, Any]:
    """`x` and `y` are the training rows, or a sample of a streamed loader's, up to the first
    that has another shape. `table` has the features that "auto" made, and the codes behind them."""
    data, likelihood = model.data, model.choices.likelihood
    x, y, _ = model.batches[0]
    x = table[1].reshape(len(y), -1).double() if table else x
    x, y = inputs.mapped(lambda part: part.detach().clone(), (x, y))
    x = inputs.widened(x) if len(y) * data.numbers_in_a_row <= _MOST_WIDENED else x
    return model.predictive_attrs() | {
        "adapter": "nn_models",
        "likelihood": standard_name(likelihood) if isinstance(likelihood, str) else None,
        "layers": describe_layers(model.network.net),
        "width": model.likelihood.width,
        "holds_rows": model.likelihood.holds_rows,
        "check_tolerance": tolerance(model.network),
        "classes": data.labels.classes,
        "by_value": data.labels.by_value,
        "target": data.target,
        "item": data.item,
        "rows": data.count,
        "x": x,
        "y": y,
        "keeps_frozen": not chooses_parameters and isinstance(x, Tensor),
        "chooses_output": chooses_output,
        "x_scaling": vars(model.x_units.scaling),
        "x_words": model.x_units.words,
        "y_words": model.y_units.words,
        "reading": vars(model.network.reading),
        "too_wide": _is_too_wide(model),
        "lookup_network": model.network.net.arguments
        if isinstance(model.network.net, LookupNetwork)
        else None,
        "likelihood_buffers": {
            n: v.clone() for n, v in model.likelihood.named_buffers() if n == "least_scale"
        },
        **data.columns.attrs(),
        **(table[0].attrs() if table else {}),
    }


def x_scaling_of(attrs: Mapping[str, Any]) -> Features | Scaling:
    """From the rows as they are stored to the network's inputs."""
    return Features.from_attrs(attrs) if "features" in attrs else Scaling(**attrs["x_scaling"])


def _is_too_wide(model: Model) -> bool:
    """For the default prior."""
    choices, net = model.choices, model.network.net
    if (choices.prior, choices.prior_scale, choices.prior_mean) != ("normal", 1.0, "zero"):
        return False
    layers = [m for m in net.modules() if isinstance(m, nn.Linear | nn.modules.conv._ConvNd)]
    return any(m.weight.requires_grad and m.weight[0].numel() > _WIDE for m in layers)


def describe_layers(net: nn.Module) -> list[list[Any]] | None:
    """A plain multilayer perceptron as data, so that `load` can rebuild it; None for others."""
    if type(net) is not nn.Sequential or any(type(layer) not in REBUILT.values() for layer in net):
        return None
    if list(dict(net.named_children())) != [str(number) for number in range(len(net))]:
        return None
    return [
        ["Linear", layer.in_features, layer.out_features, layer.bias is not None]
        if isinstance(layer, nn.Linear)
        else [type(layer).__name__]
        for layer in net
    ]


def digest_of(state: dict[str, Tensor]) -> Tensor:
    """Enough to tell other weights, and the same in any precision."""
    sums = [float(value.float().abs().sum()) for value in state.values()]
    return torch.tensor(sums, device="cpu")
