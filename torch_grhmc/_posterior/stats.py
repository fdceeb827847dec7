"""What a run did."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor


@dataclasses.dataclass(frozen=True, repr=False)
class Stats:
    """What a run did. A tensor has an entry for each chain, and counts include the warm-up.

    ``print`` shows every field, and the page "Interface" of the docs explains each.

    Examples:
        >>> posterior.stats.log_density.shape, posterior.stats.warmup_complete
        (torch.Size([8, 200]), True)
    """

    gradients: Tensor
    steps: Tensor
    rejections: Tensor
    crossings: Tensor
    reflections: Tensor
    refreshes: Tensor
    restarts: Tensor  # in warm-up, after an overflow or from a far poorer mode
    truncated_draws: Tensor  # taken early, because the chain had all but stopped
    energy_drift: Tensor  # the mean change of energy between refreshes, after warm-up
    energy_drift_error: float  # the standard error of its mean over the chains
    energy_budget: float
    kinetic_temperature: Tensor  # after warm-up; each is 1 in a run without bias
    configurational_temperature: Tensor  # NaN with jumps or walls, where it says nothing
    temperature_error: dict[str, float]  # of the mean of each, "kinetic" and "configurational"
    log_density: Tensor  # (chains, draws)
    tolerance: Tensor
    refresh_rate: Tensor
    spacing: Tensor
    kinks: str
    metric: str
    integrator: str
    compiled: bool
    single_precision: bool  # whether a float64 run worked its sums over rows in float32
    seed: int
    warmup_complete: bool
    # "", "target_ess", "draws" (short of `target_ess`), "max_seconds", "funnel", or a signal's name
    stopped: str
    seconds: dict[str, float]  # "compile" (tracing too), "warmup" and "sampling"
    temperature: float = 1.0  # the density sampled was the posterior's to the power 1 / temperature
    batch_heat: float = 0.0  # the share of the temperature that came from mini-batch noise
    # Of a mini-batch run:
    rows: int = 0
    unexplored: float = 0.0  # the share of the weights with an effective sample size under 6
    moving_scales: str = ""  # the tensors whose learned scales had not arrived
    loss_of_descent: float = math.nan  # the batches' mean loss as the descent ended
    loss_of_draws: float = math.nan  # the same among the draws
    undone_share: float = 0.0  # of the steps among the draws, at the most
    limited_share: float = 0.0  # of the coordinates' updates among the draws

    def __repr__(self) -> str:
        def brief(value: object) -> str:
            if isinstance(value, dict):
                return ", ".join(f"{name} {brief(item)}" for name, item in value.items())
            if isinstance(value, Tensor):
                return f"{brief(float(value.double().mean()))} (mean)"
            return f"{value:.4g}" if isinstance(value, float) else repr(value)

        return "\n".join(f"{name:28}{brief(value)}" for name, value in vars(self).items())

    @classmethod
    def join(cls, parts: Sequence["Stats"], draws: int) -> "Stats":
        """The statistics of several ranks' chains, cut to `draws` each."""
        parts = [dataclasses.replace(p, log_density=p.log_density[:, :draws]) for p in parts]
        fields = dict(vars(parts[0]))
        for name, value in fields.items():
            column = [getattr(part, name) for part in parts]
            if isinstance(value, Tensor):
                fields[name] = torch.cat(column)
            elif isinstance(value, dict):
                fields[name] = {phase: max(c[phase] for c in column) for phase in value}
            elif isinstance(value, float):
                fields[name] = max(column)
            elif isinstance(value, str):
                names = {part for text in column for part in text.split("+")}
                fields[name] = "+".join(sorted(names - {""}))
        errors = [part.energy_drift_error * len(part.steps) for part in parts]
        fields["energy_drift_error"] = math.hypot(*errors) / len(fields["steps"])
        return cls(**fields)


def remarks_on(stats: Stats) -> list[str]:
    """What is usual for a network, and so is printed but not warned of."""
    remarks = []
    if stats.unexplored:
        remarks.append(f"{max(stats.unexplored, 0.01):.0%} of the weights are not yet explored")
    if names := stats.moving_scales.split("+") * bool(stats.moving_scales):
        more = f" and {len(names) - 1} more" * (len(names) > 1)
        remarks.append(f"the learned scale of {names[0]}{more} is still on its way")
    return remarks
