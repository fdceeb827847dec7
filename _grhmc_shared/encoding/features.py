"""A table's codes as the inputs that a network can use best.

- A number is centred on its median, divided by a spread that no wild cell can inflate, and bent so
  that it stays within a few units (Holzmueller and others, 2024).
- Beside it stand ramps from 0 to 1 between its quantiles, for steps and thresholds (Gorishniy and
  others, 2022), and for a date the sines and cosines of its cycles.
- A number with a long tail also enters unbent, so that a tail which the rows support is not
  flattened. That input stops at the end of the column's range.
- A category has an indicator for each level, and one more that is zero in every training row. The
  data say nothing of that one's weights, so a new level is drawn from the prior.
- A category of many levels is passed on as a number, for the network to look up.

*Plain* inputs have only the unbent number. *Dense* ones, for embeddings and pixels, also give all
the numbers one unit and one group.

The inputs of one `group` share a scale of the prior, so levels are pooled, and ramps fade together.
"""

import itertools
import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from .columns import Columns
from .levels import UNSEEN
from .ranges import Ranges

_BEND = 4.0  # spreads, which a number never passes
_QUARTILES = 1.35  # their distance, in a normal distribution's sds
_TAIL = 0.005  # of the rows at each end, which set neither a spread nor an edge
_LEAST_SPREAD = 0.25  # of the sd without those tails, for a column that is mostly one value
_MOST_INDICATORS = 64  # levels. A lookup costs about as much as this many inputs
_FEWEST_RAMPS = 3
_MISSING = -2  # a level's code
# Periods in days. A cycle must occur twice to be told from a trend, and at several phases.
_CYCLES = (1.0, 7.0, 365.2425)
_FEWEST_CYCLES, _FEWEST_PHASES = 2, 3
_HARMONICS = (1, 2, 3)  # which give each weekday a value of its own
_ROWS_AT_ONCE = 512  # which stay in the cache
_MOST_WIDENED = 20_000_000  # numbers that are kept in float64
_LONG_TAIL = 5.0  # spreads from the median, where the bend has taken over a third off a number
_KINDS = ("value", "ramp", "wave", "gap", "level", "lookup", "unbent")  # a file has their numbers
_ORDER = ("unbent", *_KINDS[:-1])
_TAILS_GROUP = 2

Style = Literal["ramps", "plain", "dense"]


class _Input(NamedTuple):
    """Of the column `source`. Most kinds are functions of (its value - start) / unit. A level's
    code is its `start`, and its `unit` the code of a gap. A lookup's `unit` counts its levels."""

    kind: str
    source: int
    group: int
    start: float = 0.0
    unit: float = 1.0


