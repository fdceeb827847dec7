"""Quick linear fits at their most probable weights, with a penalty that held-out rows choose."""

import math

import torch
from torch import Tensor

from _grhmc_shared.prediction.mixture import log_predictive

from .._data.batches import Batch
from .._data.scaling import Scaling
from .._model.build import terms_for
from .._model.likelihoods import Categorical, Labelled, Likelihood, LogLink
from .._model.likelihoods.base import shifted
from .._model.likelihoods.numbers import GAIN
from .._model.user_likelihood import make_likelihood
from .._result.calibration import HeldOut, Unadjusted
from .lbfgs import minimize

_PENALTIES = (300.0, 30.0, 3.0, 0.3, 0.03)  # precisions of the weights, each started from the last
_ITERATIONS = 8  # for each penalty
_MOST_ROWS, _ROWS_PER_OUTPUT = 1500, 30  # to fit. The second counts where there are many classes
_CURVATURE = 4.0  # of a row's log likelihood, where the noise is half of y's sd


class Pilot:
    """`rows` have the inputs as one table, and `held` marks those to score."""

    def __init__(self, rows: Batch, held: Tensor, classes: int) -> None:
        places = (~held).nonzero().flatten()
        order = torch.randperm(len(places), generator=torch.Generator().manual_seed(0))
        self._fitted = rows.take(places[order[: max(_MOST_ROWS, _ROWS_PER_OUTPUT * classes)]])
        self._held = rows.take(held)
        # Along the inputs' principal axes the curvature is nearly diagonal.
        x = self._fitted.x.tensors[0].float()
        is_tall = len(x) > x.shape[1]
        squares, axes = torch.linalg.eigh((x.T @ x if is_tall else x @ x.T).double())
        self._squares, axes = squares.clamp(min=0).float(), axes.float()
        axes = axes if is_tall else torch.nn.functional.normalize(x.T @ axes, dim=0)
        self._x, self._held_x = x @ axes, self._held.x.tensors[0].float() @ axes

    def predict(self, name: str, outputs: int) -> HeldOut:
        """The held-out rows' distributions under that likelihood."""
        likelihood = make_likelihood(name, self._fitted.y[0].numel())
        likelihood.check_outputs(outputs, likelihood.width)
        rows, scaling = _prepared(likelihood, self._fitted, outputs)
        problem = _Problem(likelihood, rows, self._x, outputs)
        y = self._held.y.double().reshape(self._held.rows, -1)
        terms = terms_for(likelihood, self._held.terms, y, outputs)
        y = y[:, 0] if isinstance(likelihood, Categorical) else y
        curvature = 1 / max(outputs, 4) if isinstance(likelihood, Labelled) else _CURVATURE
        best: tuple[float, HeldOut] | None = None
        for penalty in _PENALTIES:
            problem.fit(penalty, curvature * self._squares, curvature * rows.rows)
            output = (self._held_x @ problem.weights + problem.bias).double()[None]
            if "offset" in terms:
                output = shifted(output, terms["offset"] / scaling.scale)
            values = {own: value.double()[None] for own, value in problem.values.items()}
            each = likelihood.in_units(output, values, scaling)
            scores = log_predictive(each, y, terms.get("censored")) * terms.get("weights", 1.0)
            score = float(scores.mean().nan_to_num(-math.inf))
            if best is not None and score <= best[0]:
                break
            best = score, [(Unadjusted(each), y, terms)]
        assert best is not None
        return best[1]


def _prepared(likelihood: Likelihood, rows: Batch, outputs: int) -> tuple[Batch, Scaling]:
    """As the likelihood takes them, which is then suited to them, with the units of their y."""
    terms = terms_for(likelihood, rows.terms, rows.y, outputs)
    y = likelihood.read(likelihood.without_vacuous(rows.y, terms))
    likelihood.has_gaps = bool(y.isnan().any())
    offset, scaling = terms.get("offset", torch.zeros_like(y)), Scaling.none()
    if isinstance(likelihood, LogLink):
        likelihood.adapt_to(y, len(y))
        scaling = Scaling(likelihood.usual_level(y, offset.exp()), scaling.scale)
    elif not isinstance(likelihood, Labelled):
        scaling = Scaling.of(y - offset)
        likelihood.adapt_to(scaling.apply(y - offset), len(y))
    y, scaled = likelihood.scaled(y, terms, scaling)
    return Batch(rows.x, y, (), scaled).like(torch.empty(0, dtype=torch.float32)), scaling


class _Problem:
    """The weights, the bias and the likelihood's own `values`, as far as they have been fitted."""

    def __init__(self, likelihood: Likelihood, rows: Batch, x: Tensor, outputs: int) -> None:
        self._likelihood, self._rows, self._x = likelihood.float(), rows, x
        self.weights, self.bias = x.new_zeros(x.shape[1], outputs), x.new_zeros(outputs)
        self.values = {name: value.detach() for name, value in likelihood.named_parameters()}
        for name, prior in likelihood.priors.items():
            if prior is GAIN:  # at zero, neither a gain nor its weights would have a gradient
                self.values[name] = torch.full_like(self.values[name], GAIN.scale)

    def fit(self, penalty: float, of_weights: Tensor, of_others: float) -> None:
        """The last two are the curvatures that the likelihood is expected to have."""
        parts = [self.weights, self.bias, *self.values.values()]
        scales = [(of_weights + penalty).rsqrt()[:, None].expand_as(self.weights)]
        scales += [torch.full_like(part, of_others**-0.5) for part in parts[1:]]
        scale = torch.cat([part.flatten() for part in scales])

        def unpacked(point: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
            flat = (point * scale).split([part.numel() for part in parts])
            weights, bias, *rest = (new.view_as(old) for new, old in zip(flat, parts, strict=True))
            return weights, bias, dict(zip(self.values, rest, strict=True))

        def loss(point: Tensor) -> Tensor:
            weights, bias, values = unpacked(point)
            arguments = torch.addmm(bias, self._x, weights), self._rows.y, self._rows.terms
            total = torch.func.functional_call(self._likelihood, values, arguments).sum()
            for name, prior in self._likelihood.priors.items():
                total = total + prior.log_density(values[name])
            return penalty * weights.square().sum() / 2 - total  # type: ignore[no-any-return]

        start = torch.cat([part.flatten() for part in parts]) / scale
        self.weights, self.bias, self.values = unpacked(minimize(loss, start, _ITERATIONS))
