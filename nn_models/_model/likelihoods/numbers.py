"""Distributions with a place and a scale, for which y is standardised."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch import distributions as dist
from torch.nn import functional

from _grhmc_shared.encoding.rows import Terms
from _grhmc_shared.prediction.distributions import rebuilt

from ..._data.scaling import Scaling, spread_of
from .base import LEAST_SCALE, Centred, Likelihood, LogOfGamma, Priors, Values

# y is taken to be known to this share of its standard deviation, about single precision. Without
# that, data that a network can fit exactly would have no posterior: the noise scale would fall for
# ever. It moves a noise scale of a thousandth by less than a part in a million.
_RESOLUTION = 1e-6
_EXTRA_DF = LogOfGamma(2, 0.1)  # the degrees of freedom over two (Juarez and Steel, 2010)
GAIN = Centred(0.5)  # so that a priori the noise varies about as much as by a factor of two
_WIDEST_CHANGE = 5.0  # of the log noise scale, so that it stays finite far from the data


def bounded_change(gain: Tensor, output: Tensor) -> Tensor:
    return _WIDEST_CHANGE * (gain / _WIDEST_CHANGE * output).tanh()


class Located(Likelihood):
    def scaled(self, y: Tensor, terms: Terms, scaling: Scaling) -> tuple[Tensor, Terms]:
        if "offset" in terms:
            terms = {**terms, "offset": terms["offset"] / scaling.scale}
        return scaling.apply(y), terms

    def in_units(self, output: Tensor, values: Values, scaling: Scaling) -> Any:
        each = self.distribution(output, values)

        def changed(name: str, value: Tensor) -> Tensor:
            parts = [1] * (value.ndim - output.ndim)  # a mixture has an axis of them
            center, scale = (v.reshape(-1, *parts) for v in (scaling.center, scaling.scale))
            if name == "loc":
                return value * scale + center
            return value * scale if name == "scale" else value

        return rebuilt(each, changed)

    def monitored(self, values: Values, scaling: Scaling) -> dict[str, Tensor]:
        found = {}
        if "log_sigma" in values:
            found["sigma"] = values["log_sigma"].exp() * scaling.scale
        if "log_extra_df" in values:
            found["df"] = 2 + values["log_extra_df"].exp()
        return found


class Gaussian(Located):
    """With a noise scale for each output, Exponential(1) on the standardised scale."""

    name = "gaussian"
    priors: ClassVar[Priors] = {"log_sigma": LogOfGamma()}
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
        return super().log_prior() - (self.unresolved * torch.exp(-2 * self.log_sigma)).sum() / 2


class LogNormal(Gaussian):
    """The logarithm of y is Gaussian."""

    name = "lognormal"
    outputs_are = "logarithms of medians"
    has_log_link = True
    support = "a lognormal y must be above zero. For amounts with zeros, use 'mixture'"

    def is_outside(self, y: Tensor) -> Tensor:
        return y <= 0

    def read(self, y: Tensor, names: Any = None) -> Tensor:
        return super().read(y, names).log()

    def in_units(self, output: Tensor, values: Values, scaling: Scaling) -> Any:
        logs = super().in_units(output, values, scaling)
        return dist.LogNormal(logs.loc, logs.scale, validate_args=False)


class _HeavyTailed(Located):
    """The degrees of freedom are over two, so the variance is finite."""

    def _parameters_of_t(self, output: Tensor, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        """The degrees of freedom less two, the place and the scale."""
        raise NotImplementedError

    def distribution(self, output: Tensor, values: Values) -> Any:
        extra, place, scale = self._parameters_of_t(output, values)
        return dist.StudentT(2 + extra, place, scale, validate_args=False)

    def moments(self, output: Tensor, values: Values, scaling: Scaling) -> tuple[Tensor, Tensor]:
        extra, place, scale = self._parameters_of_t(output, values)
        return scaling.undo(place), (scale * scaling.scale).square() * (1 + 2 / extra)


class StudentT(_HeavyTailed, Gaussian):
    name = "student_t"
    priors: ClassVar[Priors] = {**Gaussian.priors, "log_extra_df": _EXTRA_DF}

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.log_extra_df = nn.Parameter(torch.full((width,), 1.0))

    def _parameters_of_t(self, output: Tensor, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        extra, sigma = (values[name].exp().unsqueeze(-2) for name in ("log_extra_df", "log_sigma"))
        return extra, output, sigma


class _ConstantNoise(Located):
    """On the first outputs."""

    priors = Gaussian.priors

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.log_sigma = nn.Parameter(torch.full((width,), -1.0))

    def distribution(self, output: Tensor, values: Values) -> Any:
        scale = values["log_sigma"].exp().unsqueeze(-2) + LEAST_SCALE
        return dist.Normal(output[..., : self.width], scale, validate_args=False)


class Heteroscedastic(Located):
    """The first half of the outputs are means. The softplus of the rest are scales."""

    name = "heteroscedastic"
    outputs_for_each = 2
    outputs_are = "means and scales"

    def plain(self) -> Likelihood:
        plain = _ConstantNoise(self.width)
        plain.has_gaps = self.has_gaps
        return plain

    def after_plain(self, values: Values) -> Values:
        return {"log_base_scale": values["log_sigma"]} if self.priors else {}

    def distribution(self, output: Tensor, values: Values) -> Any:
        mean, spread = output.chunk(2, -1)
        return dist.Normal(mean, functional.softplus(spread) + LEAST_SCALE, validate_args=False)


class HeteroscedasticT(_HeavyTailed, Heteroscedastic):
    """The second half of the outputs, times a sampled gain, change the log of a base scale.

    The gain's prior peaks at zero, so the noise is constant unless the data show more. A chain
    begins there and with light tails: otherwise it calls hard rows noisy, and never fits them.
    """

    name = "heteroscedastic_t"
    priors: ClassVar[Priors] = {
        "log_base_scale": LogOfGamma(),
        "log_extra_df": _EXTRA_DF,
        "gain": GAIN,
    }
    slow_starters = ("gain", "log_extra_df")

    def __init__(self, width: int) -> None:
        super().__init__(width)
        usual = math.log(_EXTRA_DF.shape / _EXTRA_DF.rate)
        self.log_base_scale = nn.Parameter(torch.full((width,), -1.0))
        self.log_extra_df = nn.Parameter(torch.full((width,), usual))
        self.gain = nn.Parameter(torch.zeros(width))

    def _parameters_of_t(self, output: Tensor, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        mean, spread = output.chunk(2, -1)
        base, extra, gain = (values[name].unsqueeze(-2) for name in self.priors)
        return extra.exp(), mean, (base + bounded_change(gain, spread)).exp() + LEAST_SCALE
