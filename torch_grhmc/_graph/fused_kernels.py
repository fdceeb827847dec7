"""Fused operations, most of which torch has only on a GPU, in terms of plain ones.

For sampling, those of cuDNN and attention are switched off by `borrow.plain_kernels`. The last
result of each of these is for its own backward kernel, which is never used.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def _biased(gates: Tensor, bias: Tensor | None) -> Tensor:
    return gates if bias is None else gates + bias


def _lstm_cell(
    from_input: Tensor,
    from_state: Tensor,
    cell: Tensor,
    input_bias: Tensor | None = None,
    state_bias: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    gates = _biased(from_input, input_bias) + _biased(from_state, state_bias)
    admit, forget, candidate, emit = gates.split(cell.shape[1], 1)
    cell = forget.sigmoid() * cell + admit.sigmoid() * candidate.tanh()
    return emit.sigmoid() * cell.tanh(), cell, gates


def _gru_cell(
    from_input: Tensor,
    from_state: Tensor,
    state: Tensor,
    input_bias: Tensor | None = None,
    state_bias: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    given, held = _biased(from_input, input_bias), _biased(from_state, state_bias)
    reset, keep, new = given.split(state.shape[1], 1)
    own_reset, own_keep, own_new = held.split(state.shape[1], 1)
    candidate = (new + (reset + own_reset).sigmoid() * own_new).tanh()
    return candidate + (keep + own_keep).sigmoid() * (state - candidate), given


def _rms_norm(
    x: Tensor, shape: Sequence[int], weight: Tensor | None, eps: float | None
) -> tuple[Tensor, Tensor]:
    squares = (x * x).mean(list(range(-len(shape), 0)), keepdim=True)
    factor = (squares + (torch.finfo(x.dtype).eps if eps is None else eps)).rsqrt()
    return (x * factor if weight is None else x * factor * weight), factor


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    dropout: float = 0.0,
    is_causal: bool = False,
    attn_mask: Tensor | None = None,
    scale: float | None = None,
) -> tuple[Tensor, Tensor]:
    options = {"scale": scale, "enable_gqa": query.shape[1] != key.shape[1]}
    plain = torch.ops.aten._scaled_dot_product_attention_math
    return plain.default.decompose(query, key, value, attn_mask, dropout, is_causal, **options)  # type: ignore[no-any-return]


PLAIN_FORMS: dict[str, Callable[..., Any]] = {
    "_thnn_fused_lstm_cell": _lstm_cell,
    "_thnn_fused_gru_cell": _gru_cell,
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
    "_fused_rms_norm": _rms_norm,
}