class Features(nn.Module):
    """`table` has a row for each input: its kind's number, the other fields of `_Input`, and the
    mean that is taken off it. The inputs are in the `_ORDER` of their kinds. Up to format 4
    there were no `ranges`, and no unbent inputs."""

    UNSEEN_ROW = UNSEEN - _MISSING  # of a lookup
    is_none = False  # as a `Scaling`, whose place it takes
    sources: Tensor
    starts: Tensor
    units: Tensor
    means: Tensor
    reach: Tensor  # the least and the most of each unbent input
    ranges: Ranges | None = None  # as in an older pickle

    def __init__(self, table: Tensor, ranges: Ranges | None = None) -> None:
        super().__init__()
        self.table, self.ranges = table.tolist(), ranges
        kinds, sources, groups, starts, units, means = table.clone().unbind(1)
        self._counts = {kind: int((kinds == _KINDS.index(kind)).sum()) for kind in _ORDER}
        buffers = {"sources": sources.long(), "starts": starts, "units": units, "means": means}
        if ranges is not None:
            unbent = slice(self._counts["unbent"])
            low, high = (end[sources[unbent].long()] for end in (ranges.low, ranges.high))
            # A plain input goes on as far again as its range. A tail has too few rows for that.
            more = (high - low) * (groups[unbent] != _TAILS_GROUP)
            reach = torch.stack([low - more, high + more])
            buffers["reach"] = (reach - starts[unbent]) / units[unbent]
        for name, value in buffers.items():
            self.register_buffer(name, value.contiguous())

    @classmethod
    def of(
        cls,
        codes: Tensor,
        columns: Columns,
        ramps: int,
        ranges: Ranges | None = None,
        style: Style = "ramps",
    ) -> "Features":
        """With at most that many `ramps` for each number. The `codes` lie within their `ranges`."""
        inputs: list[_Input] = []
        names = list(columns.levels) or [""] * codes.shape[1]
        for at, name in enumerate(names):
            if name in columns.ignored:
                continue
            own, is_date = codes[:, at].double(), columns.kinds.get(name) == "date"
            if levels := columns.levels.get(name):
                inputs += _of_levels(own, at, len(levels))
            elif style == "ramps":
                inputs += _of_number(own, at, ramps, is_date, keeps_tail=ranges is not None)
            else:
                inputs += _of_plain_number(own, at)
        if style == "dense":
            inputs = _with_one_unit(inputs)
        if all(each.kind == "lookup" for each in inputs):
            inputs.append(_Input("ramp", 0, 0, 0.0, math.inf))  # zero, for a layer needs an input
        inputs.sort(key=lambda each: _ORDER.index(each.kind))
        rows = [[_KINDS.index(each.kind), *each[1:], 0.0] for each in inputs]
        table = torch.tensor(rows, dtype=torch.float64, device="cpu")
        uncentred = cls(table, ranges)
        means = sum(uncentred(part).sum(0) for part in codes.split(_ROWS_AT_ONCE)) / len(codes)
        table[:, -1] = means * (table[:, 0] != _KINDS.index("lookup"))
        return cls(table, ranges)

    def with_levels(self, columns: Columns, ranges: Ranges | None) -> tuple["Features", list[int]]:
        """With inputs for the levels that `columns` has gained. For each input but the lookups, it
        also gives the old one that it takes after: itself, or that of an unseen level."""
        counts = [len(levels) for levels in columns.levels.values()]
        level, rows, sources = _KINDS.index("level"), [], []
        for at, row in enumerate(self.table[: self.width]):
            rows.append(row)
            sources.append(at)
            if row[0] == level and row[3] == UNSEEN:
                known = max(old[3] for old in self.table if old[:2] == row[:2])
                codes = range(int(known) + 1, counts[int(row[1])])
                rows += [[*row[:3], code, row[4], 0.0] for code in codes]
                sources += [at] * len(codes)
        rows += [[*row[:4], counts[int(row[1])], 0.0] for row in self.table[self.width :]]
        return Features(torch.tensor(rows, dtype=torch.float64, device="cpu"), ranges), sources

    def stored(self) -> Tensor:
        return torch.tensor(self.table, dtype=torch.float64, device="cpu")

    def names(self, columns: Columns) -> list[str]:
        """Of each input but the lookups. They all differ."""
        names, owners = [], list(columns.levels)
        for at, (number, source, group, start, *_) in enumerate(self.table[: self.width]):
            name = owners[int(source)] if owners else f"x{int(source)}"
            if (kind := _KINDS[int(number)]) == "level":
                name += f"={[*columns.levels[name], '(missing)', '(new)'][int(start)]}"
            elif kind != "value" and (kind != "unbent" or group == _TAILS_GROUP):
                name += " is missing" if kind == "gap" else f" ({kind} {at})"
            names.append(name)
        return names

    @property
    def width(self) -> int:
        """The inputs but for the lookups, which come last."""
        return len(self.table) - self._counts["lookup"]

    @property
    def lookups(self) -> list[int]:
        """The rows that each needs: one for each level, one for a gap, and one for new levels."""
        return [int(row[4]) - _MISSING for row in self.table[self.width :]]

    @property
    def groups(self) -> Tensor:
        """Of each input but the lookups, numbered from zero."""
        owners = [(-1, -1) if row[2] < 0 else row[1:3] for row in self.table[: self.width]]
        pairs = torch.tensor(owners, device="cpu")
        return pairs.unique(dim=0, return_inverse=True)[1]  # type: ignore[no-any-return]

    @property
    def is_trend(self) -> Tensor:
        """Marks the inputs that follow a number up and down, as opposed to cycles and levels."""
        trends = [_KINDS.index(kind) for kind in ("value", "ramp", "unbent")]
        return torch.tensor([row[0] in trends for row in self.table], device="cpu")

    def forward(self, codes: Tensor) -> Tensor:
        values = codes.to(self.starts.dtype).index_select(1, self.sources)
        gaps = values.isnan()
        known = torch.where(gaps, self.starts, values)
        counts = {kind: count for kind, count in self._counts.items() if count}
        z = (known - self.starts) / self.units
        every = z, known, gaps, self.starts[None], self.units[None], self.means[None]
        parts = zip(counts, *(part.split(list(counts.values()), 1) for part in every), strict=True)
        inputs = [_input(*part) for part in parts]
        if "unbent" in counts:
            inputs[0] = inputs[0].maximum(self.reach[0]).minimum(self.reach[1])
        return torch.cat(inputs, 1) - self.means

    def apply(self, codes: Any) -> Any:  # type: ignore[override]
        """Many rows are never held in float64."""
        parts = codes.reshape(len(codes), -1).split(_ROWS_AT_ONCE)
        if len(codes) * len(self.table) <= _MOST_WIDENED or codes.requires_grad:
            return torch.cat([self(part) for part in parts])
        whole = torch.empty(len(codes), len(self.table), dtype=torch.float32, device="cpu")
        for place, part in zip(whole.split(_ROWS_AT_ONCE), parts, strict=True):
            place.copy_(self(part))
        return whole


