"""A fit as one plain module, from encoded rows to predictions, for `torch.export`."""

import contextlib
import copy
import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution

from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.features import Features
from _grhmc_shared.encoding.indicators import Indicators

from .._data import inputs
from .._inspection.network import Network, copied
from .._model import likelihoods
from .._model.target import needs_all_rows
from .._model.user_likelihood import UserLikelihood

if TYPE_CHECKING:
    from .fit import Fit

_TRIED_ROWS = 4


class _Rescale(nn.Module):
    center: Tensor
    scale: Tensor

    def __init__(self, center: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.register_buffer("center", center.clone())
        self.register_buffer("scale", scale.clone())

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.center) / self.scale


class _StackedLinear(nn.Module):
    weight: Tensor
    bias: Tensor

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__()
        bias = weight.new_zeros(weight.shape[:2]) if bias is None else bias
        self.register_buffer("weight", weight.mT.contiguous())
        self.register_buffer("bias", bias[:, None].contiguous())

    def forward(self, x: Tensor) -> Tensor:
        """From (rows, inputs) or (draws, rows, inputs)."""
        return torch.baddbmm(self.bias, x.expand(len(self.weight), -1, -1), self.weight)


class _Perceptron(nn.Module):
    """All the draws go through each layer in one product."""

    def __init__(self, network: Network, draws: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._reading = dataclasses.replace(network.reading, moved=(0, 0))  # a row has one axis
        self.layers = nn.Sequential()
        for name, layer in network.net.named_children():
            if isinstance(layer, nn.Linear):
                layer = _StackedLinear(draws[f"{name}.weight"], draws.get(f"{name}.bias"))
            self.layers.append(layer if isinstance(layer, _StackedLinear) else copy.deepcopy(layer))

    def forward(self, x: Tensor) -> Tensor:
        return self._reading.apply(self.layers(x))


class _Copies(nn.Module):
    """Any other network: a copy for each draw. They share what is frozen."""

    def __init__(self, network: Network, draws: Mapping[str, Tensor], dtype: torch.dtype) -> None:
        super().__init__()
        self._choose, self._reading = [network.choose_output], network.reading
        first = network.whole_copy().cpu().to(dtype).eval().requires_grad_(False)
        shared = [value for name, value in first.named_parameters() if name not in draws]
        self.nets = nn.ModuleList()
        for number in range(len(next(iter(draws.values())))):
            net = copied(first, shared)
            net.load_state_dict(
                {name: values[number] for name, values in draws.items()}, strict=False
            )
            self.nets.append(net)

    def forward(self, x: Any) -> Tensor:
        """A network may write into its input."""
        outputs = [
            self._choose[0](inputs.call(net, inputs.mapped(torch.clone, x))) for net in self.nets
        ]
        return torch.stack([self._reading.apply(output) for output in outputs])


class Served(nn.Module):
    """Rows are scaled in float64, and go through the network in `dtype`."""

    center: Tensor
    scale: Tensor

    def __init__(self, fit: "Fit", dtype: torch.dtype) -> None:
        super().__init__()
        attrs, network = fit.posterior.attrs, fit._network
        if needs_all_rows(network, fit._likelihood) or getattr(fit._likelihood, "takes_y", False):
            raise ValueError(
                "This model cannot be a module: its rows must stand alone, and its likelihood must "
                "be a named one or return a torch distribution. Use predict(x)."
            )
        columns, self.front, self._dtype = Columns.from_attrs(attrs), nn.Sequential(), dtype
        if "features" in attrs:
            self.front.append(Features.from_attrs(attrs))
        else:
            self.front.extend([Indicators(columns)] if columns.levels else [])
            self.front.extend([] if fit._x_scaling.is_none else [_Rescale(**attrs["x_scaling"])])
        state = {**fit.posterior, **fit.posterior.buffers}
        draws = {
            n: v.flatten(0, 1).to(dtype if v.is_floating_point() else v.dtype).clone()
            for n, v in state.items()
        }
        weights = _named("net.", draws)
        is_plain = attrs["layers"] and not fit._frozen and attrs["x"].ndim == 2
        is_plain = is_plain and not attrs.get("chooses_output")
        self.nets = _Perceptron(network, weights) if is_plain else _Copies(network, weights, dtype)

        self.likelihood = copy.deepcopy(fit._likelihood).cpu().to(dtype).requires_grad_(False)
        self._names = list(_named("likelihood.", draws))
        for number, values in enumerate(_named("likelihood.", draws).values()):
            self.register_buffer(f"noise_{number}", values)
        for name, value in attrs["y_scaling"].items():
            self.register_buffer(name, value.to(dtype, copy=True))
        self.y_shape = tuple(attrs["y"].shape[1:])

    def _outputs(self, x: Any) -> Tensor:
        x = self.front(x) if len(self.front) else x
        return self.nets(
            inputs.mapped(lambda v: v.to(self._dtype) if v.is_floating_point() else v, x)
        )  # type: ignore[no-any-return]

    def moments(self, x: Any) -> tuple[Tensor, Tensor | None]:
        """Each draw's means and variances, (draws, rows, ...), or its classes' chances and None."""
        outputs, likelihood = self._outputs(x), self.likelihood
        values = {name: getattr(self, f"noise_{at}") for at, name in enumerate(self._names)}
        shape = (*outputs.shape[:2], *self.y_shape)
        if isinstance(likelihood, likelihoods.Categorical):
            single = math.prod(self.y_shape) == 1
            return (outputs.reshape(*shape, -1) if single else outputs).softmax(-1), None
        if isinstance(likelihood, likelihoods.Bernoulli):
            return outputs.sigmoid().reshape(shape), None
        if isinstance(likelihood, UserLikelihood):
            alike = math.prod(outputs.shape[2:]) == math.prod(self.y_shape)
            return _of_users(likelihood, outputs.reshape(shape) if alike else outputs, values)
        means, variances = likelihood.moments(outputs.reshape(*shape[:2], -1), values)
        means, variances = means * self.scale + self.center, variances * self.scale.square()
        return means.reshape(shape), (variances + torch.zeros_like(means)).reshape(shape)

    def forward(self, rows: Any) -> Any:
        means, variances = self.moments(rows)
        mean = means.mean(0)
        if variances is None:
            return mean
        return mean, (variances + (means - mean).square()).mean(0).sqrt()


def _named(prefix: str, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): v for name, v in values.items() if name.startswith(prefix)}


