"""What happens where the density may jump: refraction, or one of three reflections."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._regions.frozen import Frozen
from . import metric, random
from .state import Fault, Machine, dot

REFLECTIONS = ("deterministic", "randomized", "sparse")

# If the density goes as distance ** -a at a wall, the mean rate of collisions is infinite. Cut off
# by rounding, it is bearable up to about this power.
_STEEPEST_WALL = 0.15


def clearance(s: Machine) -> Tensor:
    """A time that carries a path clear of rounding, and is too short to matter otherwise."""
    return (32 * s.resolution).clamp(min=1e-10)


class Near(NamedTuple):
    """A point just short of a surface."""

    position: Tensor
    parameters: Tensor
    log_density: Tensor


class Boundary:
    def __init__(self, model: Frozen, reflection: str) -> None:
        self._model = model
        self._reflection = reflection

    def look_back(self, s: Machine, position: Tensor) -> Near:
        parameters = metric.to_parameters(s, position)
        return Near(position, parameters, s.call(self._model.density, parameters, s.bits)[0])

    def meet(self, s: Machine, near: Near, ahead: Tensor) -> None:
        """Treat `s.surface`, which the path crosses between `near` and the time `ahead`.

        The far region is read off the target at the later time, where it is clear of rounding.
        Surfaces that coincide, or that move when this one is crossed, thus change together and
        give one energy difference.
        """
        model, p = self._model, s.momentum
        far = s.position + ahead * p
        far_density, far_bits = s.call(model.locate, metric.to_parameters(s, far))
        chosen = torch.arange(model.soft, model.surfaces, device=p.device) == s.surface
        (inward,) = s.call(model.normal, near.parameters, s.bits, chosen.to(p.dtype))
        inward = metric.to_force(s, inward)
        # A surface with no slope here, such as x ** 3 at zero, is met head on.
        largest = inward.abs().amax(1, keepdim=True)
        inward = torch.where((largest > 0) & (largest < torch.inf), inward / largest, -p)
        inward = inward / dot(inward, inward).sqrt()

        speed = dot(p, inward)
        remaining = speed * speed + 2 * (far_density - near.log_density)
        passes = remaining > 0  # false where the far density is -inf or NaN
        s.gradients = s.gradients + 1  # the normal
        s.stale = 1
        s.when(passes, _refract, far, far_bits, inward, speed, remaining)
        s.when(~passes, self._reflect, near.position, inward, speed)

    def meet_stalled(self, s: Machine) -> None:
        """Finish an approach to a surface that no step can cross, as the density is NaN beyond."""
        first = self._model.soft
        margins, rates = s.margins[:, first:], s.rates[:, first:]
        waits = torch.where(rates < 0, margins.clamp(min=0.0) / -rates, torch.inf)
        waits = torch.where(waits < torch.inf, waits, torch.inf)
        wait = waits.amin(1, keepdim=True)

        def arrive(s: Machine) -> None:
            s.surface = first + waits.argmin(1, keepdim=True)
            steep = wait * dot(s.force, s.momentum) > _STEEPEST_WALL
            s.fault = torch.where(steep, int(Fault.SINGULAR_WALL), 0)
            self.meet(s, self.look_back(s, s.position), 2 * wait + clearance(s))

        s.when(wait < 100 * s.step_size, arrive)

    def recover(self, s: Machine) -> None:
        """Come back from an interpolated point that lies just beyond the edge of its region."""
        value, _ = s.call(self._model.locate, metric.to_parameters(s, s.position))
        s.position = torch.where(value > -torch.inf, s.position, s.anchor)
        _, s.bits = s.call(self._model.locate, metric.to_parameters(s, s.position))

    def _reflect(self, s: Machine, near: Tensor, inward: Tensor, speed: Tensor) -> None:
        p = s.momentum
        if self._reflection != "deterministic":
            fresh = random.normal(s)
            p = fresh if self._reflection == "randomized" else torch.where(inward == 0, p, fresh)
        p = p + (speed.abs() - dot(p, inward)) * inward
        # A randomized reflection changes the energy by design, which is no drift.
        s.energy = s.energy + (dot(p, p) - dot(s.momentum, s.momentum)).double() / 2
        s.position = near
        s.momentum = p
        s.anchor = near  # this censors the wait for a U-turn
        s.outbound = 1
        s.reflections = s.reflections + 1


def _refract(
    s: Machine, far: Tensor, bits: Tensor, inward: Tensor, speed: Tensor, remaining: Tensor
) -> None:
    after = torch.where(speed > 0, remaining.sqrt(), -remaining.sqrt())
    s.momentum = s.momentum + (after - speed) * inward
    s.position = far
    s.bits = bits
    s.crossings = s.crossings + 1
