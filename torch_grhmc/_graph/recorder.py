"""Records the ATen operations that depend on chosen inputs as a functional graph.

Operations run for real. One that sees no *live* tensor (an input, or a result computed from one)
is not recorded: its result enters the graph as a constant, so it is computed once.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node

from .internals import (
    DispatchMode,
    OpOverload,
    op_name,
    storage_id,
    suspended,
    tree_map_only,
    written_arguments,
)
from .memory import Memory, layout_key
from .nodes import Origin, prune

aten = torch.ops.aten

LARGE = 200_000  # elements; recording does not keep larger values alive

READS = {"_local_scalar_dense", "equal", "allclose"}
CHECKS = {"_linalg_check_errors", "_assert_async", "_assert_tensor_metadata"}
_COPIES = {"clone", "detach", "alias", "lift_fresh", "lift_fresh_copy", "_lazy_clone"}
_RESHAPES = {"view", "_unsafe_view", "_reshape_alias"}
_SHAPE_ONLY = {
    *(f"{fill}_like" for fill in ("zeros", "ones", "full", "empty")),
    *(f"new_{fill}" for fill in ("zeros", "ones", "full", "empty", "empty_strided")),
    "is_same_size",
}


def tensors_in(*trees: Any) -> list[Tensor]:
    found = []
    for tree in trees:
        if isinstance(tree, Tensor):
            found.append(tree)
        elif isinstance(tree, (list, tuple)):
            found.extend(tensors_in(*tree))
        elif isinstance(tree, dict) and tree:
            found.extend(tensors_in(*tree.values()))
    return found


def _copy(target: Tensor, source: Tensor, non_blocking: bool = False) -> Tensor:
    return source.to(target.dtype).expand(target.shape)


def _fill(target: Tensor, value: Any = 0) -> Tensor:
    return _copy(target, value) if isinstance(value, Tensor) else torch.full_like(target, value)


_WRITERS: dict[str, Callable[..., Tensor]] = {
    "copy_": _copy,
    "fill_": _fill,
    "zero_": _fill,
    "_index_put_impl_": lambda x, at, values, add=False, unsafe=False: aten.index_put(
        x, at, values, add
    ),
}


class Recorder(DispatchMode):
    """Use as a context manager, between `input` and `finish`. Subclasses override `dispatch`."""

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self.origin: Origin | None = None
        self._memories: dict[int, Memory] = {}
        self._constants: dict[int, dict[Hashable, tuple[Tensor, Node]]] = {}

    def input(self, tensor: Tensor) -> Tensor:
        """Make `tensor`, which must own its storage, the graph's next input."""
        with suspended():
            self._bind(tensor, self.graph.placeholder(f"input_{len(self.graph.nodes)}"))
        return tensor

    def finish(self, outputs: Any) -> Graph:
        with suspended():
            self.graph.output(self._nodes(outputs))
        prune(self.graph)
        return self.graph

    def is_live(self, *trees: Any) -> bool:
        for tensor in tensors_in(*trees):
            if tensor.layout == torch.strided and storage_id(tensor) in self._memories:
                return True
        return False

    def node(self, tensor: Tensor) -> Node:
        with suspended():
            return self._node(tensor)

    def record(self, function: Callable[..., Any], *args: Any, effect: bool = False) -> Any:
        """Call `function`, whose results must be new tensors, and record it as one node."""
        with suspended():
            node = self._add(function, self._nodes(args), {})
            node.meta["effect"] = effect
            result = function(*args)
            self._bind(result, node)
        return result

    def forgetting_saved_tensors(self) -> Any:
        """A context in which autograd keeps only the nodes of large values, which is all that
        recording a backward pass needs."""

        def pack(tensor: Tensor) -> Any:
            if tensor.numel() < LARGE or not self.is_live(tensor):
                return tensor.detach()
            return self.node(tensor), tensor.device

        def unpack(packed: Any) -> Any:
            if isinstance(packed, Tensor):
                return packed
            node, device = packed
            with suspended():
                stand_in = torch.zeros(node.meta["shape"], dtype=node.meta["dtype"], device=device)
                self._bind(stand_in, node)
            return stand_in

        return torch.autograd.graph.saved_tensors_hooks(pack, unpack)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.dispatch(op, tuple(args), kwargs or {})

    def dispatch(self, op: OpOverload, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = op_name(op)
        written = [args[at] if at < len(args) else kwargs[n] for at, n in written_arguments(op)]
        if name in _SHAPE_ONLY or not self.is_live(args, kwargs):
            for tensor in tensors_in(written):
                self._release(tensor)
            return op(*args, **kwargs)
        if name in CHECKS:
            return None
        if name in ("_foreach_copy_", "_foreach_zero_"):
            with self:
                for each in zip(*args[:2], strict=True):
                    getattr(aten, name.removeprefix("_foreach_"))(*each)
            return None
        if name in READS:
            raise NotImplementedError("a value that varies is read into Python")
        if written:
            return self._mutate(op, args, kwargs, written[0])
        if name == "as_strided" or (op.is_view and self._is_stale(args[0])):
            return op(*args, **kwargs)  # `_assemble` finds its elements if it is ever read
        if name in ("index", "index_put"):
            args = (args[0], self._without_masks(args[1]), *args[2:])
        node_args, node_kwargs = self._nodes(args), self._nodes(kwargs)
        result = op(*args, **kwargs)
        if name in _COPIES:
            node = node_args[0]
        elif name in _RESHAPES:
            node = self._add(aten.reshape.default, (node_args[0], list(result.shape)), {})
        else:
            node = self._add(op, node_args, node_kwargs)
        self._bind(result, node)
        return result

    def _without_masks(self, indices: Sequence[Tensor | None]) -> list[Tensor | None]:
        """A constant mask as its places. To count them at each use, the host would have to wait."""
        places: list[Tensor | None] = []
        for index in indices:
            if index is None or index.dtype != torch.bool or self.is_live(index) or not index.ndim:
                places.append(index)
            else:
                places += [axis.contiguous() for axis in index.nonzero(as_tuple=True)]
        return places

    def _mutate(self, op: OpOverload, args: Any, kwargs: dict[str, Any], target: Tensor) -> Any:
        name = op_name(op)
        pure = _WRITERS.get(name) or getattr(aten, name.strip("_").replace("__i", "__"), None)
        if name.startswith("__i"):
            pure = getattr(operator, f"__{name[3:]}")
        outs = {n for at, n in written_arguments(op) if at >= len(args)}
        if pure is None or len(written_arguments(op)) > 1:
            raise NotImplementedError(f"the in-place operation `{name}` has no functional form")
        with self:
            value = pure(*args, **{k: v for k, v in kwargs.items() if k not in outs})
            value = value if value.dtype == target.dtype else value.to(target.dtype)
        node = self._node(value)
        if torch.Tag.inplace_view in op.tags:
            op(*args, **kwargs)
            self._memories[storage_id(target)].remember(target, node)
            return target
        if target.shape != value.shape:
            target.resize_(value.shape)
        if not self.is_live(target):
            size = target.untyped_storage().nbytes() // target.element_size()
            whole = target.as_strided((size,), (1,), 0)
            before = self._node(whole.clone())
            self._release(target)
            self._memories[storage_id(target)] = Memory(whole, before)
        target.copy_(value.clone())
        self._memories[storage_id(target)].write(target, node)
        return target

    def _release(self, tensor: Tensor) -> None:
        """Give the graph its own copy of a constant that is about to be overwritten."""
        for _, node in self._constants.pop(storage_id(tensor), {}).values():
            node.meta["value"] = node.meta["value"].clone()

    def _is_stale(self, tensor: Tensor) -> bool:
        memory = self._memories.get(storage_id(tensor))
        return memory is not None and memory.current(tensor) is None

    def _nodes(self, tree: Any) -> Any:
        if isinstance(tree, Tensor):
            return self._node(tree)
        if isinstance(tree, (list, tuple)):
            return (tuple if isinstance(tree, tuple) else list)(map(self._nodes, tree))
        if isinstance(tree, dict):
            return {key: self._nodes(item) for key, item in tree.items()}
        return tree

    def _node(self, tensor: Tensor) -> Node:
        memory = self._memories.get(storage_id(tensor))
        if memory is not None:
            return memory.current(tensor) or self._assemble(memory, tensor)
        known = self._constants.setdefault(storage_id(tensor), {})
        if layout_key(tensor) not in known:
            node = self.graph.create_node("get_attr", f"constant_{len(self.graph.nodes)}")
            node.meta.update(value=tensor.detach(), shape=tensor.shape, dtype=tensor.dtype)
            known[layout_key(tensor)] = tensor, node
        return known[layout_key(tensor)][1]

    def _assemble(self, memory: Memory, view: Tensor) -> Node:
        """Gather the elements of `view` from the writes that last set them."""

        def add(op: Any, args: tuple[Any, ...], shape: Sequence[int]) -> Node:
            node = self._add(op, args, {})
            node.meta.update(shape=torch.Size(shape), dtype=view.dtype)
            return node

        owner, place = memory.owners(view)
        used, runs = owner.unique_consecutive(return_inverse=True)
        is_in_runs = len(used) == len(used.unique())  # so that joining them may need no gather
        used, owner = (used, runs) if is_in_runs else owner.unique(return_inverse=True)
        writes = [memory.writes[number] for number in used.tolist()]
        parts = [add(aten.reshape.default, (node, [-1]), [w.shape.numel()]) for w, node in writes]
        ends = torch.tensor([0] + [layout.shape.numel() for layout, _ in writes]).cumsum(0)
        node = parts[0] if len(parts) == 1 else add(aten.cat.default, (parts,), [int(ends[-1])])
        place = place + ends[owner]
        if not torch.equal(place, torch.arange(int(ends[-1]))):
            index = self._node(place.to(view.device))
            node = add(aten.index_select.default, (node, 0, index), place.shape)
        node = add(aten.reshape.default, (node, list(view.shape)), view.shape)
        memory.remember(view, node)
        return node

    def _add(self, target: Any, args: Any, kwargs: dict[str, Any]) -> Node:
        node = self.graph.create_node(
            "call_function", target, name=f"value_{len(self.graph.nodes)}"
        )
        # Given to `create_node`, they would be searched for symbols, which is five times as slow.
        node.args = tuple(args)
        if kwargs:
            node.kwargs = kwargs
        node.meta["origin"] = self.origin
        return node

    def _bind(self, result: Any, node: Node) -> None:
        if isinstance(result, list | tuple):
            for place, item in enumerate(result):
                if isinstance(item, Tensor):
                    self._bind(item, self._add(operator.getitem, (node, place), {}))
        elif isinstance(result, Tensor):
            node.meta.update(shape=result.shape, dtype=result.dtype)
            memory = self._memories.get(storage_id(result))
            if memory is None:
                self._memories[storage_id(result)] = Memory(result, node)
            elif memory.current(result) is None:
                memory.remember(result, node)


def record(function: Callable[..., Any], *examples: Tensor, by: Recorder | None = None) -> Graph:
    """The graph of `function`, with one input for each of `examples`."""
    recorder = by or Recorder()
    inputs = tree_map_only(Tensor, lambda t: recorder.input(t.detach().clone()), examples)
    with recorder:
        outputs = function(*inputs)
    return recorder.finish(outputs)
