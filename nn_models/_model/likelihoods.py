"""Likelihoods: from the network's output to a distribution of y.

Each works on outputs (..., rows, width) and on parameters with the same leading axes, so one
definition serves a single evaluation and all the draws at once.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as dist
from torch.nn import functional

from _grhmc_shared.prediction.mixture import IGNORED
from torch_grhmc import TargetError

from .._data.scaling import spread_of
from .._names import LIKELIHOODS

Values = Mapping[str, Tensor]

# y is taken to be known to this share of its standard deviation, about single precision. Without
# that, data that a network can fit exactly would have no posterior: the noise scale would fall for
# ever. It moves a noise scale of a thousandth by less than a part in a million.
_RESOLUTION = 1e-6
_LEAST_SCALE = 1e-3  # of the noise, where it follows the input
_DF_RATE = 0.1  # the degrees of freedom are 2 + Gamma(2, this), as Juarez and Steel (2010) advise
_GAIN_SCALE = 0.5  # so that a priori the noise varies about as much as by a factor of two
_WIDEST_CHANGE = 5.0  # of the log noise scale, so that it stays finite far from the data
_LAWS = 3  # of a mixture: enough for a lump, a body and a tail
_MIXTURE_DF = 8.0  # a wild value is then no disaster, and yet each law's mean is well defined
_MIXTURE_CONSTANT = (
    math.lgamma((_MIXTURE_DF + 1) / 2)
    - math.lgamma(_MIXTURE_DF / 2)
    - math.log(_MIXTURE_DF * math.pi) / 2
)
_ATOM_WIDTH = 0.03  # of y's sd. It adds a thousandth to the predictive variance
_LARGE_ATOM = 0.05  # of the rows


class Likelihood(nn.Module):
    continuous = False  # y is standardised, and `distribution` has a `loc` and a `scale`
    outputs_for_each = 1  # value of y
    outputs_are = "logits"
    slow_starters: tuple[str, ...] = ()  # parameters that stay as they are until the fit is fair
    has_gaps = False  # whether y may hold NaN
    holds_rows = False  # whether it has a value of its own for each training row

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width  # the columns of y; one, if their number varies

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

    def read(self, y: Tensor) -> Tensor:
        """y as `forward` takes it, (rows, columns). Refuses values that do not suit."""
        return y.double().reshape(len(y), -1)

    def adapt_to(self, y: Tensor, rows: float) -> None:
        """`y` is a sample of the `rows` that will be fitted, as `forward` takes them."""

    def distribution(self, output: Tensor, values: Values) -> Any:
        raise NotImplementedError

    def moments(self, output: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """The mean and the variance, by operations that can be exported."""
        each = self.distribution(output, values)
        return each.mean, each.variance

    def log_prior(self) -> Tensor | float:
        return 0.0

    def after_plain(self, log_sigma: Tensor) -> dict[str, Tensor]:
        """Values of its parameters, from each chain's noise scale under `plain`."""
        return {}

    def plain(self) -> "Likelihood":
        """One under which a chain cannot call the hard rows noisy, for it to begin with."""
        return self

    def forward(self, output: Tensor, y: Tensor) -> Tensor:
        each = self.distribution(output.reshape(len(y), -1), dict(self.named_parameters()))
        if self.has_gaps:
            return each.log_prob(y.nan_to_num()) * ~y.isnan()  # type: ignore[no-any-return]
        return each.log_prob(y)  # type: ignore[no-any-return]

    def total(self, output: Tensor, y: Tensor) -> Tensor:
        """The sum of `forward`, by the kernels that suit a pass which is not traced."""
        return self(output, y).sum()  # type: ignore[no-any-return]


