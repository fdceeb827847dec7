"""Finds a place in a function's working memory for each of its temporary buffers."""

from collections.abc import Iterable, Mapping, Sequence

import torch

from .values import Buffer

SMALL = 32  # elements; such a buffer is best a local array, which the compiler keeps in registers
ALIGNMENT = 64  # bytes: a cache line, and the widest vector


def _bytes(buffer: Buffer) -> int:
    return buffer.size * (4 if buffer.dtype == torch.float32 else 8)


def rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def aligned_bytes(buffer: Buffer) -> int:
    return rounded_up(_bytes(buffer), ALIGNMENT)


def lifetimes(uses: Iterable[Iterable[Buffer]]) -> dict[Buffer, tuple[int, int]]:
    """The first and the last of `uses` that has each buffer, in the order of the first."""
    found: dict[Buffer, tuple[int, int]] = {}
    for place, buffers in enumerate(uses):
        for buffer in sorted(buffers, key=lambda buffer: buffer.name):
            found[buffer] = found.get(buffer, (place,))[0], place
    return found


def lay_out(
    lives: Mapping[Buffer, tuple[int, int]], may_overwrite: Mapping[Buffer, list[Buffer]]
) -> tuple[dict[Buffer, int], int]:
    """Each buffer's offset, and the bytes for all. A large one takes memory that is free again."""
    offsets, held, needed = {}, list[tuple[int, int, Buffer]](), 0
    for buffer, (first, _) in lives.items():
        if buffer.size > SMALL:
            held = sorted((h for h in held if lives[h[2]][1] >= first), key=lambda h: h[0])
            spent = [
                b for b in may_overwrite.get(buffer, ()) if b in lives and lives[b][1] == first
            ]
            size = aligned_bytes(buffer)
            start = next((at for at, _, b in held if b in spent), _first_gap(held, size))
            held.append((start, start + size, buffer))
            offsets[buffer], needed = start, max(needed, start + size)
    for buffer in lives:
        if buffer.size <= SMALL:
            offsets[buffer], needed = needed, needed + rounded_up(_bytes(buffer), 8)
    return offsets, rounded_up(needed, ALIGNMENT)


def _first_gap(held: Sequence[tuple[int, int, Buffer]], size: int) -> int:
    start = 0
    for begin, end, _ in held:
        if begin - start >= size:
            break
        start = max(start, end)
    return start
