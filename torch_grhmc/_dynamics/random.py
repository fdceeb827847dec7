"""Each chain's own random stream: SplitMix64 of a key and a counter.

The generator is two integer registers. A chain's draws therefore depend neither on the other
chains nor on how its steps are divided among calls, threads, ranks or restarts.
"""

import math

import torch
from torch import Tensor

from .state import Registers


def _signed(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63


_INCREMENT = _signed(0x9E3779B97F4A7C15)


def _shift_right(bits: Tensor, by: int) -> Tensor:
    return torch.bitwise_right_shift(bits, by) & (2 ** (64 - by) - 1)


def _scramble(bits: Tensor) -> Tensor:
    bits = (bits ^ _shift_right(bits, 30)) * _signed(0xBF58476D1CE4E5B9)
    bits = (bits ^ _shift_right(bits, 27)) * _signed(0x94D049BB133111EB)
    return bits ^ _shift_right(bits, 31)


def keys(seed: int, chain_numbers: Tensor) -> Tensor:
    base = _scramble(torch.full_like(chain_numbers, _signed(seed)) + _INCREMENT)
    return _scramble(base + chain_numbers * _INCREMENT).unsqueeze(1)


def _next_bits(s: Registers, count: int) -> Tensor:
    places = s.counter + torch.arange(count, device=s.counter.device)
    s.counter = s.counter + count
    return _scramble(s.key + places * _INCREMENT)


def uniform(s: Registers, count: int) -> Tensor:
    """(chains, count) in double precision, strictly between 0 and 1."""
    return (_shift_right(_next_bits(s, count), 12).double() + 0.5) * 2.0**-52


def exponential(s: Registers) -> Tensor:
    return -uniform(s, 1).log().to(s.position.dtype)


def normal(s: Registers) -> Tensor:
    """Shaped as the position, by the Box-Muller transform."""
    size = s.position.shape[1]
    radius = (-2 * uniform(s, size).log()).sqrt()
    return (radius * (2 * math.pi * uniform(s, size)).cos()).to(s.position.dtype)


def normal_pair(s: Registers) -> tuple[Tensor, Tensor]:
    """Two like `normal`, for a quarter of the work. They have single precision, and end at 6.8."""
    bits, dtype = _next_bits(s, s.position.shape[1]), s.position.dtype
    radius = (-2 * ((_shift_right(bits, 32).float() + 0.5) * 2.0**-32).log()).sqrt()
    angle = (bits & (2**32 - 1)).float() * (2 * math.pi * 2.0**-32)
    return (radius * angle.cos()).to(dtype), (radius * angle.sin()).to(dtype)
