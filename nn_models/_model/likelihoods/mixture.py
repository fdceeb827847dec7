"""A distribution for skewed, lumpy and mostly zero targets."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch import distributions as dist

from ..._data.scaling import Scaling, spread_of
from .base import LEAST_SCALE, Centred, Likelihood, LogOfGamma, Priors, Values, shifted
from .log_link import LogLink
from .numbers import GAIN, Heteroscedastic, bounded_change

_COMPONENTS = 3  # of a mixture: enough for a lump, a body and a tail
_MIXTURE_DF = 8.0  # a wild value is then no disaster, and yet each component's mean is well defined
_MIXTURE_CONSTANT = (
    math.lgamma((_MIXTURE_DF + 1) / 2)
    - math.lgamma(_MIXTURE_DF / 2)
    - math.log(_MIXTURE_DF * math.pi) / 2
)
_ATOM_WIDTH = 0.03  # of y's sd. It adds a thousandth to the predictive variance
_LARGE_ATOM = 0.05  # of the rows


class Mixture(Heteroscedastic):
    """Three Student-t components, whose places, weights and scales all follow the input.

    The outputs are a common place, and then for each component a shift, a logit and a change of its
    log scale. Each of those three kinds has a gain, as in `HeteroscedasticT`. The components also
    have shifts, logits and scales of their own, which give skewed noise of one shape in every row.
    """

    name = "mixture"
    priors: ClassVar[Priors] = {
        "log_base_scale": LogOfGamma(),
        **dict.fromkeys(("log_ratios", "shifts", "logits"), Centred()),
        "gains": GAIN,
    }
    outputs_for_each = 1 + 3 * _COMPONENTS
    outputs_are = "a place, and the shifts, logits and scales of a mixture"
    slow_starters = ("gains", "shifts", "logits")
    least_scale: Tensor

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.log_base_scale = nn.Parameter(torch.zeros(width))
        self.log_ratios = nn.Parameter(torch.zeros(width, _COMPONENTS))
        self.shifts = nn.Parameter(torch.linspace(-0.5, 0.5, _COMPONENTS).repeat(width, 1))
        self.logits = nn.Parameter(torch.zeros(width, _COMPONENTS))
        self.gains = nn.Parameter(torch.zeros(width, 3))
        self.register_buffer("least_scale", torch.full((width,), LEAST_SCALE))

    def adapt_to(self, y: Tensor, rows: float) -> None:
        self.least_scale = torch.stack([least_noise(column) for column in y.T])

    def plain(self) -> Likelihood:
        """One normal density would bend the network to the rows that a second one is for."""
        return self

    def after_plain(self, values: Values) -> Values:
        return values

    def _components(self, output: Tensor, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        """Logits, places and scales, each (..., rows, width, components)."""
        output = output.unflatten(-1, (self.outputs_for_each, self.width)).transpose(-1, -2)
        place, shift, logit, spread = output.split([1, _COMPONENTS, _COMPONENTS, _COMPONENTS], -1)
        own = {
            name: value.unsqueeze(-3) for name, value in values.items() if name != "log_base_scale"
        }
        base, gains = values["log_base_scale"][..., None, :, None], own["gains"].split(1, -1)
        change = bounded_change(gains[2], spread)
        scales = (base + own["log_ratios"] + change).exp()
        shifts = base.exp() * own["shifts"] + gains[0] * shift
        places, scales = self._placed(place, shifts, scales)
        return own["logits"] + gains[1] * logit, places, scales + self.least_scale[:, None].to(base)

    def _placed(self, place: Tensor, shifts: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
        return place + shifts, scales

    def distribution(self, output: Tensor, values: Values) -> Any:
        logits, places, scales = self._components(output, values)
        components = dist.StudentT(
            places.new_tensor(_MIXTURE_DF), places, scales, validate_args=False
        )
        chances = dist.Categorical(logits=logits, validate_args=False)
        return dist.MixtureSameFamily(chances, components, validate_args=False)

    def moments(self, output: Tensor, values: Values, scaling: Scaling) -> tuple[Tensor, Tensor]:
        logits, places, scales = self._components(output, values)
        chances = logits.softmax(-1)
        mean = (chances * places).sum(-1)
        each = scales.square() * (_MIXTURE_DF / (_MIXTURE_DF - 2)) + (places - mean[..., None]) ** 2
        return scaling.undo(mean), (chances * each).sum(-1) * scaling.scale.square()

    def log_density(self, output: Tensor, y: Tensor) -> Tensor:
        """Written out, since the degrees of freedom are fixed and their constant is known."""
        logits, places, scales = self._components(
            output.reshape(len(y), -1), dict(self.named_parameters())
        )
        bases = 1 + ((y[..., None] - places) / scales).square() / _MIXTURE_DF
        terms = logits - scales.log() - (_MIXTURE_DF + 1) / 2 * bases.log()
        return terms.logsumexp(-1) - logits.logsumexp(-1) + _MIXTURE_CONSTANT


class ScaledMixture(LogLink, Mixture):
    """A mixture near one, times the exponential of the first output. So an offset is the logarithm
    of an exposure, and y may be zero."""

    name = "scaled_mixture"
    outputs_are = "the logarithm of a size, and the shifts, logits and scales of a mixture"

    def adapt_to(self, y: Tensor, rows: float) -> None:
        """The least scale is in y's own units. If it shrank with the size, the size would collapse
        on the zeros."""
        spread = spread_of(y).clamp(min=torch.finfo(torch.float32).tiny)
        super().adapt_to(y / spread, rows)
        self.least_scale = self.least_scale * spread

    def usual_level(self, y: Tensor, exposure: Tensor) -> Tensor:
        return super().usual_level(y.abs(), exposure)

    def _placed(self, place: Tensor, shifts: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
        size = place.exp()
        return size * (1 + shifts), size * scales

    def _with_level(self, output: Tensor, scaling: Scaling) -> Tensor:
        return shifted(output, scaling.center.expand(self.width))

    def in_units(self, output: Tensor, values: Values, scaling: Scaling) -> Any:
        return self.distribution(self._with_level(output, scaling), values)

    def moments(self, output: Tensor, values: Values, scaling: Scaling) -> tuple[Tensor, Tensor]:
        return super().moments(self._with_level(output, scaling), values, Scaling.none())


def least_noise(y: Tensor) -> Tensor:
    """The scale under which a density would collapse on values that repeat.

    A value that is shared by rounding is known to within its distance from the next. One that
    many rows share exactly, such as zero, gets a width in proportion to their share.
    """
    distinct, counts = y[~y.isnan()].unique(return_counts=True)
    if len(distinct) < 2:
        return y.new_tensor(LEAST_SCALE)
    rounded = 1 - len(distinct) / counts.sum()
    rounding = rounded * distinct.diff().median() / 12**0.5
    atom = (
        _ATOM_WIDTH * spread_of(y) * ((counts.max() - 1) / counts.sum() / _LARGE_ATOM).clamp(max=1)
    )
    return torch.maximum(rounding, atom).clamp(min=LEAST_SCALE)