def _input(
    kind: str, z: Tensor, known: Tensor, gaps: Tensor, starts: Tensor, units: Tensor, means: Tensor
) -> Tensor:
    if kind == "unbent":
        return z
    if kind == "value":
        return z / (1 + (z / _BEND) ** 2).sqrt()
    if kind == "ramp":
        return torch.where(gaps, means, z.clamp(0.0, 1.0))
    if kind == "wave":
        return (z.new_tensor(math.tau) * z).sin()  # ONNX would keep a Python number in float32
    if kind == "gap":
        return gaps.to(z.dtype)
    if kind == "lookup":
        return torch.where(gaps, _MISSING, known) - _MISSING
    return (torch.where(gaps, units, known) == starts).to(z.dtype)


def _of_levels(codes: Tensor, at: int, levels: int) -> list[_Input]:
    if levels > _MOST_INDICATORS:
        return [_Input("lookup", at, 0, 0.0, levels)]
    gap = _MISSING if codes.isnan().any() else UNSEEN
    return [_Input("level", at, 0, code, gap) for code in [*range(levels), *sorted({UNSEEN, gap})]]


def _of_plain_number(values: Tensor, at: int) -> list[_Input]:
    known = values[~values.isnan()]
    inputs = [_Input("gap", at, 3)] * (0 < len(known) < len(values))
    if len(known) > 1 and known.min() < known.max():
        inputs.append(_Input("unbent", at, 0, float(known.median()), float(known.std())))
    return inputs


def _with_one_unit(inputs: list[_Input]) -> list[_Input]:
    """A pixel that is seldom lit stays small. A group below zero is shared by all the columns."""
    units = [each.unit for each in inputs if each.kind == "unbent"]
    unit = math.hypot(*units) / math.sqrt(max(len(units), 1))
    return [
        each._replace(unit=unit, group=-1) if each.kind == "unbent" else each for each in inputs
    ]


def _of_number(
    values: Tensor, at: int, ramps: int, is_date: bool, keeps_tail: bool
) -> list[_Input]:
    known = values[~values.isnan()].sort().values
    inputs = [_Input("gap", at, 3)] * (0 < len(known) < len(values))
    distinct, counts = known.unique_consecutive(return_counts=True)
    if len(distinct) < 2:
        return inputs
    if len(distinct) == 2:  # an indicator, which is not scaled: a rare one would become huge
        return [*inputs, _Input("ramp", at, 0, float(distinct[0]), float(distinct.diff()))]
    middle, spread = _middle_and_spread(known)
    inputs.append(_Input("value", at, 0, middle, spread))
    farthest = float((known[[0, -1]] - middle).abs().max())
    if keeps_tail and farthest > _LONG_TAIL * spread:
        inputs.append(_Input("unbent", at, _TAILS_GROUP, middle, farthest / _BEND))
    edges = _edges(distinct, counts, ramps).tolist()
    if len(edges) > min(_FEWEST_RAMPS, len(distinct) - 1):
        inputs += [_Input("ramp", at, 1, a, b - a) for a, b in itertools.pairwise(edges)]
    for number, period in enumerate(_CYCLES if is_date else ()):
        phases = (distinct / period % 1 * 24).round().remainder(24).unique()
        if distinct[-1] - distinct[0] >= _FEWEST_CYCLES * period and len(phases) >= _FEWEST_PHASES:
            for length in (period / harmonic for harmonic in _HARMONICS):
                inputs += [_Input("wave", at, 4 + number, s, length) for s in (0.0, length / 4)]
    return inputs


def _middle_and_spread(ordered: Tensor) -> tuple[float, float]:
    def quantile(level: float) -> float:
        return float(ordered[round(level * (len(ordered) - 1))])

    middle, cut = quantile(0.5), math.ceil(_TAIL * len(ordered))
    tame = ordered.clamp(ordered[cut], ordered[-1 - cut]) if len(ordered) > 2 * cut + 2 else ordered
    spread = max((quantile(0.75) - quantile(0.25)) / _QUARTILES, _LEAST_SPREAD * float(tame.std()))
    if quantile(0.75) == quantile(0.25):  # then the other values must fill the range
        spread = max(spread, float((ordered[ordered != middle] - middle).abs().median()) / 2)
    return middle, spread


def _edges(distinct: Tensor, counts: Tensor, ramps: int) -> Tensor:
    """A value that many rows share counts for little, or it would take up most of the ramps."""
    if ramps < _FEWEST_RAMPS:
        return distinct[:0]
    weights = counts.double().sqrt()
    shares = weights.cumsum(0) / weights.sum()
    levels = torch.linspace(_TAIL, 1 - _TAIL, ramps + 1, dtype=torch.float64)
    return distinct[torch.searchsorted(shares, levels).clamp(max=len(distinct) - 1)].unique()  # type: ignore[no-any-return]
