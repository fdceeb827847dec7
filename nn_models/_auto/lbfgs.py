"""L-BFGS with a backtracking line search. torch's own imports its compiler, which takes seconds."""

from collections.abc import Callable

import torch
from torch import Tensor

_ENOUGH_DECREASE = 1e-4  # Armijo's share of the decrease that the slope promises
_BACKTRACK, _MOST_BACKTRACKS = 0.25, 6


def minimize(loss: Callable[[Tensor], Tensor], point: Tensor, iterations: int) -> Tensor:
    """The coordinates should be scaled so that the curvature is about one."""

    def value_and_gradient(at: Tensor) -> tuple[float, Tensor]:
        at = at.detach().requires_grad_()
        value = loss(at)
        return float(value.detach()), torch.autograd.grad(value, at)[0]

    value, gradient = value_and_gradient(point)
    history: list[tuple[Tensor, Tensor]] = []
    for _ in range(iterations):
        move = _direction(gradient, history)
        for _ in range(_MOST_BACKTRACKS):
            new_value, new_gradient = value_and_gradient(point + move)
            if new_value <= value + _ENOUGH_DECREASE * float(gradient @ move):
                break
            move = move * _BACKTRACK
        else:
            break
        if move @ (new_gradient - gradient) > 0:
            history.append((move, new_gradient - gradient))
        point, value, gradient = point + move, new_value, new_gradient
    return point


def _direction(gradient: Tensor, history: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Nocedal's two loops, over the pairs of a move and the change of gradient that it made."""
    direction, shares = -gradient, []
    for move, change in reversed(history):
        shares.append(move @ direction / (move @ change))
        direction = direction - shares[-1] * change
    if history:
        move, change = history[-1]
        direction = direction * (move @ change / (change @ change))
    for (move, change), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (move @ change)) * move
    return direction
