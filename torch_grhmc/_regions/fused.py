"""The gradient of a large network as torch itself would compute it, for the torch engine.

Lowering takes layers apart, which suits the compiler and lets every kink be watched. Where none is
watched, torch's own kernels for the whole layers are several times faster.
"""

import dataclasses

import torch
from torch.fx import Graph

from .._graph.borrow import plain_kernels
from .frozen import Frozen
from .lowering import Lowering
from .target import moved

# With its kinks absorbed, each has the value and the gradient of its lowered form.
_WHOLE = frozenset(
    "relu leaky_relu hardtanh convolution native_layer_norm native_batch_norm".split()
)


def fused_gradient(model: Frozen, dtype: torch.dtype) -> Graph:
    """As `model.gradient`, in `dtype`. The model must have no bits."""
    target = model.target
    assert target.unlowered is not None and not model.bits
    with plain_kernels():
        start = target.layout.split(target.position.to(target.reference.home, torch.float64))
        graph = Lowering(kept=_WHOLE).lower(target.unlowered, list(start.values()))
    whole = moved(dataclasses.replace(target, graph=graph), dtype, target.position.device)
    return Frozen(whole, absorb=True).gradient
