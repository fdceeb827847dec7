"""What every likelihood has.

Each works on outputs (..., rows, width) and on parameters with the same leading axes, so one
definition serves a single evaluation and all the draws at once.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch import distributions as dist

from _grhmc_shared.encoding.rows import NO_TERMS, Terms
from _grhmc_shared.prediction.tails import with_censoring
from torch_grhmc import TargetError

from ..._data.scaling import Scaling

Values = Mapping[str, Tensor]
LEAST_SCALE = 1e-3  # of the noise, wherever the network could drive it to zero


class LogOfGamma(NamedTuple):
    """The prior of a logarithm, whose exponential is Gamma(shape, rate)."""

    shape: float = 1.0
    rate: float = 1.0

    def log_density(self, value: Tensor) -> Tensor:
        return (self.shape * value - self.rate * value.exp()).sum()

    def sample(self, size: torch.Size) -> Tensor:
        return dist.Gamma(self.shape, self.rate).sample(size).log()


class Centred(NamedTuple):
    """A normal prior."""

    scale: float = 1.0

    def log_density(self, value: Tensor) -> Tensor:
        return -(value / self.scale).square().sum() / 2

    def sample(self, size: torch.Size) -> Tensor:
        return self.scale * torch.randn(size)


Priors = Mapping[str, LogOfGamma | Centred]


class Likelihood(nn.Module):
    """A subclass with a `name` of its own is one of those that `fit` takes."""

    named: ClassVar[dict[str, type["Likelihood"]]] = {}
    name: ClassVar[str | None] = None
    priors: ClassVar[Priors] = {}  # of its parameters
    outputs_for_each = 1  # value of y
    outputs_are = "logits"
    has_log_link = False  # so that a network's positive output is the mean itself
    support = ""  # what y must be, in words
    slow_starters: tuple[str, ...] = ()  # parameters that stay as they are until the fit is fair
    has_gaps = False  # whether y may hold NaN
    holds_rows = False  # whether it has a value of its own for each training row

    def __init_subclass__(cls) -> None:
        if name := vars(cls).get("name"):
            cls.named[name] = cls

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width  # the columns of y; one, if their number varies

    # What it takes.

    def check_outputs(self, outputs: int, columns: int) -> None:
        """Refuse that many outputs for a row of y with that many values."""
        if outputs == self.outputs_for_each * columns:
            return
        if self.outputs_for_each > 1:
            raise TargetError(
                f"This likelihood needs {self.outputs_for_each * columns} outputs for each row "
                f"({self.outputs_are}), but the network gives {outputs}."
            )
        raise TargetError(
            f"The network gives {outputs} outputs for each row, but y has {columns}. Make "
            f"its last layer {columns} wide, or choose another likelihood, such as "
            "'categorical' for classes."
        )

    def is_outside(self, y: Tensor) -> Tensor:
        """Of the support. NaN is not."""
        return torch.zeros_like(y, dtype=torch.bool)

    def read(self, y: Tensor, names: Any = None) -> Tensor:
        """y as the likelihood takes it, (rows, columns). An error names a row by `names`."""
        y = y.double().reshape(len(y), -1)
        if (wrong := self.is_outside(y)).any():
            row, column = wrong.nonzero()[0].tolist()
            name = row if names is None else names[row]
            raise TargetError(f"y is {float(y[row, column]):g} in row {name}, but {self.support}.")
        return y

    def without_vacuous(self, y: Tensor, terms: Terms) -> Tensor:
        """A lower bound of zero says nothing of a y that must be positive, so it becomes a gap."""
        if "censored" not in terms or not self.is_outside(y.new_zeros(1, dtype=torch.float64)):
            return y
        is_vacuous = (terms["censored"].reshape(y.shape) > 0) & (y <= 0)
        return y.double().masked_fill(is_vacuous, torch.nan) if is_vacuous.any() else y

    # Its units. `scaling` leads from the network's outputs to the scale of the link.

    def scaled(self, y: Tensor, terms: Terms, scaling: Scaling) -> tuple[Tensor, Terms]:
        """What has been `read`, as `forward` takes it."""
        return y, terms

    def adapt_to(self, y: Tensor, rows: float) -> None:
        """`y` is a sample of the `rows` that will be fitted, as `forward` takes them."""

    def in_units(self, output: Tensor, values: Values, scaling: Scaling) -> Any:
        """The distribution of y in the data's units."""
        return self.distribution(output, values)

    def moments(self, output: Tensor, values: Values, scaling: Scaling) -> tuple[Tensor, Tensor]:
        """That distribution's mean and variance, by operations that can be exported."""
        each = self.in_units(output, values, scaling)
        return each.mean, each.variance

    def monitored(self, values: Values, scaling: Scaling) -> dict[str, Tensor]:
        """Its parameters as people know them."""
        return {}

    # Its start.

    def plain(self) -> "Likelihood":
        """One under which a chain cannot call the hard rows noisy, for it to begin with."""
        return self

    def after_plain(self, values: Values) -> Values:
        """Of its parameters, from each chain's under `plain`."""
        return values

    # Its density.

    def distribution(self, output: Tensor, values: Values) -> Any:
        raise NotImplementedError

    def log_prior(self) -> Tensor | float:
        return sum(prior.log_density(getattr(self, name)) for name, prior in self.priors.items())

    def distribution_at(self, output: Tensor, y: Tensor) -> Any:
        """At its own parameters."""
        return self.distribution(output.reshape(len(y), -1), dict(self.named_parameters()))

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        return self.distribution_at(output, y).log_prob(y)  # type: ignore[no-any-return]

    def forward(self, output: Tensor, y: Tensor, terms: Terms = NO_TERMS) -> Tensor:
        """The log likelihoods, with the rows along the first axis."""
        known = y.nan_to_num(1.0) if self.has_gaps else y  # which lies in every support
        if "offset" in terms:
            output = shifted(output.reshape(len(y), -1), terms["offset"]).view(output.shape)
        if "censored" in terms:
            each, codes = self.distribution_at(output, y), terms["censored"].reshape(y.shape)
            values = with_censoring(lambda: self.log_density(output, known), each, known, codes)
        else:
            values = self.log_density(output, known)
        if self.has_gaps:
            values = values * ~y.isnan()
        if "weights" in terms:
            values = values.reshape(len(y), -1) * terms["weights"][:, None]
        return values

    def total(self, output: Tensor, y: Tensor, terms: Terms) -> Tensor:
        """The sum of `forward`, by the kernels that suit a pass which is not traced."""
        return self(output, y, terms).sum()  # type: ignore[no-any-return]


def shifted(output: Tensor, offset: Tensor) -> Tensor:
    """`offset` (rows, columns) is added to the first of each row's outputs, which are the means."""
    rest = output.shape[-1] - offset.shape[-1]
    return output + nn.functional.pad(offset.to(output), (0, rest))


def is_no_count(y: Tensor) -> Tensor:
    return (y < 0) | (y > y.floor())
