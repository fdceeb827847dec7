"""Distributions for counts and amounts, whose output is the logarithm of the mean."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch import distributions as dist

from _grhmc_shared.encoding.rows import Terms

from ..._data.scaling import Scaling
from .base import LEAST_SCALE, Likelihood, LogOfGamma, Priors, Values, is_no_count

_SHIFT = 3  # from where three terms of Stirling's series are right to 3e-7


def _stirlings_error(z: Tensor) -> Tensor:
    """lgamma(z) less Stirling's formula. A density that is written with it has no large terms that
    cancel in float32, and no function that the compiled step cannot take for many rows at once."""
    inverse, far = 1 / z, 1 / (z + _SHIFT)
    series = far * (1 / 12 - far.square() * (1 / 360 - far.square() / 1260))
    steps = (z + _SHIFT - 0.5) * (_SHIFT * inverse).log1p() - _SHIFT
    return series + steps - (inverse * (3 + 2 * inverse)).log1p()


class LogLink(Likelihood):
    """y stays as it is. Its units are a constant that is added to the output, as an offset is."""

    outputs_are = "logarithms of means"
    has_log_link = True

    def usual_level(self, y: Tensor, exposure: Tensor) -> Tensor:
        """That constant, for each column."""
        seen = (exposure * ~y.isnan()).sum(0)
        return (y.nansum(0) / seen).log().nan_to_num(0.0, 0.0, 0.0)

    def scaled(self, y: Tensor, terms: Terms, scaling: Scaling) -> tuple[Tensor, Terms]:
        if scaling.is_none:
            return y, terms
        return y, {**terms, "offset": scaling.center + terms.get("offset", torch.zeros_like(y))}

    def in_units(self, output: Tensor, values: Values, scaling: Scaling) -> Any:
        return self.distribution(output + scaling.center, values)


class Poisson(LogLink):
    name = "poisson"
    outputs_are = "logarithms of rates"
    support = "Poisson counts must be whole numbers from 0 up"
    is_outside = staticmethod(is_no_count)

    def usual_level(self, y: Tensor, exposure: Tensor) -> Tensor:
        """The output is the logarithm of the count at the mean exposure."""
        return -exposure.mean(0).log()

    def distribution(self, output: Tensor, values: Values) -> Any:
        return dist.Poisson(output.exp(), validate_args=False)


class _Dispersed(LogLink):
    """A gamma distribution's sd over its mean is the `spread`, which is Exponential(1)."""

    priors: ClassVar[Priors] = {"log_spread": LogOfGamma()}

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.log_spread = nn.Parameter(torch.full((width,), -0.5))

    @staticmethod
    def _log_shape(log_spread: Tensor) -> Tensor:
        return -((2 * log_spread).exp() + LEAST_SCALE**2).log().unsqueeze(-2)

    def monitored(self, values: Values, scaling: Scaling) -> dict[str, Tensor]:
        return {"shape": self._log_shape(values["log_spread"]).squeeze(-2).exp()}


class Gamma(_Dispersed):
    name = "gamma"
    support = "a gamma y must be above zero. For amounts with zeros, use 'mixture'"

    def is_outside(self, y: Tensor) -> Tensor:
        return y <= 0

    def distribution(self, output: Tensor, values: Values) -> Any:
        log_shape = self._log_shape(values["log_spread"])
        return dist.Gamma(log_shape.exp(), (log_shape - output).exp(), validate_args=False)

    def moments(self, output: Tensor, values: Values, scaling: Scaling) -> tuple[Tensor, Tensor]:
        mean = (output + scaling.center).exp()
        return mean, mean.square() / self._log_shape(values["log_spread"]).exp()

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        log_shape, error = self._log_shape(self.log_spread), y.log() - output.reshape(y.shape)
        constant = (log_shape - math.log(2 * math.pi)) / 2 - _stirlings_error(log_shape.exp())
        return log_shape.exp() * (error - error.expm1()) + constant - y.log()


class NegativeBinomial(_Dispersed):
    """Poisson, with a gamma factor on each row's rate. The variance is mean + mean^2 / shape."""

    name = "negative_binomial"
    support = "negative binomial counts must be whole numbers from 0 up"
    is_outside = staticmethod(is_no_count)

    def distribution(self, output: Tensor, values: Values) -> Any:
        log_shape = self._log_shape(values["log_spread"])
        return dist.NegativeBinomial(log_shape.exp(), None, output - log_shape, False)

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        log_shape, output = self._log_shape(self.log_spread), output.reshape(y.shape)
        shape = log_shape.exp()
        total = y + shape
        ways = (total - 0.5) * (y * (-log_shape).exp()).log1p() - y - (y + 1).lgamma()
        ways = ways + _stirlings_error(total) - _stirlings_error(shape)
        return ways + y * output - total * nn.functional.softplus(output - log_shape)
