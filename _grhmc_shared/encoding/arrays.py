"""Tensors and arrays, checked."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_grhmc import TargetError

from .frames import as_pandas
from .kinds import kind_of, numbers_of


def as_tensor(
    values: Any, what: str, widen: bool = True, gaps: bool = False, detach: bool = True
) -> Tensor:
    """On the CPU. With `widen`, real numbers become float64; integers and booleans always stay as
    they are. With `gaps`, some may be NaN."""
    if not isinstance(values, Tensor):
        try:
            values = _as_numbers(as_pandas(values))
            array = np.array(values)
            values = torch.from_numpy(array if array.dtype.kind in "biuf" else array.astype(float))
        except TargetError:
            raise
        except (TypeError, ValueError) as error:
            raise TargetError(f"{what} must hold numbers only: {error}.") from None
    tensor: Tensor = (values.detach() if detach else values).cpu()
    if tensor.ndim == 0 or len(tensor) == 0:
        raise TargetError(f"{what} has no rows.")
    if not tensor.is_floating_point():
        return tensor
    if (
        not tensor.sum().isfinite()
        and (wrong := tensor.isinf() if gaps else ~tensor.isfinite()).any()
    ):
        row, *column = wrong.nonzero()[0].tolist()
        place = f"row {row}" + (f", column {column[0]}" if len(column) == 1 else "")
        raise TargetError(f"{what} holds NaN or infinity at {place}. Drop or fill in that row.")
    return tensor.double() if widen else tensor


def _as_numbers(values: Any) -> Any:
    """A table's columns are read as those of x are, so a duration is in days."""
    if isinstance(values, pd.DataFrame) and not all(map(_is_plain, values.dtypes)):
        return np.stack([_as_numbers(column) for _, column in values.items()], 1)
    if not isinstance(values, pd.Series) or _is_plain(values.dtype):
        return values
    if values.dtype.kind in "biu" and values.notna().all():
        return values.to_numpy(bool if values.dtype.kind == "b" else np.int64)
    kind = kind_of(values, ("date",))
    return numbers_of(values, "number" if kind == "text" else kind, allows_infinity=True)


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def check_rows(rows: int, y: Tensor) -> None:
    if rows != len(y):
        raise TargetError(f"x has {rows} rows but y has {len(y)}. Give one y for each row of x.")
