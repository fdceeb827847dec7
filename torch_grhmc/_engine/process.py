"""The chains together with the engine that moves them."""

import time

import torch
from torch import Tensor
from torch.fx import Node

from .._dynamics import metric, random
from .._dynamics.leapfrog import LEG, Leapfrog
from .._dynamics.state import Chains, Fault
from .._dynamics.step import Step
from .._errors import TargetError, first_line
from .._graph.nodes import building_graphs, origin_of, run
from .._regions.frozen import Frozen, frozen
from .._regions.target import Target
from .accelerator import Accelerator
from .choose import AnyStep, Engine, make_engine
from .verify import check_trace, unlike_points

_FIRST_STEP = 0.05  # short, as the first scales are a guess; every controller soon lengthens it


class Process:
    """The engine is built when first needed, and again when the registers change their form."""

    def __init__(
        self,
        target: Target,
        starts: Tensor,
        keys: Tensor,
        *,
        integrator: str,
        reflection: str,
        absorb: bool,
        compile: bool | str,
        adaptive: bool = True,
        single: bool = False,
        in_legs: bool = True,
        accelerator: Accelerator | None = None,
    ) -> None:
        self.target = target
        self.integrator = integrator
        self.compile_seconds = 0.0
        self.accelerator = accelerator
        self.compile = not accelerator and compile  # "auto" until the first engine is chosen
        self.single = single  # whether the leapfrog may work its sums over rows in float32
        self._reflection, self._adaptive, self._in_legs = reflection, adaptive, in_legs
        self._engine: Engine | None = None
        self._form: object = None
        self.chains = s = Chains.zeros(starts)
        s.key = keys
        s.drift_limit = s.stall_checked = torch.inf
        self.begin_block(1)  # an engine is traced with a row to write to
        self.absorb = absorb
        self.start_at(starts)
        self.probes = unlike_points(self.model, starts)
        check_trace(self.model, self.probes)

    @property
    def model(self) -> Frozen:
        return frozen(self.target, self.absorb)

    @property
    def leaps(self) -> bool:
        return self.integrator == "leapfrog" and self._in_legs

    @property
    def is_single(self) -> bool:
        return self.single and (self._engine is None or self._engine.single) and self.leaps

    def start_at(self, points: Tensor) -> None:
        """Put the chains at rest there, with unit scales."""
        s = self.chains
        s.center = s.last_draw = points
        s.position = s.momentum = s.force = s.anchor = s.fault = s.reversals = s.draw_due = 0.0
        s.scale, s.step_size, s.energy = 1.0, _FIRST_STEP, torch.nan
        self.set_kinks(self.absorb)
        self.update_resolution()

    def parameters(self) -> Tensor:
        return metric.to_parameters(self.chains, self.chains.position)

    def set_kinks(self, absorb: bool) -> None:
        self.absorb, s = absorb, self.chains
        for name in ("margins", "rates"):
            s.resize(name, self.model.surfaces)
        for name in ("bits", "draw_bits"):
            s.resize(name, self.model.bits)
        if self.model.bits:
            s.bits = torch.stack([run(self.model.locate, [q])[1] for q in self.parameters()])
        s.draw_bits, s.stale = s.bits, 1

    def update_resolution(self) -> None:
        s = self.chains
        farthest = (s.center / s.scale).abs().amax(1, keepdim=True)
        s.resolution = torch.finfo(s.scale.dtype).eps * (4 + farthest)

    def set_rates(self, refresh_rate: Tensor | float, spacing: Tensor | float) -> None:
        s = self.chains
        s.refresh_rate, s.spacing, s.until_draw = refresh_rate, spacing, spacing
        s.stall_checked = spacing
        s.longest_step = s.spacing / LEG  # a leg ends short of a second draw
        # The wait for a refresh has no memory, so it can be drawn again at any time.
        s.until_refresh = random.exponential(s) / s.refresh_rate * (s.refreshes > 0)

    def begin_block(self, rows: int) -> None:
        s = self.chains
        if s.draws.shape[1] != rows:
            for name in ("draws", "draw_forces", "draw_densities"):
                s.resize(name, rows, s.tensors[name].shape[2])
        s.slot, s.quota = 0, rows

    def prepare(self) -> Engine:
        s = self.chains
        single = self.single and self.leaps
        form = self.integrator, self.absorb, single, s.mixing.shape, s.basis.shape
        if self._engine is None or form != self._form or self._engine.compiled > bool(self.compile):
            started = time.perf_counter()
            with building_graphs():
                self._engine = make_engine(
                    self._step(), s, self.compile, single, self.probes, self.accelerator
                )
            self._form = form
            if s.position.is_cpu:
                self.compile = self._engine.compiled
            self.compile_seconds += time.perf_counter() - started
        return self._engine

    def _step(self) -> AnyStep:
        if self.leaps:
            return Leapfrog(self.model)
        return Step(self.model, self.integrator, self._reflection, self._adaptive)

    def draw_gradients(self) -> Tensor:
        """The gradient at each draw of the block, (chains, rows, size)."""
        return metric.to_gradients(self.chains, self.chains.draw_forces.nan_to_num(0.0, 0.0, 0.0))

    def advance(self, steps: int, bear_faults: bool = False) -> int:
        """Take up to `steps` steps. Returns how many rows of the block every chain has filled.

        With `bear_faults`, a chain that has one is left where it is, and does not count.
        """
        s = self.chains
        try:
            self.prepare().advance(s, steps)
        except torch.linalg.LinAlgError as error:
            raise TargetError(
                f"A matrix operation failed in a trial step: {first_line(error)}. Use "
                "torch.linalg.cholesky, solve or inv, whose failures only shorten the step."
            ) from error
        slots = torch.where(s.fault > 0, s.quota, s.slot)
        filled, fault = torch.stack([slots.min(), s.fault.max()]).tolist()  # the one host read
        if fault and not bear_faults:
            raise self.explain_fault(int(s.fault.argmax()))
        return int(filled)

    def describe(self, point: Tensor) -> str:
        return "; ".join(
            f"{name} = {[float(f'{v:.4g}') for v in value.reshape(-1)[:4].tolist()]}"
            for name, value in list(self.target.layout.values(point).items())[:4]
        )

    def explain_fault(self, chain: int) -> TargetError:
        s, layout = self.chains, self.target.layout
        if s.fault[chain] == Fault.SINGULAR_WALL:
            return TargetError(
                f"The density grows without bound towards the wall"
                f"{self.model.origin(int(s.surface[chain]))}, so a chain would collide with "
                "it without end. Declare its range in constraints=, or sample an unconstrained "
                "value, such as the logarithm, and add the Jacobian. If it is the scale of other "
                "parameters, use the non-centred form: value = mean + scale * z, with z standard."
            )
        point = self.parameters()[chain]
        far = int(point.abs().nan_to_num(torch.inf).argmax())
        if not point[far].abs() < 1e12 or s.log_density[chain] > 1e12:
            return improper(layout.name_at(far))
        if division := self._nearest_pole(point):
            return TargetError(
                f"A divisor passes through zero{origin_of(division)}, where the density jumps or "
                "stops being finite. Write x / abs(x) as torch.sign(x), compare a < b * c and not "
                "a / b < c, or keep the divisor away from zero with torch.where or a prior."
            )
        wall = "make it a wall with torch.where(inside, log_density, -inf)"
        if not self.target.is_traced:
            wall = "it is a jump, which trace=False cannot treat: let it be traced"
        return TargetError(
            f"The log density or its gradient stops being finite (NaN or infinite) next to "
            f"{self.describe(point)}, and no shorter step avoids it. If that is the edge of the "
            f"support, {wall}, or declare it in constraints=. If the density grows without bound "
            "there, it is improper and needs a prior."
        )

    def _nearest_pole(self, point: Tensor) -> Node | None:
        """The division, if any, whose divisor is next to zero at `point`."""
        divisions = self.model.divisions
        given = self.target.arguments_at(point, divisions)
        sizes = {node: float(args[divisions[node]].abs().min()) for node, args in given.items()}
        limit = torch.finfo(point.dtype).eps ** 0.4
        return min((n for n in sizes if sizes[n] < limit), key=sizes.__getitem__, default=None)


def improper(name: str) -> TargetError:
    return TargetError(
        f"The density is improper: it does not fall off as '{name}' moves away. Give every "
        "parameter a proper prior, and check that forward returns the log density and not a loss."
    )
