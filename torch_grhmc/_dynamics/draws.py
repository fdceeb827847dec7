"""What every integrator records: draws, and the sums behind the two temperatures."""

from torch import Tensor

from .state import Machine


def record(s: Machine, point: Tensor, force: Tensor, log_density: Tensor) -> None:
    """Write the next row of the block."""
    s.write_row("draws", point)
    s.write_row("draw_forces", force)
    s.write_row("draw_densities", log_density)
    s.slot = s.slot + 1


def wait_for_next(s: Machine) -> None:
    s.until_draw = s.until_draw + s.spacing
    s.steps_in_draw = 0


def measure_temperatures(s: Machine, kinetic: Tensor, virial: Tensor, weight: Tensor) -> None:
    """Add p . p and -z . force. On a continuous density, each averages 1 for each coordinate."""
    s.kinetic = s.kinetic + weight * kinetic
    s.virial = s.virial + weight * virial
    s.measured_time = s.measured_time + weight
