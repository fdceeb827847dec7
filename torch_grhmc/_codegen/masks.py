"""Lets the backward pass of a ReLU read its mask off the output, so the input need not be kept."""

from torch.fx import Graph, Node

from .._graph.nodes import name_of


def is_zero(node: object) -> bool:
    """The zero of a `relu`, which as a literal turns a blend into a mask."""
    if not isinstance(node, Node) or node.op != "get_attr" or node.meta["shape"]:
        return False
    return bool(node.meta["value"] == 0)


def read_masks_off_outputs(graph: Graph) -> None:
    """After `y = where(~(x <= 0), x, 0)`, use y in the place of x for the mask."""
    place = {node: number for number, node in enumerate(graph.nodes)}
    for node in list(graph.nodes):
        if name_of(node) != "where" or name_of(node.args[0]) != "bitwise_not":
            continue
        mask, x, other = node.args
        (test,) = mask.args
        if name_of(test) == "le" and test.args == (x, 0) and is_zero(other):
            with graph.inserting_before(node.next):
                new_test = graph.call_function(test.target, (node, 0))
                new_mask = graph.call_function(mask.target, (new_test,))
            new_test.meta, new_mask.meta = dict(test.meta), dict(mask.meta)
            mask.replace_all_uses_with(new_mask, lambda user: place[user] > place[node])  # noqa: B023
