"""One mini-batch chain's own copy of the model, and the gradients that it gives the chain."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, distributed, nn

from torch_grhmc import adapters

from .._data.batches import Batch, in_pieces
from .._formats import with_scales
from .._inspection.network import copied
from .._model.build import Model
from .._model.target import Replica
from . import starts

_HELD_SHARE = 0.6  # of the descent, for which slow starters wait; its rest shows their curvature
# Compiled code takes a batch in blocks of so many rows, which stay in the cache. A smaller batch is
# filled up to a multiple of the second number.
_BLOCK_ROWS, _VECTOR_ROWS = 128, 32
_ADDING = ("add rows", "add rows at the anchor")


@dataclasses.dataclass(frozen=True)
class Setup:
    """What all chains of a run share."""

    batch_rows: float
    total_steps: int
    draws: int
    temperature: float  # to begin with
    anchored: bool  # whether the gradient has a control variate
    rows_at_once: int
    ranks: adapters.Ranks
    dtype: torch.dtype  # of the draws
    store: Any
    compile: bool | str = False  # "auto" says nothing of a network that it cannot trace
    descent_steps: int | None = None  # the least, if not the usual number

    def summed(self, replica: Replica, batches: Iterable[Batch], weight: float) -> list[Tensor]:
        """As `Replica.summed`, with the rows shared among the ranks."""
        ranks = self.ranks
        if ranks.size > 1:
            batches = (batch.take(slice(ranks.rank, None, ranks.size)) for batch in batches)
        sums = replica.summed(in_pieces(batches, self.rows_at_once), weight)
        if ranks.size == 1:
            return sums
        flat = torch.cat([part.flatten() for part in sums])
        distributed.all_reduce(flat)
        parts = flat.split([part.numel() for part in sums])
        return [new.view(old.shape).to(old) for new, old in zip(parts, sums, strict=True)]


def replica_of(model: Model) -> Replica:
    """It shares the frozen weights."""
    frozen = [weight for weight in model.network.parameters() if not weight.requires_grad]
    network = copied(model.network, [*model.network.front.originals, *frozen])
    weight = next(network.parameters())
    precision = torch.promote_types(weight.dtype, torch.float32)
    return Replica(network, copied(model.likelihood).to(weight.device, precision))


class Walker:
    """With an anchor, a batch's gradient is taken less the same batch's at the anchor, plus all the
    rows' gradient there. Near the anchor that has far less noise (Baker and others, 2019)."""

    def __init__(self, model: Model, setup: Setup, start: Mapping[str, Tensor], seed: int) -> None:
        self._model, self._setup = model, setup
        self.replica = replica = replica_of(model)
        replica.take({name: start[name] for name in start.keys() & replica.sampled.keys()})
        self._norms = untrained_norms(replica)
        self._anchor = replica_of(model) if setup.anchored else None
        # The mean loss of all the rows, and its gradient.
        self._at_anchor = _zero_sums(replica) if setup.anchored else []
        self._held = {
            name: mask.to(replica.sampled[name])
            for name, mask in starts.held_at_first(model).items()
            if name in replica.sampled
        }
        self._names = {id(weight): name for name, weight in replica.weights.items()}
        self._groups = [self._group(*pair) for pair in replica.sampled.items()]
        self._rows = max(round(model.data.total), model.data.count)  # of which the loss is the mean
        self.chain = adapters.Chain(
            adapters.Problem(self._rows, 1 + self._noise(), setup.temperature, seed, "auto"),
            setup.total_steps,
            setup.draws,
            module=replica if self._norms else None,
            store=setup.store,
            dtype=setup.dtype,
            ranks=distributed.group.WORLD if setup.ranks.size > 1 else None,
        )
        if setup.descent_steps:
            self.chain.schedule.descent_steps = setup.descent_steps
        self.start()
        if (earlier := model.choices.earlier) and not earlier.rests_on_descent:
            scales = {
                n.removeprefix("prior."): v for n, v in start.items() if n.startswith("prior.")
            }
            self.chain.skip_descent(scales)

    def _noise(self) -> float:
        """The variance of a gradient, over the curvature."""
        data, setup = self._model.data, self._setup
        if setup.anchored:
            return 2 * setup.temperature * self._model.weight_count / setup.batch_rows
        return max(data.total / setup.batch_rows - data.total / data.count, 0.0)

    def _group(self, name: str, parameter: nn.Parameter) -> dict[str, Any]:
        """The chain applies a normal prior itself. Any other goes into the loss."""
        prior, weight = self._model.prior, self._names.get(id(parameter))
        group = {"params": [parameter], "param_names": [name]}
        if weight is None or not prior.is_normal(weight):
            return group | {"prior_scale": None, "prior_mean": 0.0}
        return group | {
            "prior_scale": prior.base[weight],
            "prior_mean": prior.centres.get(weight, 0.0),
        }

    def start(self) -> None:
        """Make the chain's tensors, at first or after it has begun again."""
        sampled = {id(parameter): name for name, parameter in self.replica.sampled.items()}
        scales = self._model.prior.layout({n: sampled[number] for number, n in self._names.items()})
        self._process = self.chain.start(self._groups, list(self.replica.modules()), scales)

    def move_anchor(self, batches: Iterable[Batch], rows: int) -> None:
        assert self._anchor is not None
        self._anchor.take(self.replica.sampled)
        found = self._setup.summed(self._anchor, batches, self._share(rows))
        adapters.copy_each(self._at_anchor, found)

    def _share(self, rows: float) -> float:
        """Of each row's log likelihood in the mean loss, from a batch of that many."""
        return -(self._model.data.count / self._rows) / rows

    @property
    def _replicas(self) -> list[Replica]:
        return [self.replica] if self._anchor is None else [self.replica, self._anchor]

    def step(self, batch: Batch, usual_rows: float) -> None:
        """Each row counts the same, however large its batch."""
        for layer in self._norms.values():  # one row has no spread
            layer.training = batch.rows >= 2 * self._setup.ranks.size
        share = self._share(usual_rows)
        sums = [self._setup.summed(replica, [batch], share) for replica in self._replicas]
        self._hand_over(sums, float(self.chain.schedule.step < self._held_until))
        del sums
        self.chain.step()

    @property
    def _held_until(self) -> float:
        return _HELD_SHARE * self.chain.schedule.descent_end

    @torch.no_grad()
    def _hand_over(self, sums: Sequence[list[Tensor]], is_held: float | Tensor) -> None:
        """Give the chain the mean loss and its gradient, from each replica's `sums` for a batch."""
        totals = sums[0]
        if self._anchor is not None:
            triples = zip(*sums, self._at_anchor, strict=True)
            totals = [here - there + whole for here, there, whole in triples]
        loss, slopes = totals[0], dict(zip(self.replica.sampled, totals[1:], strict=True))
        with torch.enable_grad():
            rest = -self._rest_of_the_prior() / self._rows
        if isinstance(rest, Tensor):
            parts = torch.autograd.grad(
                rest, list(self.replica.sampled.values()), allow_unused=True
            )
            loss = loss + rest
            slopes |= {
                n: slopes[n] + p for n, p in zip(slopes, parts, strict=True) if p is not None
            }
        slopes |= {name: slopes[name] * (1 - is_held * mask) for name, mask in self._held.items()}
        adapters.copy_each(self._process.weights.gradients, list(slopes.values()))
        self._process.losses.last.copy_(loss)

    def _rest_of_the_prior(self) -> Tensor | float:
        prior, total = self._model.prior, self.replica.likelihood.log_prior()
        for name, weight in self.replica.weights.items():
            if not prior.is_normal(name):
                total = total + prior.fixed_log_density(name, weight)
        return total  # type: ignore[no-any-return]

    def compile(self, rows: Batch, earlier: adapters.Build | None) -> adapters.Build:
        """For `advance`, whose batches come from these `rows`."""
        sources: list[Tensor] = []
        rows.map(sources.append)  # type: ignore[arg-type]
        size = min(_BLOCK_ROWS, _VECTOR_ROWS * math.ceil(self._setup.batch_rows / _VECTOR_ROWS))
        blocks = adapters.RowBlocks(sources, size, self._process.losses.last.dtype)
        sums = [_zero_sums(replica) for replica in self._replicas]
        for replica in self._replicas:
            replica.look_for_detach(rows.take(slice(size)))

        def add_rows(replica: Replica, totals: list[Tensor], share: Tensor) -> None:
            targets = iter(blocks.targets)
            batch = rows.map(lambda like: next(targets).to(like.dtype).contiguous())
            found = replica.summed([batch], share * blocks.mask)
            for total, part in zip(totals, found, strict=True):
                total.add_(part)

        def hand_over(is_held: Tensor) -> None:
            self._hand_over(sums, is_held)
            for total in itertools.chain(*sums):
                total.zero_()

        routines = {"hand over": adapters.Routine(hand_over, numbers=1, module=self.replica)}
        for name, replica, totals in zip(_ADDING, self._replicas, sums, strict=False):
            function = functools.partial(add_rows, replica, totals)
            routines[name] = adapters.Routine(function, 1, blocks=blocks, module=replica)
        own = [*itertools.chain(*sums), *self._at_anchor]
        own += self._anchor.sampled.values() if self._anchor else []
        tensors = blocks.tensors() | {f"own {at}": tensor for at, tensor in enumerate(own)}
        return self.chain.compile(routines, tensors, earlier)

    def advance(self, batches: Sequence[tuple[Tensor, float]]) -> None:
        """As `step`, once it is compiled, for pairs of the rows' numbers and the usual count."""
        adding, held = _ADDING[: len(self._replicas)], self._held_until - self.chain.schedule.step
        gradients = []
        for ahead, (rows, usual_rows) in enumerate(batches):
            sums = [(name, (rows, self._share(usual_rows))) for name in adding]
            gradients.append([("write", ()), *sums, ("hand over", (float(ahead < held),))])
        self.chain.advance(gradients)

    @torch.no_grad()
    def on_each(self, batch: Batch, function: Callable[[Batch], Tensor]) -> Tensor:
        """A function of the replica for each row. Every rank gets the first one's values."""
        found = []
        for piece in in_pieces([batch], self._setup.rows_at_once):
            for layer in self._norms.values():
                layer.training = piece.rows > 1
            found.append(function(piece))
        return self._setup.ranks.gather(torch.cat(found).cpu().double())[0]  # type: ignore[no-any-return]

    def findings(self) -> adapters.Findings:
        """With only the buffers that differ between draws."""
        found = self.chain.findings()
        for name in list(found.posterior.buffers):
            if name.rpartition(".")[0] not in self._norms:
                del found.posterior.buffers[name]
                found.posterior.descent.pop(name, None)
        return found

    def state(self) -> dict[str, Any]:
        anchor = {} if self._anchor is None else self._anchor.sampled
        return {
            "sampler": {"sampler": adapters.wrapped(self.chain.state())},
            "norms": {name: dict(layer.named_buffers()) for name, layer in self._norms.items()},
            "anchor": {name: parameter.detach() for name, parameter in anchor.items()},
            "at_anchor": self._at_anchor,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.chain.restore(with_scales(adapters.content_of(state["sampler"]), state))
        self.start()
        for name, buffers in state["norms"].items():
            self._norms[name].load_state_dict(buffers, strict=False)
        if self._anchor is not None:
            self._anchor.take(state["anchor"])
            for own, part in zip(self._at_anchor, state["at_anchor"], strict=False):
                own.copy_(part)


def _zero_sums(replica: Replica) -> list[Tensor]:
    slopes = [p.new_zeros(p.shape) for p in replica.sampled.values()]
    return [slopes[0].new_zeros(()), *slopes]


def untrained_norms(module: nn.Module) -> dict[str, Any]:
    """The BatchNorm layers that have seen no data, and so have no statistics to keep."""
    found = {}
    for name, layer in module.named_modules():
        if isinstance(layer, nn.modules.batchnorm._BatchNorm) and layer.running_var is not None:
            assert layer.running_mean is not None
            if bool((layer.running_var == 1).all()) and not layer.running_mean.any():
                found[name] = layer
    return found
