"""Tells whether one compiled step can serve other numbers of rows."""

from collections.abc import Collection

from torch.fx import Node

from .._graph.catalogue import VIEWS
from .._graph.nodes import name_of
from .._regions.frozen import frozen
from .._regions.target import Target
from .statements import Arithmetic, Subroutine

_FEWEST_ROWS = 32  # a shorter axis is as likely to hold columns or classes


def why_tied_to_rows(target: Target, lengths: Collection[int]) -> str:
    """Empty unless the step's code depends on one of the `lengths` of the data's first axes."""
    lengths = {length for length in lengths if length >= _FEWEST_ROWS}
    if not lengths:
        return ""
    for name, shape in target.layout.shapes.items():
        if not lengths.isdisjoint(shape):
            return f"'{name}' has a value for each row"
    model = frozen(target, absorb=True)
    for site in model.sites:
        if not lengths.isdisjoint(site.shape):
            return f"each row has a jump or a wall of its own{site.origin}"
    examples = [target.position, target.position.new_zeros(model.bits)]
    arithmetic = Arithmetic(exact=model.needs_exact_rounding)

    def has_rows(node: Node) -> bool:
        is_work = node.op == "call_function" and name_of(node) not in VIEWS
        return is_work and not lengths.isdisjoint(node.meta.get("shape", ()))

    left = list(filter(has_rows, Subroutine(model.gradient, examples, arithmetic).graph.nodes))
    return "its rows depend on each other, as in a series or a normalisation" if left else ""
