"""The model's outputs and its distribution of y, at every draw."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import torch_grhmc as grhmc
from _grhmc_shared.prediction.distributions import rebuilt
from _grhmc_shared.prediction.gathered import GatheredClasses
from _grhmc_shared.prediction.mixture import is_classes
from torch_grhmc import TargetError, adapters

from .._data.inputs import Inputs
from .._data.scaling import Scaling
from .._inspection.network import Arguments, Network
from .._model.likelihoods import Categorical, Likelihood
from .._model.likelihoods.base import shifted
from .._model.meaning import long_axes
from .._model.user_likelihood import UserDistribution, UserLikelihood
from . import beyond
from .calibration import Unadjusted, adjusted_logits
from .record import Record

MOST_DRAWS = 2000  # that a prediction uses
_NUMBERS_AT_ONCE = 4_000_000  # in the distributions of one part of the rows: 32 MB
_GATHERED_AT_ONCE = 8_000_000  # outputs of one draw, where the draws are summed as they come
_MOST_ROWS_AT_ONCE = 500  # for one draw's activations to stay small


@dataclasses.dataclass(frozen=True)
class Predictive:
    """It takes rows as the network does. `doubt` is what `Beyond` gives for the rows to come."""

    posterior: grhmc.Posterior
    network: Network
    likelihood: Likelihood
    record: Record
    doubt: Tensor | None = None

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

    @property
    def means_count(self) -> int:
        """How many of a table's first outputs are means or logits."""
        if isinstance(self.likelihood, Categorical):
            return math.prod(self.record.output_shape or ())
        return self.record.y[0].numel()

    def for_rows(self, x: Inputs) -> "Predictive":
        """With the doubt of these rows, as they are stored, if any lies beyond the data."""
        doubt_of = self.record.beyond
        doubt = None if doubt_of is None else doubt_of(x.value.reshape(x.rows, -1))
        return dataclasses.replace(self, doubt=doubt if doubt is not None and doubt.any() else None)

    def thin(self, most: int = MOST_DRAWS) -> int:
        return math.ceil(self.posterior.stats.log_density.numel() / most)

    def _evaluator(self, thin: int, exact: bool | None = None) -> adapters.Evaluator:
        every, own = {**self.posterior, **self.posterior.buffers}, adapters.tensors_of(self.network)
        draws = {name: value[:, ::thin] for name, value in every.items() if name in own}
        exact = self.posterior.stats.integrator != "minibatch" if exact is None else exact
        return adapters.Evaluator(self.network, draws, exact)

    def outputs(self, arguments: Arguments, thin: int) -> Tensor:
        """(chains, draws, rows, ...), in float64 on the CPU."""
        evaluator, (x, *rest) = self._evaluator(thin), arguments
        if torch.is_grad_enabled() and x.requires_grad:
            outputs = evaluator.differentiable(arguments.like)
        else:
            outputs = evaluator.stacked(self.network, x.value, *rest).flatten(0, 1)
        rows = len(range(x.rows)[arguments.kept])
        return outputs.double().reshape(*evaluator.leading, rows, *outputs.shape[2:])

    def one_by_one(self, arguments: Arguments, thin: int) -> Iterator[Tensor]:
        """Each draw's, in the network's own precision, on the CPU."""
        x, *rest = arguments._replace(x=arguments.x.map(Tensor.detach))
        for output in self._evaluator(thin, exact=False).results(self.network, x.value, *rest):
            yield output.detach().cpu()
            del output

    def rows_to_gather(self, x: Inputs) -> int | None:
        """The rows to take at once, if even one has too many chances over all the draws."""
        shape, seen = self.record.output_shape or (), self.record.training.x
        if not isinstance(self.likelihood, Categorical) or x.requires_grad or not shape:
            return None
        longer = x.numel * seen.rows / (x.rows * seen.numel) if len(shape) > 1 else 1
        each = math.prod(shape) * longer
        if each * min(self.posterior.stats.log_density.numel(), MOST_DRAWS) <= _NUMBERS_AT_ONCE:
            return None
        return max(1, min(int(_GATHERED_AT_ONCE / each), _MOST_ROWS_AT_ONCE))

    def gathered(self, arguments: Arguments, thin: int) -> GatheredClasses:
        """As `distribution`."""
        factors, descent = self.record.calibration, self.at_descent
        chains, count = self.posterior.stats.log_density[:, ::thin].shape

        def as_drawn(predictive: Predictive, thin: int) -> Iterator[Tensor]:
            for output in predictive.one_by_one(arguments, thin):
                cells = self._cells(tuple(output.shape[1:]), tuple(self.record.y.shape[1:]))
                yield output.reshape(len(output), *cells, -1).contiguous()
                del output

        def logits() -> Iterator[Tensor]:
            if factors is None:
                yield from as_drawn(self, thin)
                return
            if descent:
                centres = as_drawn(descent, 1)
            else:
                total = functools.reduce(Tensor.add_, as_drawn(self, thin))
                centres = itertools.repeat(total.div_(chains * count))
            for number, drawn in enumerate(as_drawn(self, thin)):
                if number % count == 0:
                    centre = next(centres)
                yield adjusted_logits(drawn[None], centre[None], factors)[0]

        return GatheredClasses(logits, chains * count)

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
        posterior = grhmc.Posterior(values, stats, buffers=buffers)
        return dataclasses.replace(self, posterior=posterior, doubt=None)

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
        if self.doubt is not None:
            scores = beyond.normal_scores(len(outputs), self.means_count)
            unit = scaling.scale if likelihood.has_log_link else None
            outputs = shifted(outputs, beyond.shifts(self.doubt, scores, unit))
        if (largest := self.record.largest_output) is not None:
            outputs = outputs.clamp(-largest, largest)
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
