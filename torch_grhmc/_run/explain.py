"""`explain`: what `sample` would make of a target."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from .._codegen.sizes import why_tied_to_rows
from .._graph.borrow import arrays_as_tensors
from .._graph.devices import on_the_host
from .._graph.internals import tree_flatten_with_path
from .._regions.report import Explanation, explanation
from .._regions.target import trace


@on_the_host()
def explain(
    target: nn.Module, *args: Any, constraints: Mapping[str, Any] | None = None
) -> Explanation:
    """List the kinks, jumps, walls and constraints that tracing finds, each with its source line.

    It also says if the compiled step will serve only this number of rows, and why.

    Args:
        target: A module whose ``forward`` returns a log density.
        *args: The arguments of ``forward``.
        constraints: As for :func:`sample`.

    Returns:
        A table to print.

    Examples:
        >>> "kink" in str(grhmc.explain(target, *data))
        True
    """
    traced = trace(target, args, constraints=constraints, automatic=True)
    table = explanation(traced)
    data = [leaf for _, leaf in tree_flatten_with_path(arrays_as_tensors(args))[0]]
    lengths = {len(v) for v in (*data, *target.buffers()) if isinstance(v, Tensor) and v.ndim}
    if traced.position.is_cpu and (reason := why_tied_to_rows(traced, lengths)):
        table.note = f"Another number of rows needs another build, since {reason}."
    return table
