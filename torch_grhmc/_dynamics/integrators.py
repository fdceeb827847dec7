"""Single steps for z' = p, p' = g(z), each with an estimate of its error and with dense output.

The last stage of a step is the first of the next.
"""

from collections.abc import Callable

from torch import Tensor

Field = Callable[[Tensor], tuple[Tensor, Tensor]]  # position -> (log density, force)


class Arc:
    """One trial step of length `h` from (z, p), where the force is g."""

    error_order: int  # the error estimates shrink as this power of h
    gradients = 3  # new ones, for each step

    position: Tensor
    momentum: Tensor
    force: Tensor
    log_density: Tensor
    position_error: Tensor
    momentum_error: Tensor

    def __init__(self, field: Field, z: Tensor, p: Tensor, g: Tensor, h: Tensor) -> None:
        self.h = h
        self._start = z, p, g

    def at(self, fraction: Tensor) -> tuple[Tensor, Tensor]:
        """Position and momentum after `fraction` of the step."""
        raise NotImplementedError


def _hermite(
    start: Tensor, slope: Tensor, mean: Tensor, end: Tensor, t: Tensor, h: Tensor
) -> Tensor:
    """The cubic with slopes `slope` and `end` at its ends, and `mean` on average."""
    return start + t * h * (slope + t * (3 * mean - 2 * slope - end + t * (slope + end - 2 * mean)))


class BogackiShampine(Arc):
    """Order 3(2), with cubic Hermite output (Bogacki and Shampine, 1989)."""

    error_order = 3

    def __init__(self, field: Field, z: Tensor, p: Tensor, g: Tensor, h: Tensor) -> None:
        super().__init__(field, z, p, g, h)
        p2 = p + h / 2 * g
        _, g2 = field(z + h / 2 * p)
        p3 = p + 3 / 4 * h * g2
        _, g3 = field(z + 3 / 4 * h * p2)
        self._mean_momentum = 2 / 9 * p + 1 / 3 * p2 + 4 / 9 * p3
        self._mean_force = 2 / 9 * g + 1 / 3 * g2 + 4 / 9 * g3
        self.position = z + h * self._mean_momentum
        self.momentum = p + h * self._mean_force
        self.log_density, self.force = field(self.position)
        self.position_error = h * (-5 / 72 * p + 1 / 12 * p2 + 1 / 9 * p3 - 1 / 8 * self.momentum)
        self.momentum_error = h * (-5 / 72 * g + 1 / 12 * g2 + 1 / 9 * g3 - 1 / 8 * self.force)

    def at(self, fraction: Tensor) -> tuple[Tensor, Tensor]:
        z, p, g = self._start
        return (
            _hermite(z, p, self._mean_momentum, self.momentum, fraction, self.h),
            _hermite(p, g, self._mean_force, self.force, fraction, self.h),
        )


class Nystrom(Arc):
    """Order 4(3) (Dormand, El-Mikkawy and Prince, 1987), with quintic Hermite output."""

    error_order = 4

    def __init__(self, field: Field, z: Tensor, p: Tensor, g: Tensor, h: Tensor) -> None:
        super().__init__(field, z, p, g, h)
        _, g2 = field(z + h * (1 / 4 * p + h / 32 * g))
        _, g3 = field(z + h * (7 / 10 * p + h * (7 / 1000 * g + 119 / 500 * g2)))
        self._bend = 1 / 14 * g + 8 / 27 * g2 + 25 / 189 * g3
        self.position = z + h * (p + h * self._bend)
        self.log_density, g4 = field(self.position)
        self.force = g4
        self._mean_force = 1 / 14 * g + 32 / 81 * g2 + 250 / 567 * g3 + 5 / 54 * g4
        self.momentum = p + h * self._mean_force
        lower_bend = -7 / 150 * g + 67 / 150 * g2 + 3 / 20 * g3 - 1 / 20 * g4
        lower_force = 13 / 21 * g - 20 / 27 * g2 + 275 / 189 * g3 - 1 / 3 * g4
        self.position_error = h * h * (self._bend - lower_bend)
        self.momentum_error = h * (self._mean_force - lower_force)

    def at(self, fraction: Tensor) -> tuple[Tensor, Tensor]:
        z, p, g = self._start
        t, elapsed = fraction, fraction * self.h
        # From the forces, not from differences of positions, which a short step rounds away.
        d, e, f = self._bend - g / 2, self._mean_force - g, self.force - g
        a, b, c = 10 * d - 4 * e + f / 2, -15 * d + 7 * e - f, 6 * d - 3 * e + f / 2
        return (
            z + elapsed * (p + elapsed * (g / 2 + t * (a + t * (b + t * c)))),
            p + elapsed * (g + t * (3 * a + t * (4 * b + t * 5 * c))),
        )


class Verlet(Arc):
    """Order 2(1). `trajectory` shows the leapfrog's step with it; runs use `leapfrog.Leapfrog`."""

    error_order, gradients = 2, 1

    def __init__(self, field: Field, z: Tensor, p: Tensor, g: Tensor, h: Tensor) -> None:
        super().__init__(field, z, p, g, h)
        self.position = z + h * (p + h / 2 * g)
        self.log_density, self.force = field(self.position)
        self.momentum = p + h / 2 * (g + self.force)
        self.momentum_error = h / 2 * (self.force - g)
        self.position_error = h / 3 * self.momentum_error

    def at(self, fraction: Tensor) -> tuple[Tensor, Tensor]:
        z, p, g = self._start
        elapsed = fraction * self.h
        mean_force = g + fraction / 2 * (self.force - g)
        return z + elapsed * (p + elapsed / 2 * g), p + elapsed * mean_force


INTEGRATORS: dict[str, type[Arc]] = {"rk32": BogackiShampine, "rkn43": Nystrom, "leapfrog": Verlet}
