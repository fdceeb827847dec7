"""Likelihoods: from the network's output to a distribution of y.

Each works on outputs (..., rows, width) and on parameters with the same leading axes, so one
definition serves a single evaluation and all the draws at once.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as dist
from torch.nn import functional

from _grhmc_shared.prediction import IGNORED
from torch_grhmc import TargetError

from .._names import LIKELIHOODS

Values = Mapping[str, Tensor]

# y is taken to be known to this share of its standard deviation, about single precision. Without
# that, data that a network can fit exactly would have no posterior: the noise scale would fall for
# ever. It moves a noise scale of a thousandth by less than a part in a million.
_RESOLUTION = 1e-6


class Likelihood(nn.Module):
    continuous = False  # y is standardised, and `distribution` has a `loc` and a `scale`

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width  # the columns of y

    def check(self, outputs: int, y: Tensor) -> None:
        """Refuse an output of `outputs` columns, or a y (rows, width), that does not suit."""
        if outputs != self.width:
            raise TargetError(
                f"The network gives {outputs} outputs for each row, but y has {self.width}. Make "
                f"its last layer {self.width} wide, or choose another likelihood, such as "
                "'categorical' for classes."
            )

    def distribution(self, output: Tensor, values: Values) -> Any:
        raise NotImplementedError

    def log_prior(self, y: Tensor) -> Tensor | float:
        return 0.0

    def forward(self, output: Tensor, y: Tensor) -> Tensor:
        return self.distribution(output, dict(self.named_parameters())).log_prob(y)  # type: ignore[no-any-return]


class Gaussian(Likelihood):
    """With a noise scale for each output, Exponential(1) on the standardised scale."""

    continuous = True

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.log_sigma = nn.Parameter(torch.full((width,), -1.0))

    def distribution(self, output: Tensor, values: Values) -> Any:
        return dist.Normal(output, values["log_sigma"].exp().unsqueeze(-2))

    def log_prior(self, y: Tensor) -> Tensor:
        spread = y.std(0, correction=0)
        unresolved = len(y) * (_RESOLUTION * torch.where(spread > 0, spread, 1.0)) ** 2
        barrier = unresolved * torch.exp(-2 * self.log_sigma) / 2
        return (self.log_sigma - self.log_sigma.exp() - barrier).sum()


class StudentT(Gaussian):
    """The degrees of freedom are 2 + Gamma(2, 0.1), so the variance is finite."""

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.log_extra_df = nn.Parameter(torch.full((width,), 1.0))

    def distribution(self, output: Tensor, values: Values) -> Any:
        extra, sigma = (values[name].exp().unsqueeze(-2) for name in ("log_extra_df", "log_sigma"))
        return dist.StudentT(2 + extra, output, sigma)

    def log_prior(self, y: Tensor) -> Tensor:
        return super().log_prior(y) + (2 * self.log_extra_df - 0.1 * self.log_extra_df.exp()).sum()


class Heteroscedastic(Likelihood):
    """The first half of the outputs are means. The softplus of the rest, plus 0.001, are scales."""

    continuous = True

    def check(self, outputs: int, y: Tensor) -> None:
        if outputs != 2 * self.width:
            raise TargetError(
                f"A heteroscedastic likelihood needs {2 * self.width} outputs for each row (means, "
                f"then scales), but the network gives {outputs}."
            )

    def distribution(self, output: Tensor, values: Values) -> Any:
        mean, spread = output.split(self.width, -1)
        return dist.Normal(mean, functional.softplus(spread) + 1e-3)


def _check_whole(y: Tensor, highest: float, allowed: str) -> None:
    wrong = (y < 0) | (y > highest) | (y != y.floor())
    if wrong.any():
        row, column = wrong.nonzero()[0].tolist()
        raise TargetError(f"y is {float(y[row, column]):g} in row {row}, but {allowed}.")


class Bernoulli(Likelihood):
    """The outputs are logits."""

    def check(self, outputs: int, y: Tensor) -> None:
        super().check(outputs, y)
        _check_whole(y, 1, "Bernoulli labels must be 0 or 1. For more classes use 'categorical'")

    def distribution(self, output: Tensor, values: Values) -> Any:
        return dist.Bernoulli(logits=output)


class Poisson(Likelihood):
    """The outputs are the logarithms of rates."""

    def check(self, outputs: int, y: Tensor) -> None:
        super().check(outputs, y)
        _check_whole(y, math.inf, "Poisson counts must be whole numbers from 0 up")

    def distribution(self, output: Tensor, values: Values) -> Any:
        return dist.Poisson(output.exp())


class Categorical(Likelihood):
    """The outputs are one logit for each class, for each of the `width` labels of a row."""

    def check(self, outputs: int, y: Tensor) -> None:
        classes = outputs // self.width
        if classes < 2:
            raise TargetError(
                "A categorical likelihood needs one label for each row (not one-hot) and one "
                f"output for each class; y has {self.width} columns, the network {outputs} outputs."
            )
        allowed = f"the network has {classes} outputs, so labels must run from 0 to {classes - 1}"
        _check_whole(torch.where(y == IGNORED, 0, y), classes - 1, allowed)

    def distribution(self, output: Tensor, values: Values) -> Any:
        return dist.Categorical(logits=output)

    def forward(self, output: Tensor, y: Tensor) -> Tensor:
        if self.width > 1:
            output, y = output.unflatten(-1, (self.width, -1)), y.unsqueeze(-1)
        chosen = y == torch.arange(output.shape[-1], device=y.device)
        values = (output * chosen).sum(-1) - output.logsumexp(-1)
        return values * (y != IGNORED)[..., 0] if (y == IGNORED).any() else values


class Own(Likelihood):
    """The user's `function(output) -> Distribution`, or `function(output, y) -> log likelihoods`.

    If it is a module, its parameters are sampled too, under the network's prior.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(0)
        self.function = function
        signature = inspect.signature(getattr(function, "forward", function)).parameters.values()
        self.takes_y = sum(p.default is p.empty for p in signature) > 1

    def check(self, outputs: int, y: Tensor) -> None:
        """Its result is checked instead, in `forward`."""

    def forward(self, output: Tensor, y: Tensor) -> Tensor:
        long = [[n for n in v.shape[1:] if n > 1] for v in (output, y)]
        if output.numel() == y.numel() and min(map(len, long)) > 1 and long[0] != long[1]:
            raise TargetError(
                f"The network's output has the shape {tuple(output.shape)}, and y has "
                f"{tuple(y.shape)}. Permute one of them to match the other."
            )
        output = output.reshape(y.shape) if output.numel() == y.numel() else output
        values: Tensor = (
            self.function(output, y) if self.takes_y else self.function(output).log_prob(y)
        )
        if values.numel() > y.numel():
            raise TargetError(
                f"The likelihood gives values of shape {tuple(values.shape)} for y of shape "
                f"{tuple(y.shape)}: two shapes were broadcast against each other. Make them equal."
            )
        return values


_CLASSES = Gaussian, Heteroscedastic, StudentT, Bernoulli, Categorical, Poisson
NAMED: dict[str, type[Likelihood]] = dict(zip(LIKELIHOODS, _CLASSES, strict=True))


def standard_name(name: str) -> str:
    return name.lower().replace("-", "_").replace("studentt", "student_t")


def make_likelihood(likelihood: str | Callable[..., Any], width: int) -> Likelihood:
    if callable(likelihood):
        return Own(likelihood)
    if standard_name(str(likelihood)) not in NAMED:
        raise ValueError(
            f"likelihood must be one of {list(NAMED)} or a function, not {likelihood!r}."
        )
    return NAMED[standard_name(likelihood)](width)
