"""One step of the chain: a leapfrog step with friction, on the gradient of one batch."""

import dataclasses

import torch
from torch import Tensor
from torch.linalg import vector_norm

STEPS_PER_REFRESH = 4  # since random numbers cost more than all the rest of a step
# A chain in balance reaches neither limit. Both are in standard deviations of the momentum.
_LARGEST_CHANGE = 3.0  # of a kick, from the last one. Its usual sd is under 0.5
_FASTEST = 6.0  # so that a chain which is still falling does not fly far up the other side


@dataclasses.dataclass(frozen=True)
class State:
    """The first three have an entry for each coordinate, and the rest are single numbers."""

    momentum: Tensor
    stride: Tensor  # the step size, times the coordinate's scale
    last_gradient: Tensor
    has_last: Tensor  # one, or zero if `last_gradient` is of other coordinates
    # The step only writes these, for those who tune it.
    strain: Tensor  # the largest sum of the squares of `excess` in any step
    limited: Tensor  # counts the strides and the momenta that a limit has cut
    kinetic: Tensor  # the temperature at the last refresh
    heat: Tensor  # the share of that temperature which the batches are expected to bring in
    removed: Tensor  # the share that was left out of the last refresh


@dataclasses.dataclass(frozen=True)
class Settings:
    curvature: Tensor  # of the likelihood, along each coordinate
    batch_noise: Tensor  # the variance of a gradient, over that curvature
    damping: Tensor  # the step size times the friction
    cooling: Tensor  # the share of the expected heat that is left out of the refreshes


def step(state: State, gradient: Tensor, settings: Settings, noise: Tensor | None = None) -> None:
    """Update `state`, and replace `gradient` by the move of the coordinates.

    The gradient g is that of minus the log density. With the stride s and the momentum p,

        excess = s |g - last g| / 3
        s <- s / sqrt(max(excess, 1))
        p <- clip(p - s g, -6, 6)
        move = s p

    A kick changes from one step to the next by the square of the stride, in units of the
    coordinate's true sd. So the second line shrinks at once any stride that proves far too long.

    Every fourth step is given standard normal `noise`, which it uses up. It refreshes the momentum
    in the middle of its move, as in BAOAB (Leimkuhler and Matthews, 2013), and adds so much less
    noise as the batches have brought in:

        heat = s^2 batch_noise curvature / (2 damping)
        c = exp(-4 damping)
        new p = c p + sqrt((1 - c^2) max(1 - cooling heat, 0)) noise
        move = s (p + new p) / 2
    """
    stride, momentum = state.stride, state.momentum
    # This works in the memory of the last gradient, since a model may fill most of a device.
    excess = state.last_gradient.sub_(gradient).mul_(stride).abs_()
    excess.mul_(state.has_last / _LARGEST_CHANGE)
    state.strain.copy_(state.strain.maximum(vector_norm(excess).square()))
    factor = excess.clamp_(min=1.0).rsqrt_()
    stride.mul_(factor)
    state.limited.add_(factor.lt_(1.0).sum())

    momentum.addcmul_(stride, gradient, value=-1)
    state.limited.add_(torch.abs(momentum, out=factor).gt_(_FASTEST).sum())
    momentum.clamp_(-_FASTEST, _FASTEST)
    state.last_gradient.copy_(gradient)
    state.has_last.fill_(1.0)
    if noise is None:
        torch.mul(stride, momentum, out=gradient)
        return

    heat = torch.mul(stride, settings.curvature, out=gradient).mul_(stride)
    heat.mul_(settings.batch_noise / (2 * settings.damping))
    state.heat.copy_(heat.mean())
    removed = heat.mul_(settings.cooling).clamp_(max=1.0)
    state.removed.copy_(removed.mean())
    decay = STEPS_PER_REFRESH * settings.damping
    noise.mul_(removed.sub_(1).mul_(torch.expm1(-2 * decay)).sqrt_())
    new = noise.addcmul_(momentum, torch.exp(-decay))
    torch.add(momentum, new, out=gradient).mul_(stride).mul_(0.5)
    momentum.copy_(new)
    state.kinetic.copy_(vector_norm(new).square() / len(new))
