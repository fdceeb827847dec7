"""How each kind of integrator is tuned. The warm-up knows them only through `Rule`."""

import abc
import dataclasses
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .._options import Options

Totals = Mapping[str, Tensor]

_TIGHTEN = 0.1  # the most that one window shrinks the tolerance by
_LOOSEN = 2.0  # and grows it by, since too loose is biased where too tight is only slow
_TIGHTEST = 1e-9  # below this, a smaller tolerance buys only rounding


class Rule(abc.ABC):
    """`size` counts the parameters. `budget` is the option `energy_budget`."""

    drift_power: float  # the energy's drift is proportional to this power of the tolerance
    first_share: float  # of the loosest tolerance, for the first window
    most_draws_per_refresh: int  # however wide the density
    suits_networks: bool  # whose scales are shared by layer, and whose fit goes on improving

    @abc.abstractmethod
    def loosest(self, size: int, budget: float) -> float:
        """Of tolerances."""

    @abc.abstractmethod
    def allowed_drift(self, size: int, budget: float) -> float:
        """Of the energy between two refreshes."""

    @abc.abstractmethod
    def refresh_rate(self, totals: Totals, rate: float, from_width: float) -> float:
        """Once the metric is fixed, after a window at `rate`."""

    @abc.abstractmethod
    def step_cap(self, usual: Tensor, max_steps: int) -> Tensor:
        """The steps after which a draw is cut short, if it usually takes that many."""

    def first_tolerance(self, size: int, budget: float) -> float:
        return self.first_share * self.loosest(size, budget)

    def next_tolerance(
        self, tolerance: float, drift: float, error: float, position: Tensor, budget: float
    ) -> float:
        """After a window in which the energy drifted by `drift`, with that standard error."""
        size = position.shape[1]
        aim = self.allowed_drift(size, budget)
        # Move only as far as the evidence reaches: with absorbed kinks the drift is mostly noise.
        believed = min(max(aim, abs(drift) - error), abs(drift) + error)
        factor = (aim / max(believed, 1e-300)) ** (1 / self.drift_power)
        factor = min(max(factor, _TIGHTEN), _LOOSEN)
        tightest = max(_TIGHTEST, 4 * torch.finfo(position.dtype).eps)
        return min(max(tolerance * factor, tightest), self.loosest(size, budget))


@dataclasses.dataclass
class RungeKutta(Rule):
    """The tolerance bounds each step's error. Steps lose energy, which only a refresh restores."""

    loosest_tolerance: float
    drift_power: float
    first_share = 1 / 3  # a warm-up of few windows can reach either end from here
    most_draws_per_refresh = 4
    suits_networks = False

    _DRIFT_PER_DIMENSION = 1e-3  # a drift D shrinks the variances of d coordinates by about 2 D / d
    _CAP_MULTIPLE = 100  # of a draw's usual steps: a chain that needs more has all but stopped
    _LEAST_CAP = 10_000  # so that a cheap draw may still pass a narrow place
    _MOST_CAP = 1e9  # which an integer register holds

    def loosest(self, size: int, budget: float) -> float:
        return self.loosest_tolerance

    def allowed_drift(self, size: int, budget: float) -> float:
        """Half the budget, and less in few dimensions, where a drift does more harm."""
        return min(budget / 2, self._DRIFT_PER_DIMENSION * size * (budget / Options.energy_budget))

    def refresh_rate(self, totals: Totals, rate: float, from_width: float) -> float:
        """Twice the censored maximum-likelihood rate of U-turns (the paper's appendix).

        The estimate falls steeply with the rate in force, so the two are averaged. Where
        reflections censor nearly every wait it means little, so it is kept near the width's.
        """
        turning = float(totals["uturns"].sum() / totals["outbound_time"].sum().clamp(min=1e-300))
        return min(max(math.sqrt(2 * turning * rate), from_width / 2), from_width * 2)

    def step_cap(self, usual: Tensor, max_steps: int) -> Tensor:
        return (self._CAP_MULTIPLE * usual).clamp(self._LEAST_CAP, self._MOST_CAP)


class Leapfrog(Rule):
    """The tolerance is the root mean square of a leg's energy error. Kinks give off heat, which the
    thermostat takes out."""

    drift_power = 4 / 3
    first_share = 1.0
    most_draws_per_refresh = 16
    suits_networks = True

    # Of a leg's energy error, for each dimension. Networks are at their limit of stability here.
    _VARIANCE = 4e-3
    # In fewer, that is less in proportion: a network's error comes from a few stiff directions that
    # matter little, but a small model's comes from all of them.
    _MANY_DIMENSIONS = 300
    _WARMING = 0.004  # heat D between refreshes would warm d coordinates by D / d
    # In more, the allowance grows, as heat then spreads evenly and the thermostat takes it out so.
    _FEW_DIMENSIONS = 20
    _CAP_MULTIPLE = 20  # draws are often at `max_steps` already, and grow only as a chain descends

    def loosest(self, size: int, budget: float) -> float:
        variance = self._VARIANCE * size * min(1, size / self._MANY_DIMENSIONS)
        return math.sqrt(variance * (budget / Options.energy_budget))

    def allowed_drift(self, size: int, budget: float) -> float:
        warming = self._WARMING * max(1, size / self._FEW_DIMENSIONS)
        return warming * size * (budget / Options.energy_budget)

    def refresh_rate(self, totals: Totals, rate: float, from_width: float) -> float:
        return from_width

    def step_cap(self, usual: Tensor, max_steps: int) -> Tensor:
        return self._CAP_MULTIPLE * usual.clamp(min=max_steps)


RULES: dict[str, Rule] = {
    "rk32": RungeKutta(loosest_tolerance=1e-2, drift_power=1.0),
    "rkn43": RungeKutta(loosest_tolerance=8e-2, drift_power=1.25),
    "leapfrog": Leapfrog(),
}


def drift_per_refresh(totals: Totals, refresh_rate: Tensor) -> tuple[Tensor, float]:
    """Each chain's mean energy change between refreshes, and the standard error of their mean."""
    refreshes = (totals["time"] * refresh_rate).clamp(min=1e-300)
    variance = (totals["drift_squares"] / refreshes.square()).sum()
    return (totals["drift"] / refreshes).flatten(), float(variance.sqrt()) / len(refreshes)
