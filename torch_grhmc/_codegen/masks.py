"""Lets the backward pass of a ReLU read its mask off the output, so the input need not be kept."""

from torch.fx import Graph, Node

from .._graph.nodes import name_of


def is_zero(node: object) -> bool:
    """The zero of a `relu`, which as a literal turns a blend into a mask."""
    if not isinstance(node, Node) or node.op != "get_attr" or node.meta["shape"]:
        return False
    return bool(node.meta["value"] == 0)


def read_masks_off_outputs(graph: Graph) -> None:
    """After `y = where(x > 0, x, 0)`, use `y > 0` for `x > 0`."""
    place = {node: number for number, node in enumerate(graph.nodes)}
    for node in list(graph.nodes):
        if name_of(node) != "where":
            continue
        mask, x, other = node.args
        if name_of(mask) == "gt" and mask.args == (x, 0) and is_zero(other):
            with graph.inserting_after(node):
                again = graph.call_function(mask.target, (node, 0))
            again.meta.update(mask.meta)
            mask.replace_all_uses_with(again, lambda user: place[user] > place[node])  # noqa: B023
