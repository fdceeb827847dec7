"""A fit as one plain module, from encoded rows to predictions, for `torch.export`."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from _grhmc_shared.encoding.features import Features
from _grhmc_shared.prediction.mixture import average
from torch_grhmc import adapters

from .._data.inputs import Inputs
from .._data.scaling import Scaling
from .._inspection.network import Network, copied
from .._model import likelihoods
from .._model.likelihoods.base import shifted
from .._model.user_likelihood import UserLikelihood
from .beyond import normal_scores, shifts
from .calibration import adjusted_logits, adjusted_moments, kind_of
from .fitted import Fitted
from .smaller import with_draws

_TRIED_ROWS = 4
_FAR_FROM_ZERO = 100.0  # of y's sds, from where float32 would round off some of a small noise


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
        return torch.bmm(x.expand(len(self.weight), -1, -1), self.weight) + self.bias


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
        own = adapters.tensors_of(first)
        one_chain = {name: values[None] for name, values in draws.items() if name in own}
        evaluator = adapters.Evaluator(first, one_chain, exact=False)
        self.nets = nn.ModuleList()
        for number in range(evaluator.leading.numel()):
            evaluator.put(number)
            self.nets.append(copied(first, shared))

    def forward(self, x: Any) -> Tensor:
        """A network may write into its input."""
        outputs = [self._choose[0](Inputs(x).map(torch.clone).call(net)) for net in self.nets]
        return torch.stack([self._reading.apply(output) for output in outputs])


class Served(nn.Module):
    """Rows are scaled in float64, and go through the network in `dtype`. The results are in
    that too, unless y lies so far from zero that they need float64."""

    center: Tensor
    scale: Tensor
    scores: Tensor

    def __init__(self, fit: Fitted, dtype: torch.dtype) -> None:
        super().__init__()
        record, network = fit.record, fit.network
        is_table = record.training.x.table is not None
        self._offsets = record.terms["offset"].shape[1] if "offset" in record.terms else 0
        if self._offsets and not is_table:
            raise ValueError("A module takes an offset only as a table's last column. Use predict.")
        if fit.is_whole or getattr(fit.likelihood, "takes_y", False):
            raise ValueError(
                "This model cannot be a module: its rows must stand alone, and its likelihood must "
                "be a named one or return a torch distribution. Use predict(x)."
            )
        units, self.front, self._dtype = record.x_units, nn.Sequential(), dtype
        if isinstance(units, Features):
            self.front.append(copy.deepcopy(units))
        else:
            self.front.extend([record.columns.indicators()] if record.columns.levels else [])
            self.front.extend([] if units.is_none else [_Rescale(units.center, units.scale)])
        is_plain = record.layers and is_table and not (fit.frozen or record.chooses_output)

        def flat(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
            return {
                name: v.flatten(0, 1).to(dtype if v.is_floating_point() else v.dtype, copy=True)
                for name, v in state.items()
            }

        def nets(draws: Mapping[str, Tensor]) -> nn.Module:
            weights = _named("net.", draws)
            return _Perceptron(network, weights) if is_plain else _Copies(network, weights, dtype)

        draws = flat({**fit.posterior, **fit.posterior.buffers})
        self.nets, self._factors = nets(draws), record.calibration or {}
        has_centres = "trust" in self._factors and fit.posterior.descent
        self.centres = nets(flat(fit.posterior.descent)) if has_centres else None
        if self._factors:
            offset = record.terms["offset"][:1] if self._offsets else None
            self._kind = kind_of(fit.predictive.as_drawn(fit.training_rows(slice(1)), 1, offset))

        units_of_y = record.y_units
        if (units_of_y.center.abs() > _FAR_FROM_ZERO * units_of_y.scale).any():
            dtype = torch.float64
        self.likelihood = copy.deepcopy(fit.likelihood).cpu().to(dtype).requires_grad_(False)
        self._names = list(_named("likelihood.", draws))
        for number, values in enumerate(_named("likelihood.", draws).values()):
            self.register_buffer(f"noise_{number}", values.to(dtype))
        for name, value in record.y_scaling.items():
            self.register_buffer(name, value.to(dtype, copy=True))
        self.y_shape = tuple(record.y.shape[1:])
        self.beyond = record.beyond
        if self.beyond is not None:
            count = fit.posterior.stats.log_density.numel()
            scores = normal_scores(count, fit.predictive.means_count)
            self.register_buffer("scores", scores.to(dtype))

    def _outputs(self, x: Any) -> Tensor:
        if self._offsets:
            x, offset = x[:, : -self._offsets], x[:, -self._offsets :]
        doubt = None if self.beyond is None else self.beyond(x).to(self.scale.dtype)
        x = self.front(x) if len(self.front) else x
        x = Inputs(x).like(self.scale.to(self._dtype)).value
        outputs: Tensor = self.nets(x).to(self.scale.dtype)
        if doubt is not None:
            unit = self.scale if self.likelihood.has_log_link else None
            outputs = shifted(outputs, shifts(doubt, self.scores, unit))
        if "trust" in self._factors:
            centres = None if self.centres is None else self.centres(x)
            outputs = adjusted_logits(outputs, centres, self._factors)
        if not self._offsets:
            return outputs
        flat = outputs.reshape(*outputs.shape[:2], -1)
        return shifted(flat, offset / self.scale).view(outputs.shape)

    def moments(self, x: Any) -> tuple[Tensor, Tensor | None]:
        """Each draw's means and variances, (draws, rows, ...), or its classes' chances and None."""
        means, variances = self._moments_of(self._outputs(x))
        if variances is None or not self._factors:
            return means, variances
        return adjusted_moments(means, variances, self._factors["spread"], self._kind)

    def _moments_of(self, outputs: Tensor) -> tuple[Tensor, Tensor | None]:
        likelihood = self.likelihood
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
        flat, scaling = outputs.reshape(*shape[:2], -1), Scaling(self.center, self.scale)
        means, variances = likelihood.moments(flat, values, scaling)
        return means.reshape(shape), (variances + torch.zeros_like(means)).reshape(shape)

    def forward(self, rows: Any) -> Any:
        means, variances = self.moments(rows)
        mean = average(means)
        if variances is None:
            return mean
        return mean, average(variances + (means - mean).square()).sqrt()


def _named(prefix: str, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): v for name, v in values.items() if name.startswith(prefix)}


def _of_users(
    own: UserLikelihood, outputs: Tensor, values: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor | None]:
    by_draw = []
    with adapters.without_validation():
        for number, output in enumerate(outputs):
            drawn = {name.removeprefix("function."): v[number] for name, v in values.items()}
            function: Any = own.function
            by_draw.append(
                torch.func.functional_call(function, drawn, output) if drawn else function(output)
            )
        if isinstance(by_draw[0], Categorical):
            return torch.stack([each.probs for each in by_draw]), None
        return torch.stack([each.mean for each in by_draw]), torch.stack(
            [each.variance for each in by_draw]
        )


def checked_module(fit: Fitted) -> nn.Module:
    """A network that this project did not write is exported once, to see that it can be."""
    record = fit.record
    is_double = next(fit.network.parameters()).dtype == torch.float64
    module = Served(fit, torch.float64 if is_double else torch.float32).eval()
    known = isinstance(module.nets, _Perceptron) or record.lookup_network
    if known and not isinstance(fit.likelihood, UserLikelihood):
        return module
    rows = record.training.x.take(slice(_TRIED_ROWS))
    rows = rows.map(record.columns.codes) if record.columns.levels else rows
    if "offset" in record.terms:
        rows = Inputs(torch.cat([rows.value, record.terms["offset"][:_TRIED_ROWS]], 1))
    shapes = rows.map(lambda _: {0: torch.export.Dim.DYNAMIC}).value  # type: ignore[attr-defined]
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.export.export(
                Served(with_draws(fit, 1), module._dtype),
                (rows.value,),
                strict=False,
                dynamic_shapes=(shapes,),
            )
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise ValueError(
            f"The model cannot be exported ({cause}). Its forward must not branch on values, nor "
            "fix the number of rows: use torch.where. Until then, use predict(x)."
        ) from error
    return module
