"""The registers of the chains, and the few statements that the step is written in."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.fx import Graph


class Fault(enum.IntEnum):
    """Why a chain has stopped. Zero is none."""

    NOT_FINITE = 1  # no step is short enough to keep the density and its gradient finite
    SINGULAR_WALL = 2  # the density is infinite at a wall


class Register(Protocol):
    """For the type checker: reads as a tensor, and can be set to a tensor or a number."""

    def __get__(self, owner: object, kind: type | None = None) -> Tensor: ...

    def __set__(self, owner: object, value: Tensor | float) -> None: ...


class Registers:
    """One tensor for each name below, with a row for each chain. Scalars are (chains, 1)."""

    # The state of the process, in standardised coordinates: (chains, size).
    position: Register
    momentum: Register
    force: Register
    log_density: Register
    # The region, its margins and their time derivatives: (chains, bits or surfaces).
    bits: Register
    margins: Register
    rates: Register
    stale: Register  # 1 when force, density and margins must be evaluated again

    step_size: Register
    until_draw: Register
    until_refresh: Register
    steps_in_draw: Register
    stall_checked: Register  # `until_draw` when the path was last checked for a stall
    energy: Register  # at the start of the last step; NaN if there was none
    recent_drift: Register  # these three cover the last few refreshes
    recent_squares: Register
    recent_refreshes: Register
    anchor: Register  # the position at the last refresh or reflection
    outbound: Register  # 1 until the path turns back towards the anchor
    key: Register
    counter: Register
    fault: Register
    surface: Register  # the last one met

    # Set by the warm-up. See `metric` for the first five.
    center: Register
    scale: Register
    mixing: Register
    basis: Register
    stretch: Register
    resolution: Register  # the rounding error of a standardised position
    tolerance: Register
    gain: Register  # of the leapfrog's step size, in its logarithm for each leg
    longest_step: Register  # of the leapfrog
    refresh_rate: Register
    spacing: Register
    drift_limit: Register  # a chain that drifts more than this a refresh tightens its tolerance,
    least_tolerance: Register  # as far as this
    step_cap: Register  # a draw that takes more steps than this is cut short

    # A chain runs until `slot` reaches `quota`, writing one row of these for each draw.
    slot: Register
    quota: Register
    draws: Register
    draw_forces: Register
    draw_densities: Register
    last_draw: Register
    # 1 when a Runge-Kutta step has passed a draw that is not yet written, and what it was there.
    draw_due: Register
    draw_position: Register
    draw_bits: Register
    draw_heat: Register

    # Running totals.
    gradients: Register
    steps: Register
    rejections: Register
    crossings: Register
    reflections: Register
    reversals: Register
    refreshes: Register
    truncations: Register
    mismatches: Register
    restarts: Register
    uturns: Register
    outbound_time: Register
    time: Register
    drift: Register
    drift_squares: Register
    kinetic: Register  # see `draws.measure_temperatures` for these three
    virial: Register
    measured_time: Register


TOTALS = tuple(Registers.__annotations__)[tuple(Registers.__annotations__).index("gradients") :]
_DOUBLES = (*TOTALS, "energy")
_INTEGERS = (
    "stale steps_in_draw outbound key counter fault surface step_cap slot quota draw_due".split()
)
_VECTORS = "position momentum force anchor center scale last_draw draw_position".split()


class Chains(Registers):
    """The registers as the host sees them. Assignment copies, and keeps shape and dtype."""

    tensors: dict[str, Tensor]

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        object.__setattr__(self, "tensors", tensors)

    @classmethod
    def zeros(cls, like: Tensor) -> "Chains":
        """Registers for positions shaped as `like`, with no region, mixing or rows for draws."""
        chains, size = like.shape
        shapes: dict[str, tuple[int, ...]] = {
            **dict.fromkeys(_VECTORS, (size,)),
            **dict.fromkeys(("bits", "draw_bits", "margins", "rates", "stretch"), (0,)),
            **dict.fromkeys(("mixing", "basis", "draws", "draw_forces"), (0, size)),
            "draw_densities": (0, 1),
        }
        dtypes = dict.fromkeys(_DOUBLES, torch.float64) | dict.fromkeys(_INTEGERS, torch.int64)
        return cls(
            {
                name: like.new_zeros(chains, *shapes.get(name, (1,)), dtype=dtypes.get(name))
                for name in Registers.__annotations__
            }
        )

    def __getattr__(self, name: str) -> Tensor:
        try:
            return self.__dict__["tensors"][name]  # type: ignore[no-any-return]
        except KeyError:
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        fresh = torch.empty_like(self.tensors[name], memory_format=torch.contiguous_format)
        self.tensors[name] = fresh.copy_(value) if isinstance(value, Tensor) else fresh.fill_(value)

    def __len__(self) -> int:
        return len(self.position)

    def resize(self, name: str, *shape: int) -> None:
        self.tensors[name] = self.tensors[name].new_zeros(len(self), *shape)


class Machine(Registers):
    """The registers as the step sees them. Each engine implements these statements."""

    def __getattr__(self, name: str) -> Tensor:
        """Read a register."""
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        """Set a register, for the chains that every enclosing `when` lets through."""
        raise NotImplementedError

    def when(self, condition: Tensor, body: Callable[..., None], *args: Any) -> None:
        """Run `body(self, *args)` for the chains where `condition` holds."""
        raise NotImplementedError

    def call(self, graph: Graph, *args: Tensor) -> Sequence[Tensor]:
        """Apply a function of one chain to each chain."""
        raise NotImplementedError

    def rarely(self, mask: Tensor, function: Callable[..., Tensor], *args: Tensor) -> Tensor:
        """Pointwise `function(*args)` where `mask` holds, which is seldom; infinity elsewhere."""
        raise NotImplementedError

    def write_row(self, name: str, value: Tensor) -> None:
        """Set row `slot` of a register."""
        raise NotImplementedError


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)
