"""The widths of a perceptron for the exact sampler. Checkpoints of format 3 rely on these rules."""

from .._sampling.plan import CORE_SECONDS, row_seconds

# Two ReLU layers predicted better than one of twice the width, and as well as smooth ones. A layer
# is made wider only if there are as many rows as it has weights, and time to sample them.
_WIDTHS = (24, 32, 48, 64)
_ENOUGH_STEPS = 400_000  # of all chains, for a wider network to be no worse
_FEW_ROWS = 150  # which cannot inform a second layer
_MANY_ROWS = 20_000  # for mini-batches to save enough
_TOO_FEW_STEPS = 50_000  # of the exact sampler; a wide network on mini-batches then does better
_MINIBATCH_WIDTH = 128  # its products cost about as much as the rest of a mini-batch step


def row_seconds_of(columns: int, width: int = _WIDTHS[0]) -> float:
    return row_seconds(width * (columns + width), 4 * width)


def hidden_widths(
    rows: int, columns: int, seconds: float | None, wide_if_slow: bool = True
) -> list[int]:
    if rows < _FEW_ROWS:
        return [_WIDTHS[1]]

    def steps(width: int) -> float:
        return (seconds or CORE_SECONDS) / (rows * row_seconds_of(columns, width))

    if wide_if_slow and rows >= _MANY_ROWS and steps(_WIDTHS[0]) < _TOO_FEW_STEPS:
        return [_MINIBATCH_WIDTH] * 2
    fitting = [w for w in _WIDTHS if w * w <= rows and steps(w) >= _ENOUGH_STEPS]
    return [max(fitting, default=_WIDTHS[0])] * 2