class Gaussian(Likelihood):
    """With a noise scale for each output, Exponential(1) on the standardised scale."""

    continuous = True
    outputs_are = "means"
    unresolved: Tensor

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.log_sigma = nn.Parameter(torch.full((width,), -1.0))

    def adapt_to(self, y: Tensor, rows: float) -> None:
        spread = spread_of(y)
        squares = rows * (_RESOLUTION * torch.where(spread > 0, spread, 1.0)) ** 2
        self.register_buffer("unresolved", squares, persistent=False)

    def distribution(self, output: Tensor, values: Values) -> Any:
        return dist.Normal(output, values["log_sigma"].exp().unsqueeze(-2), validate_args=False)

    def log_prior(self) -> Tensor:
        barrier = self.unresolved * torch.exp(-2 * self.log_sigma) / 2
        return (self.log_sigma - self.log_sigma.exp() - barrier).sum()


def _log_prior_of_df(log_extra_df: Tensor) -> Tensor:
    return (2 * log_extra_df - _DF_RATE * log_extra_df.exp()).sum()


class _HeavyTailed(Likelihood):
    """The degrees of freedom are over two, so the variance is finite."""

    def _law(self, output: Tensor, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        """The degrees of freedom less two, the place and the scale."""
        raise NotImplementedError

    def distribution(self, output: Tensor, values: Values) -> Any:
        extra, place, scale = self._law(output, values)
        return dist.StudentT(2 + extra, place, scale, validate_args=False)

    def moments(self, output: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        extra, place, scale = self._law(output, values)
        return place, scale.square() * (1 + 2 / extra)


class StudentT(_HeavyTailed, Gaussian):
    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.log_extra_df = nn.Parameter(torch.full((width,), 1.0))

    def _law(self, output: Tensor, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        extra, sigma = (values[name].exp().unsqueeze(-2) for name in ("log_extra_df", "log_sigma"))
        return extra, output, sigma

    def log_prior(self) -> Tensor:
        return super().log_prior() + _log_prior_of_df(self.log_extra_df)


class _ConstantNoise(Gaussian):
    """On the first outputs."""

    def distribution(self, output: Tensor, values: Values) -> Any:
        scale = values["log_sigma"].exp().unsqueeze(-2) + _LEAST_SCALE
        return dist.Normal(output[..., : self.width], scale, validate_args=False)

    def log_prior(self) -> Tensor:
        return (self.log_sigma - self.log_sigma.exp()).sum()


class Heteroscedastic(Likelihood):
    """The first half of the outputs are means. The softplus of the rest are scales."""

    continuous = True
    outputs_for_each = 2
    outputs_are = "means and scales"

    def plain(self) -> Likelihood:
        plain = _ConstantNoise(self.width)
        plain.has_gaps = self.has_gaps
        return plain

    def distribution(self, output: Tensor, values: Values) -> Any:
        mean, spread = output.chunk(2, -1)
        return dist.Normal(mean, functional.softplus(spread) + _LEAST_SCALE, validate_args=False)


class HeteroscedasticT(_HeavyTailed, Heteroscedastic):
    """The second half of the outputs, times a sampled gain, change the log of a base scale.

    The gain's prior peaks at zero, so the noise is constant unless the data show more. A chain
    begins there and with light tails: otherwise it calls hard rows noisy, and never fits them.
    """

    slow_starters = ("gain", "log_extra_df")

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.log_base_scale = nn.Parameter(torch.full((width,), -1.0))
        self.log_extra_df = nn.Parameter(torch.full((width,), math.log(2 / _DF_RATE)))
        self.gain = nn.Parameter(torch.zeros(width))

    def _law(self, output: Tensor, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        mean, spread = output.chunk(2, -1)
        base, extra, gain = (
            values[name].unsqueeze(-2) for name in ("log_base_scale", "log_extra_df", "gain")
        )
        change = _WIDEST_CHANGE * (gain / _WIDEST_CHANGE * spread).tanh()
        scale = (base + change).exp() + _LEAST_SCALE
        return extra.exp(), mean, scale

    def after_plain(self, log_sigma: Tensor) -> dict[str, Tensor]:
        return {"log_base_scale": log_sigma}

    def log_prior(self) -> Tensor:
        base, gain = self.log_base_scale, self.gain / _GAIN_SCALE
        return (base - base.exp() - gain.square() / 2).sum() + _log_prior_of_df(self.log_extra_df)


class Mixture(Heteroscedastic):
    """Three Student-t laws, whose places, weights and scales all follow the input.

    The outputs are a common place, and then for each law a shift, a logit and a change of its log
    scale. Each of those three kinds has a gain, as in `HeteroscedasticT`. The laws also have
    shifts, logits and scales of their own, which give skewed noise of one shape in every row.
    """

    outputs_for_each = 1 + 3 * _LAWS
    outputs_are = "a place, and the shifts, logits and scales of a mixture"
    slow_starters = ("gains", "shifts", "logits")
    least_scale: Tensor

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.log_base_scale = nn.Parameter(torch.zeros(width))
        self.log_ratios = nn.Parameter(torch.zeros(width, _LAWS))
        self.shifts = nn.Parameter(torch.linspace(-0.5, 0.5, _LAWS).repeat(width, 1))
        self.logits = nn.Parameter(torch.zeros(width, _LAWS))
        self.gains = nn.Parameter(torch.zeros(width, 3))
        self.register_buffer("least_scale", torch.full((width,), _LEAST_SCALE))

    def adapt_to(self, y: Tensor, rows: float) -> None:
        self.least_scale = torch.stack([least_noise(column) for column in y.T])

    def after_plain(self, log_sigma: Tensor) -> dict[str, Tensor]:
        return {"log_base_scale": log_sigma}

    def _laws(self, output: Tensor, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        """Logits, places and scales, each (..., rows, width, laws)."""
        output = output.unflatten(-1, (self.outputs_for_each, self.width)).transpose(-1, -2)
        place, shift, logit, spread = output.split([1, _LAWS, _LAWS, _LAWS], -1)
        own = {
            name: value.unsqueeze(-3) for name, value in values.items() if name != "log_base_scale"
        }
        base, gains = values["log_base_scale"][..., None, :, None], own["gains"].split(1, -1)
        change = _WIDEST_CHANGE * (gains[2] / _WIDEST_CHANGE * spread).tanh()
        scales = (base + own["log_ratios"] + change).exp() + self.least_scale[:, None].to(base)
        places = place + base.exp() * own["shifts"] + gains[0] * shift
        return own["logits"] + gains[1] * logit, places, scales

    def distribution(self, output: Tensor, values: Values) -> Any:
        logits, places, scales = self._laws(output, values)
        laws = dist.StudentT(places.new_tensor(_MIXTURE_DF), places, scales, validate_args=False)
        chances = dist.Categorical(logits=logits, validate_args=False)
        return dist.MixtureSameFamily(chances, laws, validate_args=False)

    def moments(self, output: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        logits, places, scales = self._laws(output, values)
        chances = logits.softmax(-1)
        mean = (chances * places).sum(-1)
        each = scales.square() * (_MIXTURE_DF / (_MIXTURE_DF - 2)) + (places - mean[..., None]) ** 2
        return mean, (chances * each).sum(-1)

    def forward(self, output: Tensor, y: Tensor) -> Tensor:
        """Written out, since the degrees of freedom are fixed and their constant is known."""
        logits, places, scales = self._laws(
            output.reshape(len(y), -1), dict(self.named_parameters())
        )
        known = y.nan_to_num() if self.has_gaps else y
        bases = 1 + ((known[..., None] - places) / scales).square() / _MIXTURE_DF
        terms = logits - scales.log() - (_MIXTURE_DF + 1) / 2 * bases.log()
        values = terms.logsumexp(-1) - logits.logsumexp(-1) + _MIXTURE_CONSTANT
        return values * ~y.isnan() if self.has_gaps else values

    def log_prior(self) -> Tensor:
        base, own = (
            self.log_base_scale,
            (self.log_ratios, self.shifts, self.logits, self.gains / _GAIN_SCALE),
        )
        return (base - base.exp()).sum() - sum(values.square().sum() for values in own) / 2


def least_noise(y: Tensor) -> Tensor:
    """The scale under which a law would collapse on values that repeat.

    A value that is shared by rounding is known to within its distance from the next. One that
    many rows share exactly, such as zero, gets a width in proportion to their share.
    """
    distinct, counts = y[~y.isnan()].unique(return_counts=True)
    if len(distinct) < 2:
        return y.new_tensor(_LEAST_SCALE)
    rounded = 1 - len(distinct) / counts.sum()
    rounding = rounded * distinct.diff().median() / 12**0.5
    atom = (
        _ATOM_WIDTH * spread_of(y) * ((counts.max() - 1) / counts.sum() / _LARGE_ATOM).clamp(max=1)
    )
    return torch.maximum(rounding, atom).clamp(min=_LEAST_SCALE)


def _checked_whole(y: Tensor, highest: float, allowed: str) -> Tensor:
    wrong = (y < 0) | (y > highest) | (y > y.floor())
    if wrong.any():
        row, column = wrong.nonzero()[0].tolist()
        raise TargetError(f"y is {float(y[row, column]):g} in row {row}, but {allowed}.")
    return y


class Bernoulli(Likelihood):
    def read(self, y: Tensor) -> Tensor:
        y = super().read(y)
        allowed = "Bernoulli labels must be 0 or 1. For more classes use 'categorical'"
        return _checked_whole(y.where(y != IGNORED, math.nan), 1, allowed)

    def distribution(self, output: Tensor, values: Values) -> Any:
        return dist.Bernoulli(logits=output, validate_args=False)


class Poisson(Likelihood):
    outputs_are = "logarithms of rates"

    def read(self, y: Tensor) -> Tensor:
        allowed = "Poisson counts must be whole numbers from 0 up"
        return _checked_whole(super().read(y), math.inf, allowed)

    def distribution(self, output: Tensor, values: Values) -> Any:
        return dist.Poisson(output.exp(), validate_args=False)


class Categorical(Likelihood):
    """The outputs are one logit for each class, for each label of a row."""

    classes: float = math.inf  # until the outputs have been seen

    def check_outputs(self, outputs: int, columns: int) -> None:
        self.classes = outputs // columns
        if self.classes < 2:
            raise TargetError(
                "A categorical likelihood needs one label for each row (not one-hot) and one "
                f"output for each class; y has {columns} columns, the network {outputs} outputs."
            )

    def read(self, y: Tensor) -> Tensor:
        y, last = super().read(y), self.classes - 1
        allowed = f"the network has {self.classes} outputs, so labels must run from 0 to {last}"
        return _checked_whole(y.where(y != IGNORED, math.nan), last, allowed)

    def distribution(self, output: Tensor, values: Values) -> Any:
        return dist.Categorical(logits=output, validate_args=False)

    def forward(self, output: Tensor, y: Tensor) -> Tensor:
        """A product with a mask compiles to a faster loop than an index does."""
        output, y = output.reshape(y.numel(), -1), y.reshape(-1, 1)
        chosen = y == torch.arange(output.shape[-1], device=y.device)
        values = (output * chosen).sum(-1) - output.logsumexp(-1)
        return values * ~y.isnan()[:, 0] if self.has_gaps else values

    def total(self, output: Tensor, y: Tensor) -> Tensor:
        labels = y.nan_to_num(IGNORED).long().flatten()
        return -functional.cross_entropy(output.reshape(len(labels), -1), labels, reduction="sum")


_CLASSES = (
    Gaussian,
    Heteroscedastic,
    HeteroscedasticT,
    StudentT,
    Bernoulli,
    Categorical,
    Poisson,
    Mixture,
)
NAMED: dict[str, type[Likelihood]] = dict(zip(LIKELIHOODS, _CLASSES, strict=True))


def standard_name(name: str) -> str:
    return name.lower().replace("-", "_").replace("studentt", "student_t")
