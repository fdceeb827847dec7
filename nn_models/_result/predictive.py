"""The model's outputs and its distribution of y, at every draw."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

import torch_grhmc as grhmc
from _grhmc_shared.prediction.laws import rebuilt
from _grhmc_shared.prediction.mixture import is_classes
from torch_grhmc import TargetError, adapters

from .._data.inputs import Inputs
from .._data.scaling import Scaling
from .._inspection.network import Arguments, Network
from .._model.likelihoods import Categorical, Likelihood
from .._model.likelihoods.base import shifted
from .._model.meaning import long_axes
from .._model.user_likelihood import UserDistribution, UserLikelihood
from .calibration import Unadjusted, adjusted_logits
from .record import Record

MOST_DRAWS = 2000  # that a prediction uses
_NUMBERS_AT_ONCE = 4_000_000  # in the distributions of one part of the rows: 32 MB
# Up to this many mini-batch draws go through the network one by one, in its own precision and with
# its own kernels. More are worth a trace, which takes them all at once.
_FEW_DRAWS = 250
_MOST_ROWS_AT_ONCE = 500  # for one draw's activations to stay small


@dataclasses.dataclass(frozen=True)
class Predictive:
    """It takes rows as the network does."""

    posterior: grhmc.Posterior
    network: Network
    likelihood: Likelihood
    record: Record

    @property
    def rows_at_once(self) -> int:
        if self.likelihood.holds_rows:
            return len(self.record.y)
        width = max(self.likelihood.width, 1) * math.ceil(self.likelihood.outputs_for_each / 2)
        most = min(self.record.rows_at_once or math.inf, _MOST_ROWS_AT_ONCE)
        if isinstance(self.likelihood, Categorical) and self.record.output_shape:
            width = math.ceil(math.prod(self.record.output_shape) / 2)
        draws = min(self.posterior.stats.log_density.numel(), MOST_DRAWS)
        return max(1, min(_NUMBERS_AT_ONCE // (4 * draws * width), int(most)))

    def thin(self, most: int = MOST_DRAWS) -> int:
        return math.ceil(self.posterior.stats.log_density.numel() / most)

    def outputs(self, arguments: Arguments, thin: int) -> Tensor:
        """(chains, draws, rows, ...), in float64 on the CPU."""
        stats = self.posterior.stats
        leading = stats.log_density[:, ::thin].shape
        if torch.is_grad_enabled() and arguments.x.requires_grad:
            outputs = self._differentiable(arguments, thin)
        elif stats.integrator == "minibatch" and (
            leading.numel() <= _FEW_DRAWS or self._has_buffers
        ):
            outputs = self.one_by_one(arguments, thin)
        else:
            x, *rest = arguments
            outputs = self.posterior.predict(self.network, x.value, *rest, thin=thin).flatten(0, 1)
        rows = len(range(arguments.x.rows)[arguments.kept])
        return outputs.double().reshape(*leading, rows, *outputs.shape[2:])

    @property
    def _has_buffers(self) -> bool:
        return any(values.stride(1) for values in self.posterior.buffers.values())

    def _draws(self, thin: int) -> dict[str, Tensor]:
        state = {**self.posterior, **self.posterior.buffers}
        return {name: value[:, ::thin] for name, value in state.items() if name.startswith("net.")}

    def one_by_one(self, arguments: Arguments, thin: int) -> Tensor:
        """The network is the fit's own copy, so it may be left holding any draw."""
        draws, outputs = self._draws(thin), []
        state = dict(self.network.named_parameters()) | dict(self.network.named_buffers())
        x, features, kept = arguments.like(next(iter(state.values())))
        chains, count = self.posterior.stats.log_density[:, ::thin].shape
        with torch.inference_mode(False), torch.no_grad(), adapters.uncompiled():
            for number in range(chains * count):
                for name in draws.keys() & state.keys():
                    state[name].copy_(draws[name][divmod(number, count)])
                outputs.append(self.network.run(Inputs(x), features, kept).cpu())
        return torch.stack(outputs)

    def _differentiable(self, arguments: Arguments, thin: int) -> Tensor:
        own = dict(self.network.named_parameters()) | dict(self.network.named_buffers())
        weight = next(iter(own.values()))

        def in_precision(like: Tensor) -> Tensor:
            def cast(value: Tensor) -> Tensor:
                return value.detach().to(like if value.is_floating_point() else like.device)

            fixed = {name: cast(value) for name, value in own.items()}
            draws = {n: cast(v.flatten(0, 1)) for n, v in self._draws(thin).items() if n in own}

            def at(draw: Mapping[str, Tensor]) -> Tensor:
                copies = arguments.like(like)
                return torch.func.functional_call(self.network, fixed | dict(draw), copies)  # type: ignore[no-any-return]

            try:
                return torch.vmap(at)(draws)  # type: ignore[no-any-return]
            except RuntimeError:  # some operation cannot be batched
                count = len(next(iter(draws.values())))
                return torch.stack([at({n: v[k] for n, v in draws.items()}) for k in range(count)])

        with adapters.uncompiled():
            try:
                return in_precision(weight.new_empty(0, dtype=torch.float64)).cpu()
            except (RuntimeError, TypeError):  # `forward` or the device insists on its precision
                return in_precision(weight.new_empty(0)).cpu()

    def parameters(self, thin: int) -> dict[str, Tensor]:
        """The likelihood's, each (chains, draws, ...)."""
        return {
            name.removeprefix("likelihood."): value[:, ::thin].double()
            for name, value in self.posterior.items()
            if name.startswith("likelihood.")
        }

    @property
    def at_descent(self) -> "Predictive | None":
        """With the end of each chain's descent as its one draw, if that was kept."""
        posterior, descent = self.posterior, self.posterior.descent
        if not descent:
            return None
        values = {name: value for name, value in descent.items() if name in posterior}
        buffers = {name: value for name, value in descent.items() if name not in posterior}
        levels = torch.zeros(next(iter(values.values())).shape[:2])
        stats = dataclasses.replace(posterior.stats, log_density=levels)
        return dataclasses.replace(self, posterior=grhmc.Posterior(values, stats, buffers=buffers))

    def calibrated_outputs(self, arguments: Arguments) -> Tensor:
        """Those of all the draws, for their traces."""
        outputs, factors = self.outputs(arguments, 1), self.record.calibration
        if factors is None:
            return outputs
        if "spread" in factors:
            return outputs.mean((0, 1)).lerp(outputs, factors["spread"])
        descent = self.at_descent
        centres = descent.outputs(arguments, 1).flatten(0, 1) if descent else None
        return adjusted_logits(outputs.flatten(0, 1), centres, factors).view(outputs.shape)

    def distribution(self, arguments: Arguments, thin: int, offset: Tensor | None = None) -> Any:
        """Of y in its own units, with the batch shape (draws, rows, ...)."""
        if self.record.calibration is None:
            return self.as_drawn(arguments, thin, offset)
        return self.unadjusted(arguments, thin, offset).adjusted(self.record.calibration)

    def unadjusted(self, arguments: Arguments, thin: int, offset: Tensor | None) -> Unadjusted:
        each, descent = self.as_drawn(arguments, thin, offset), self.at_descent
        if not is_classes(each):
            return Unadjusted(each)
        centres = descent.as_drawn(arguments, thin, offset).logits if descent else None
        return Unadjusted(each, centres, offset)

    def as_drawn(self, arguments: Arguments, thin: int, offset: Tensor | None) -> Any:
        """As `distribution`, but never calibrated."""
        outputs, likelihood = self.outputs(arguments, thin).flatten(0, 1), self.likelihood
        values = {name: value.flatten(0, 1) for name, value in self.parameters(thin).items()}
        trained, scaling = tuple(self.record.y.shape[1:]), self.record.y_units
        cells = self._cells(tuple(outputs.shape[2:]), trained)
        if offset is not None:
            if math.prod(cells) != math.prod(trained):
                raise TargetError("With an offset, new rows must have the training rows' shape.")
            flat = outputs.reshape(*outputs.shape[:2], -1)
            outputs = shifted(flat, offset / scaling.scale).view(outputs.shape)
        shape = (*outputs.shape[:2], *cells)
        if isinstance(likelihood, UserLikelihood):
            outputs = outputs.reshape(shape) if outputs.numel() == math.prod(shape) else outputs
            return UserDistribution(likelihood, outputs, values, shape).plainest()
        if isinstance(likelihood, Categorical):
            return likelihood.distribution(outputs.reshape(*shape, -1), values)
        if cells != trained:
            values = {name: _pooled(value, trained, cells) for name, value in values.items()}
            scaling = Scaling(
                *(_pooled(v.reshape(1, -1), trained, cells) for v in vars(scaling).values())
            )
        each = likelihood.in_units(outputs.reshape(*shape[:2], -1), values, scaling)
        return rebuilt(each, lambda _, value: value.reshape(*shape, *value.shape[3:]))

    def _cells(self, output: tuple[int, ...], trained: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of a row of y. It follows the output's where that has another length."""
        likelihood = self.likelihood
        if isinstance(likelihood, Categorical):
            single = len(long_axes(output)) <= 1 and math.prod(trained) == 1
            if single and (len(output) <= 1 or not trained):
                return ()
            output = output[:-1]
        elif isinstance(likelihood, UserLikelihood):
            usual = self.record.output_shape or output
            lengths = dict(zip(usual, output, strict=False)) if trained else {}
            return tuple(lengths.get(length, length) for length in trained)
        elif likelihood.outputs_for_each > 1:
            first = next(axis for axis, length in enumerate(output) if length > 1)
            output = (
                *output[:first],
                output[first] // likelihood.outputs_for_each,
                *output[first + 1 :],
            )
        long, known = long_axes(output), long_axes(trained)
        if long == known or (math.prod(long) == math.prod(known) and 1 in (len(long), len(known))):
            return trained
        if len(long) == len(known):
            lengths_left = iter(long)
            return tuple(length if length == 1 else next(lengths_left) for length in trained)
        if len(output) == len(trained):
            return output
        return (math.prod(output),) if len(trained) == 1 else long


def _pooled(values: Tensor, trained: tuple[int, ...], cells: tuple[int, ...]) -> Tensor:
    """(draws, columns) for y of another shape: averaged along each axis of a new length."""
    if values.shape[1] == 1:
        return values
    if len(trained) != len(cells):
        return values.mean(1, keepdim=True)
    changed = [1 + axis for axis, length in enumerate(cells) if length != trained[axis]]
    return values.reshape(-1, *trained).mean(changed, keepdim=True).expand(-1, *cells).flatten(1)
