"""Looks at a window for signs of a target that cannot be sampled."""

import torch
from torch import Tensor

from .._engine.process import Process, improper
from .._errors import TargetError
from .._regions.target import Target
from .rules import Totals

_DISTANCES = (1e3, 1e6, 1e9, 1e11)  # in units of the chains' scale
_FALL = 10  # of the log density, which a proper density has long passed at those distances
# A value past this power of the largest number has run away: about 1e24, or 1e15 in float32.
_RUNAWAY = {torch.float64: 0.08, torch.float32: 0.4}
_SEARCHED_SIZE = 500  # parameters: the flattest direction costs their cube to find
_SEARCHED_ROWS = 2000  # of gradients, four for each of those
_STANDING = 1e-4  # of its time, the most that a trapped chain covers
_STANDING_STEPS = 2000  # in over this many steps, so that no short window looks so by chance
_FREE_MISMATCHES = 3  # draws, which interpolation can put beyond a jump
_MISMATCH_SHARE = 0.05  # of the draws, in addition
_EVENTS_PER_DRAW = 250  # a cramped chain meets more surfaces than this for each draw
_VISITS_PER_DRAW = 20  # and each of them this often, where a free one passes it once or twice
_EXPLORED = 0.02  # and changes its log density by less than this, where a free one does by 1


def check_runaway(process: Process) -> None:
    s = process.chains
    reach = torch.maximum(s.draws.abs().amax((0, 1)), s.scale.amax(0)).nan_to_num(torch.inf)
    if reach.max() > torch.finfo(reach.dtype).max ** _RUNAWAY[reach.dtype]:
        raise improper(process.target.layout.name_at(int(reach.argmax())))


def check_proper(process: Process) -> None:
    """Follow the directions that look flat to a great distance, and see the density fall."""
    s, target = process.chains, process.target
    point, scale = process.parameters()[0], s.scale[0]
    gradients = (process.draw_gradients() * scale).flatten(0, 1)
    widest = torch.zeros_like(point)
    widest[scale.argmax()] = 1.0
    directions: list[Tensor] = [widest, (point - target.position) / scale]
    if len(point) <= min(len(gradients), _SEARCHED_SIZE):
        directions.append(torch.linalg.svd(gradients[:_SEARCHED_ROWS], full_matrices=False).Vh[-1])
    floor = target.log_density(point) - _FALL
    if floor == -torch.inf:  # the chain stands on a wall, and nothing can fall below that
        return
    for direction in (sign * d / d.norm() for d in directions for sign in (1, -1)):
        if all(_stays_above(target, point + far * scale * direction, floor) for far in _DISTANCES):
            raise improper(target.layout.name_at(int(direction.abs().argmax())))


def _stays_above(target: Target, point: Tensor, floor: Tensor) -> bool:
    """A point that has rounded onto a bound proves nothing, as a proper density may be infinite
    there."""
    level, layout = target.log_density(point), target.layout
    if level == torch.inf:
        return all(layout.release(*item) is not None for item in layout.values(point).items())
    return bool(level >= floor)


def check_progress(process: Process, totals: Totals, rows: int) -> None:
    """Refuse a chain that only collides, and a region that has lost track of the target."""
    s = process.chains
    events = totals["reflections"] + totals["crossings"]
    standing = (totals["truncations"] > rows / 2) & (totals["time"] < _STANDING * rows * s.spacing)
    trapped = standing & (events > totals["steps"] / 4) & (totals["steps"] > _STANDING_STEPS)
    if process.model.has_jumps and trapped.any():
        raise collisions(process, int(trapped.int().argmax()))
    if totals["mismatches"].sum() > _FREE_MISMATCHES + _MISMATCH_SHARE * rows * len(s):
        raise TargetError(
            "The density jumps where no surface could be found, as when isnan, isinf, nan_to_num "
            "or == switches between two values. Write the condition with < or > and torch.where."
        )


def check_room(process: Process, totals: Totals) -> None:
    """Refuse a chain that spends every step on the same few surfaces, and gets nowhere."""
    s, model = process.chains, process.model
    rows, events = s.draws.shape[1], totals["reflections"] + totals["crossings"]
    often = max(_EVENTS_PER_DRAW, _VISITS_PER_DRAW * (model.surfaces - model.soft))
    # A chain that has explored its density has changed it by about one.
    slopes = process.draw_gradients().square().mean(1).sqrt()
    explored = (s.draws.std(1) * slopes).amax(1, keepdim=True)
    trapped = (events > often * rows) & (explored < _EXPLORED)
    if model.has_jumps and trapped.double().mean() >= 0.5:
        raise collisions(process, int(trapped.int().argmax()))


def collisions(process: Process, chain: int) -> TargetError:
    origin = process.model.origin(int(process.chains.surface[chain]))
    return TargetError(
        f"A chain collides without end with the surfaces{origin}: they lie too close together "
        "for it to move. Write a near-equality in fewer free values, or widen the gaps."
    )
