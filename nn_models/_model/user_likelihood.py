"""The user's own likelihood: its form, the checks of it, and its predictions."""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as dist

from _grhmc_shared.encoding.rows import Terms
from _grhmc_shared.prediction.distributions import rebuilt
from _grhmc_shared.prediction.tails import log_tail
from torch_grhmc import TargetError, adapters

from .likelihoods import NAMED, Likelihood, standard_name

_FORM = (
    "Give one log likelihood for each row, as in likelihood=lambda out, y: "
    "-cross_entropy(out, y, reduction='none'), or return a torch distribution."
)
_FAR = (1e3, 1e6)  # times the size of y: there a log likelihood has fallen, and a loss has grown
_FAILURES = (RuntimeError, ValueError, IndexError)
_REBUILT = (
    dist.Normal,
    dist.StudentT,
    dist.Laplace,
    dist.LogNormal,
    dist.Gamma,
    dist.Exponential,
    dist.Weibull,
    dist.Poisson,
    dist.NegativeBinomial,
)
_MOST_OUTPUTS = 100  # beyond one for each column of y, that are tried
_TRIED_ROWS = 6
_HOST = torch.device("cpu")


class UserLikelihood(Likelihood):
    """`function(output) -> Distribution`, or `function(output, y) -> log likelihoods`.

    If it is a module, its parameters are sampled too, under the network's prior.
    """

    outputs_are = "your likelihood takes them"

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(0)
        if isinstance(function, nn.modules.loss._Loss):
            raise TargetError(f"{type(function).__name__} is a loss, not a likelihood. {_FORM}")
        self.function = function
        signature = inspect.signature(getattr(function, "forward", function)).parameters.values()
        self.takes_y = sum(p.default is p.empty for p in signature) > 1

    def check_outputs(self, outputs: int, columns: int) -> None:
        """Its result is checked instead."""

    def read(self, y: Tensor, names: Any = None) -> Tensor:
        return y.double() if y.is_floating_point() else y

    def distribution_at(self, output: Tensor, y: Tensor) -> Any:
        if self.takes_y:
            raise TargetError(
                "censored needs a likelihood that returns a torch distribution. Write it as "
                "likelihood=lambda out: Weibull(...), or make the codes a column of y."
            )
        with adapters.OnDevice(output.device):
            return self.function(output.reshape(y.shape) if output.numel() == y.numel() else output)

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        long = [[n for n in v.shape[1:] if n > 1] for v in (output, y)]
        if output.numel() == y.numel() and min(map(len, long)) > 1 and long[0] != long[1]:
            raise TargetError(
                f"The network's output has the shape {tuple(output.shape)}, and y has "
                f"{tuple(y.shape)}. Permute one of them to match the other."
            )
        output = output.reshape(y.shape) if output.numel() == y.numel() else output
        with adapters.OnDevice(output.device):
            values = self.function(output, y) if self.takes_y else self.function(output).log_prob(y)
        if values.numel() > y.numel():
            raise TargetError(
                f"The likelihood gives values of shape {tuple(values.shape)} for y of shape "
                f"{tuple(y.shape)}: two shapes were broadcast against each other. Make them equal."
            )
        return values  # type: ignore[no-any-return]

    def check_form(self, outputs: Callable[[slice], Tensor], y: Tensor, most: int) -> None:
        """`outputs(rows)` are the network's for those of `y`; `most` are enough for a trial."""
        own, rows = copy.deepcopy(self).cpu().double(), slice(min(most, len(y) - 1))
        output = outputs(rows)
        try:
            parts = [own(output[at], y[rows][at]) for at in (slice(1), slice(1, None))]
            whole = own(output, y[rows])
        except _FAILURES:
            self.holds_rows, rows = len(y) > 2, slice(None)
            output = outputs(rows)
            whole = _named_failure(own, output, y)
            parts = [whole]
        if whole.isnan().any() and y[rows].isnan().any():
            raise TargetError("y holds NaN, and the likelihood gives NaN for it. Mask those cells.")
        apart, together = torch.stack([part.sum() for part in parts]).sum(), whole.sum()
        if together.isfinite() and not torch.isclose(apart, together, 1e-6, 1e-6):
            if whole.shape[:1] != y[rows].shape[:1]:
                raise TargetError(f"The likelihood gives an average over the rows. {_FORM}")
            self.holds_rows = True  # each row's value needs the others, as in a partial likelihood
        if _grows_far_away(own, output, y[rows]):
            raise TargetError(
                f"The likelihood grows as the outputs leave y, so it is a loss. Negate it. {_FORM}"
            )

    def check_terms(
        self, outputs: Callable[[slice], Tensor], y: Tensor, terms: Terms, most: int
    ) -> None:
        if not terms:
            return
        own, rows = copy.deepcopy(self).cpu().double(), slice(None if self.holds_rows else most)
        if own(outputs(rows), y[rows]).shape[:1] != y[rows].shape[:1] and terms.keys() != {
            "offset"
        }:
            raise TargetError(f"weights and censored need each row's own value. {_FORM}")
        if "censored" in terms:
            log_tail(own.distribution_at(outputs(rows), y[rows]), y[rows], 1)