@contextlib.contextmanager
def _unvalidated() -> Iterator[None]:
    """A distribution's checks branch on values, which cannot be exported."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _of_users(
    own: UserLikelihood, outputs: Tensor, values: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor | None]:
    laws = []
    with _unvalidated():
        for number, output in enumerate(outputs):
            drawn = {name.removeprefix("function."): v[number] for name, v in values.items()}
            function: Any = own.function
            laws.append(
                torch.func.functional_call(function, drawn, output) if drawn else function(output)
            )
        if isinstance(laws[0], Categorical):
            return torch.stack([law.probs for law in laws]), None
        return torch.stack([law.mean for law in laws]), torch.stack([law.variance for law in laws])


def checked_module(fit: "Fit") -> nn.Module:
    """A network that this project did not write is exported once, to see that it can be."""
    attrs = fit.posterior.attrs
    is_double = next(fit._network.parameters()).dtype == torch.float64
    module = Served(fit, torch.float64 if is_double else torch.float32).eval()
    known = isinstance(module.nets, _Perceptron) or attrs.get("lookup_network")
    if known and not isinstance(fit._likelihood, UserLikelihood):
        return module
    rows, columns = inputs.take(attrs["x"], slice(_TRIED_ROWS)), Columns.from_attrs(attrs)
    rows = columns.codes(rows) if columns.levels else rows
    shapes = inputs.mapped(lambda _: {0: torch.export.Dim.DYNAMIC}, rows)  # type: ignore[attr-defined]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            torch.export.export(
                Served(fit._with_draws(1), module._dtype), (rows,), dynamic_shapes=(shapes,)
            )
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise ValueError(
            f"The model cannot be exported ({cause}). Its forward must not branch on values, nor "
            "fix the number of rows: use torch.where. Until then, use predict(x)."
        ) from error
    return module
