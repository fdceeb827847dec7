"""The nodes whose outcome a region stores. Each function here is the unfrozen outcome."""

import torch
from torch import Tensor


def kink(surface: Tensor, if_nan: Tensor | bool) -> Tensor:
    """The side of a surface across which the density is continuous. `if_nan` is the side that
    passes a NaN on, as torch does."""
    if isinstance(if_nan, bool):
        return ~(surface <= 0) if if_nan else surface > 0
    return torch.where(surface != surface, if_nan, surface > 0)


def jump(surface: Tensor, inclusive: bool) -> Tensor:
    """The side of a surface across which the density may jump."""
    return surface >= 0 if inclusive else surface > 0


def level(value: Tensor) -> Tensor:
    """The integer below `value`, which lies between two surfaces."""
    return torch.floor(value)


def held(condition: Tensor) -> Tensor:
    """A test such as `relu(x) == 0`: it has no surface, and changes only when other gates do."""
    return condition.clone()


GATES = (kink, jump, level, held)