def outputs_taken(function: Callable[..., Any], y: Tensor) -> int:
    """The fewest for each row with which `function` gives each row a value from its own alone."""
    own = make_likelihood(function, 1).cpu().double()
    assert isinstance(own, UserLikelihood)
    columns, flat = y[0].numel(), y.reshape(len(y), -1)
    few = own.read(y[[*range(min(len(y), _TRIED_ROWS)), int(flat.nan_to_num().amax(1).argmax())]])
    generator, fitting, cause = torch.Generator().manual_seed(0), [], ""
    for count in range(columns, columns + _MOST_OUTPUTS):
        output = 0.1 + 0.8 * torch.rand(len(few), count, generator=generator, dtype=torch.float64)
        others = torch.cat([1 - output[:-1], output[-1:]])
        try:
            with torch.no_grad():
                first, second = (own(values, few) for values in (output, others))
        except (*_FAILURES, TypeError) as error:
            cause = cause or str(error).partition("\n")[0].rstrip(".")
            continue
        fitting.append(count)
        if first.ndim and first[-1].allclose(second[-1], equal_nan=True):
            return count
    if columns in fitting or (len(y) > len(few) and _takes(own, y, columns)):
        return columns  # its rows need each other, as in a partial likelihood
    raise TargetError(
        f"fit('auto') found no number of outputs, up to {columns + _MOST_OUTPUTS - 1}, that the "
        f"likelihood takes ({cause or 'its rows depend on each other'}). It gets a tensor (rows, "
        "outputs), so index that as out[:, 0], or give a network of your own."
    )


def _takes(own: UserLikelihood, y: Tensor, outputs: int) -> bool:
    try:
        own(torch.full((len(y), outputs), 0.5, dtype=torch.float64), own.read(y))
    except (*_FAILURES, TypeError):
        return False
    return True


def _named_failure(own: UserLikelihood, output: Tensor, y: Tensor) -> Tensor:
    try:
        return own(output, y)  # type: ignore[no-any-return]
    except TargetError:
        raise
    except _FAILURES as error:
        raise TargetError(
            f"The likelihood cannot take outputs of shape {tuple(output.shape)} and y of shape "
            f"{tuple(y.shape)}: {str(error).splitlines()[0].rstrip('.')}. {_FORM}"
        ) from error


def _grows_far_away(own: UserLikelihood, output: Tensor, y: Tensor) -> bool:
    noise = torch.randn(output.shape, generator=torch.Generator().manual_seed(0)).double()
    noise = noise * (1 + y.double().nan_to_num().abs().max())
    try:
        near, far = (own(size * noise, y).sum() + own(-size * noise, y).sum() for size in _FAR)
    except _FAILURES:
        return False
    return bool(near.isfinite() and near > 0 and far > near * _FAR[1] / _FAR[0] / 2)


def make_likelihood(likelihood: Any, width: int) -> Likelihood:
    if callable(likelihood):
        return copy.deepcopy(UserLikelihood(likelihood)).eval()
    if standard_name(str(likelihood)) not in NAMED:
        raise ValueError(
            f"likelihood must be one of {list(NAMED)} or a function, not {likelihood!r}."
        )
    return NAMED[standard_name(likelihood)](width)


class UserDistribution:
    """The likelihood at every draw, behind a distribution's interface."""

    event_shape = ()

    def __init__(
        self, own: UserLikelihood, outputs: Tensor, values: dict[str, Tensor], shape: Any
    ) -> None:
        self._own = copy.deepcopy(own).cpu().double().requires_grad_(False)
        self._outputs, self._values, self.batch_shape = outputs, values, shape

    def _each(self, use: Callable[[Tensor], Tensor]) -> Tensor:
        results = []
        for draw, output in enumerate(self._outputs):
            for name, values in self._values.items():
                self._own.get_parameter(name).data = values[draw]
            with adapters.OnDevice(_HOST):
                results.append(use(output).cpu())
        return torch.stack(results)

    def _argument(self, name: str, _: Tensor) -> Tensor:
        values = self._each(lambda output: getattr(self._own.function(output), name))
        return values.reshape(self.batch_shape)

    def plainest(self) -> Any:
        """A torch distribution where one will do, which has probabilities or exact quantiles."""
        if self._own.takes_y:
            return self
        with adapters.OnDevice(_HOST):
            first = self._own.function(self._outputs[0])
        if type(first) in _REBUILT and first.batch_shape.numel() == math.prod(self.batch_shape[1:]):
            return rebuilt(first, self._argument)
        if not isinstance(first, dist.Categorical):
            return self
        chances = self._each(lambda output: self._own.function(output).probs)
        return dist.Categorical(chances.reshape(*self.batch_shape, -1), validate_args=False)

    @property
    def mean(self) -> Tensor:
        """With only a log likelihood to go by, the network's output stands for the mean."""
        if self._own.takes_y:
            return self._outputs
        return self._each(lambda output: self._own.function(output).mean)

    @property
    def variance(self) -> Tensor:
        if self._own.takes_y:
            return torch.full_like(self._outputs, math.nan)
        return self._each(lambda output: self._own.function(output).variance)

    def log_prob(self, y: Tensor) -> Tensor:
        values = self._each(lambda output: self._own(output, y))
        if values.ndim < 2:
            raise ValueError("The likelihood must return one value for each row, not their sum.")
        return values

    def sample(self, shape: list[int]) -> Tensor:
        if self._own.takes_y:
            raise ValueError("Intervals need a likelihood that returns a torch distribution.")
        return self._each(lambda output: self._own.function(output).sample(shape)).transpose(0, 1)
