"""Watches the operations of a pass through a network."""

from typing import Any

from torch import Tensor

from torch_grhmc.adapters import DispatchMode

# Their arguments begin with the indexed tensor, its axis and the indices.
_ALONG_AN_AXIS = frozenset(
    """index_select gather scatter scatter_add scatter_reduce index_add index_copy index_fill
    index_reduce""".split()
)


def name_of(op: Any) -> str:
    """`add` for both `add` and `add_`."""
    return str(op.overloadpacket.__name__).removesuffix("_")


class IndexGuard(DispatchMode):
    """Raises IndexError on the host. On CUDA an index out of range is an assertion in a kernel,
    after which the process can use the GPU no more."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, pairs = name_of(op), []
        if name in _ALONG_AN_AXIS and args[0].ndim:
            pairs = [(args[2], args[0].shape[args[1]])]
        elif name in ("embedding", "_embedding_bag"):
            pairs = [(args[1], len(args[0]))]
        elif name in ("index", "index_put", "_index_put_impl"):
            pairs = list(zip(args[1], args[0].shape, strict=False))
        for index, length in pairs:
            if not isinstance(index, Tensor) or not index.numel():
                continue
            if index.itemsize == 1:  # a mask, which torch checks itself; it may span several axes
                break
            if index.max() >= length or index.min() < (-length if name.startswith("index") else 0):
                raise IndexError(f"an index is out of range for an axis of length {length}")
        return op(*args, **(kwargs or {}))
