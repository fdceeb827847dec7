"""A table's columns, as training found them. It is stored with a fit, and reads every later table.

`codes` gives one number for each column. A model that takes those as they are has its own
`Features`. For any other, `encode` spreads the categories into indicators and fills the gaps.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_grhmc import TargetError, adapters

from ..saved import Stored
from .arrays import as_tensor
from .frames import as_frame
from .indicators import Indicators
from .kinds import blanked, kind_of, numbers_of
from .levels import UNSEEN, find_column, fold, level_numbers, levels_of
from .missing import note

_FEW_LEVELS = 10  # which are groups, however few the rows
# Of the rows, by whether levels are spread. More texts than that name the rows.
_MOST_DISTINCT = {True: 0.5, False: 0.9}
_COPIES = 4  # of the spread table in float64, while it is fitted


@dataclasses.dataclass(frozen=True)
class Columns(Stored):
    """`levels` has each column, with its levels if it is text. It is empty for an array.

    `fills` has what stands in for a missing value of each column. The `flagged` columns had some in
    training, and get an indicator of them. The `ignored` ones say nothing, and read as their fill.
    """

    levels: dict[str, list[str]]
    fills: dict[str, Any] = dataclasses.field(default_factory=dict)
    flagged: list[str] = dataclasses.field(default_factory=list)
    kinds: dict[str, str] = dataclasses.field(default_factory=dict)
    ignored: dict[str, str] = dataclasses.field(default_factory=dict)  # with the reason for each
    spreads: bool = True
    array_columns: list[str] = dataclasses.field(default_factory=list)  # if it was trained on one

    @classmethod
    def of(
        cls,
        x: Any,
        fill: bool = False,
        spreads: bool = True,
        reads_text: bool = True,
        counted: Any = slice(None),
    ) -> "Columns":
        """With `fill`, the training rows may have missing values, whose fills come from the
        `counted` rows. Without `reads_text`, a text is a category even if it spells a date."""
        if (x := as_frame(x)) is None:
            return cls({}, spreads=spreads)
        if x.columns.duplicated().any() or not len(x.columns):
            raise TargetError("x needs at least one column, and a different name for each.")
        found = cls({}, spreads=spreads)
        kinds = () if not reads_text else ("date",) if spreads else ("date", "number")
        for name, column in x.items():
            if not fill and column.notna().any():
                _check_filled(column)
            found._add(name, column, kind_of(column, kinds), counted)
        if len(found.ignored) == len(found.levels):
            raise TargetError("Every column of x is constant or empty, so none can explain y.")
        found._check_memory(len(x))
        return found

    def _add(self, name: str, whole: pd.Series, kind: str, counted: Any) -> None:
        if kind != "text":
            whole = pd.Series(numbers_of(whole, kind), whole.index)
        column = (whole if self.spreads else blanked(whole)).dropna()
        levels = levels_of(column) if kind == "text" else []
        distinct = len(levels) if kind == "text" else column.nunique()
        self.kinds[name], self.levels[name] = kind, levels
        self.fills[name] = 0.0
        if distinct and len(usual := whole.iloc[counted].dropna()):
            self.fills[name] = str(usual.map(fold).mode()[0]) if levels else float(usual.mean())
        reason = "is empty" if not distinct else ""
        if distinct == 1 and len(column) == len(whole):
            reason = "is constant"
        elif len(levels) > max(_FEW_LEVELS, _MOST_DISTINCT[self.spreads] * len(column)):
            reason = f"has {len(levels)} different texts in {len(column)} rows"
            reason += ", so it names rows and not groups"
            if self.spreads:
                raise TargetError(f"Column '{name}' {reason}. Leave it out (--drop).")
            self.levels[name], self.fills[name] = [], 0.0
        if reason:
            self.ignored[name] = reason
        elif len(column) < len(whole):
            self.flagged.append(name)

    def note_ignored(self) -> None:
        for name, reason in self.ignored.items():
            warnings.warn(f"Left out column '{name}', which {reason}.", stacklevel=3)

    def _check_memory(self, rows: int) -> None:
        needed = 8 * _COPIES * rows * len(self.names)
        if self.spreads and any(self.levels.values()) and needed > adapters.memory():
            name = max(self.levels, key=lambda name: len(self.levels[name]))
            raise TargetError(
                f"Column '{name}' has {len(self.levels[name]):,} levels, and a column for each "
                f"would take {needed / 1e9:,.0f} GB. Leave it out (--drop), or use "
                'nn_models.fit("auto"), which looks levels up.'
            )

    def with_levels_of(self, x: Any) -> "Columns":
        """For more training rows. Their new levels come last, unless levels are spread, since a
        network of the user's own has no inputs for them."""
        frame, levels = as_frame(x), dict(self.levels)
        if frame is not None and self.levels and not isinstance(x, np.ndarray):
            known = set(map(fold, self.levels))
            if more := [name for name in frame if fold(name) not in known]:
                raise TargetError(f"The earlier fit has no column '{more[0]}'. Leave it out.")
        for name, column in ({} if self.spreads else self._found_in(x)).items():
            if levels[name]:
                levels[name] = levels[name] + levels_of(column[self._code(name, column) == UNSEEN])
        return dataclasses.replace(self, levels=levels)

    def without_ignored(self) -> "Columns":
        levels = {name: own for name, own in self.levels.items() if name not in self.ignored}
        return dataclasses.replace(self, levels=levels, ignored={})

    @property
    def _owners(self) -> list[str]:
        """Of each spread column. The first level of a text column is the baseline."""
        owners: list[str] = []
        for name, levels in self.levels.items():
            owners += [name] * (len(levels) - 1 if levels else 1)
        return owners + self.flagged

    @property
    def names(self) -> list[str]:
        """Of the encoded columns."""
        if not self.spreads:
            return list(self.levels)
        names = []
        for name, levels in self.levels.items():
            names += [f"{name}={level}" for level in levels[1:]] if levels else [name]
        return names + [f"{name} is missing" for name in self.flagged]

    @property
    def places(self) -> dict[str, list[int]]:
        """Of the encoded columns that each of the table's columns has become."""
        places: dict[str, list[int]] = {name: [] for name in self.levels}
        for at, owner in enumerate(self._owners if self.spreads else self.levels):
            places[owner].append(at)
        return places

    def _found_in(self, x: Any) -> dict[str, pd.Series]:
        """A table's columns are found by name, in any order, and an array's by their places."""
        if self.array_columns:
            x = by_place(x, self.array_columns)
        frame = as_frame(x) if self.levels else None
        if frame is None:
            frame = self._of_raw_values(x)
        elif isinstance(x, np.ndarray) and frame.shape[1] == len(self.levels):
            frame = frame.set_axis(list(self.levels), axis=1)
        if frame is None:
            return {}
        if len(self.levels) == frame.shape[1] == 1 and list(frame.columns) == ["0"]:
            frame = frame.set_axis(list(self.levels), axis=1)
        used = [name for name in self.levels if name not in self.ignored]
        if frame.columns.has_duplicates:
            raise TargetError("x needs a different name for each column.")
        given = dict(frame.items())
        return {name: given[find_column(name, given, "x")] for name in used}

    def _of_raw_values(self, x: Any) -> pd.DataFrame | None:
        """An array of numbers is the table itself if those are the names of its levels."""
        texts = {name: levels for name, levels in self.levels.items() if levels}
        if not texts or getattr(x, "requires_grad", False):
            return None
        values = np.asarray(x.cpu() if isinstance(x, Tensor) else x, dtype=object)
        if values.shape[1:] != (len(self.levels),):
            return None
        frame = pd.DataFrame(values, columns=list(self.levels)).infer_objects()
        known = all(UNSEEN not in level_numbers(frame[name], texts[name]) for name in texts)
        return frame if known or (frame.dtypes == "object").any() else None

    def _code(self, name: str, column: pd.Series) -> np.ndarray:
        if levels := self.levels[name]:
            return level_numbers(column if self.spreads else blanked(column, levels), levels)
        return numbers_of(column, self.kinds.get(name, ""))

    def codes(self, x: Any, widen: bool = True, detach: bool = True) -> Tensor:
        """(rows, columns): a number, a level's place or `UNSEEN`, and NaN where one is missing."""
        if not (columns := self._found_in(x)):
            return self._gathered(as_tensor(x, "x", widen, gaps=True, detach=detach))
        rows = len(next(iter(columns.values())))
        if not rows:
            raise TargetError("x has no rows.")
        parts = [
            self._code(name, columns[name]) if name in columns else np.full(rows, np.nan)
            for name in self.levels
        ]
        return torch.from_numpy(np.stack(parts, 1))

    def _gathered(self, x: Tensor) -> Tensor:
        """An array may hold the indicators that `encode` would spread a table into."""
        spread = dataclasses.replace(self, spreads=True)
        if x.ndim != 2 or x.shape[1] == len(self.levels) or x.shape[1] != len(spread.names):
            return x
        parts = []
        for name, places in spread.places.items():
            own = x[:, places].double()
            own, gaps = (own[:, :-1], own[:, -1] > 0) if name in self.flagged else (own, None)
            code = (
                own @ torch.arange(1.0, own.shape[1] + 1).double()
                if self.levels[name]
                else own[:, 0]
            )
            parts.append(code if gaps is None else code.masked_fill(gaps, torch.nan))
        return torch.stack(parts, 1)

    def encode(self, x: Any, widen: bool = True, detach: bool = True) -> Tensor:
        """What the model takes."""
        if not self.spreads:
            return self.codes(x, widen, detach)
        if not (columns := self._found_in(x)):
            return as_tensor(x, "x", widen, detach=detach)
        codes = self.codes(x)
        for name, code in zip(self.levels, codes.T, strict=True):
            if name in columns and name not in self.fills:
                _check_filled(columns[name])
            if self.levels[name] and (code == UNSEEN).any():
                column, row = columns[name], int((code == UNSEEN).int().argmax())
                raise TargetError(
                    f"Row {column.index[row]}, column '{name}': '{column.iloc[row]}' did not occur "
                    f"in the training data, which has {self.levels[name][:10]}. Correct it, or "
                    "delete the row."
                )
        return self.indicators()(codes)  # type: ignore[no-any-return]

    def indicators(self) -> Indicators:
        return Indicators(self.levels, self.fills, self.ignored, self.flagged)

    def note_gaps(self, x: Any) -> None:
        """Say what is done with missing values, and with new levels."""
        flagged = set(self.flagged)
        for name, column in self._found_in(x).items():
            code, flag = self._code(name, column), ", with an indicator" * (name in flagged)
            if not (np.isnan(code).any() or self.levels[name]):
                continue
            what = f"Filled in {{}} of '{name}' by the training "
            if self.spreads:
                what += ("commonest level" if self.levels[name] else "mean") + flag
            elif self.levels[name]:
                what = f"Filled in {{}} of '{name}' as a level of their own"
            else:
                what += f"median{flag}"
            note(what, column.index[np.isnan(code)])
            if self.levels[name] and (new := code == UNSEEN).any():
                example = column[new].iloc[0]
                note(
                    f"Column '{name}' has levels that training never saw, such as '{example}'. "
                    "Their effect is drawn from its prior, which widens the prediction of {}",
                    column.index[new],
                )


def by_place(x: Any, names: list[str] | None = None) -> Any:
    """Any table or array as a table with those `names`, or else with x0, x1 and so on. It stays as
    it is if it has another number of columns."""
    if (frame := as_frame(x)) is None:
        values = as_tensor(x, "x", gaps=True)
        if values.ndim > 2:
            return x
        frame = pd.DataFrame(values.reshape(len(values), -1).numpy())
    names = names or [f"x{number}" for number in range(frame.shape[1])]
    return frame.set_axis(names, axis=1) if len(names) == frame.shape[1] else x


def _check_filled(column: pd.Series) -> None:
    if column.isna().any():
        raise TargetError(
            f"Row {column.index[int(column.isna().argmax())]}, column '{column.name}' is missing "
            "(NaN). Drop or fill in that row."
        )
