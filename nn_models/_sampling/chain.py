"""One mini-batch chain: its own copy of the model, and the sampler that moves it."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, distributed, nn

import torch_grhmc as grhmc
from torch_grhmc import adapters

from .._data.batches import Batch, in_pieces
from .._formats import scales_of_chain
from .._inspection.network import copied
from .._model.build import Model
from .._model.target import Replica
from . import starts

_HELD_SHARE = 0.6  # of the descent, for which slow starters wait; its rest shows their curvature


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


class Chain:
    """With an anchor, a batch's gradient is taken less the same batch's at the anchor, plus all the
    rows' gradient there. Near the anchor that has far less noise (Baker and others, 2019)."""

    def __init__(self, model: Model, setup: Setup, start: Mapping[str, Tensor], seed: int) -> None:
        self._model, self._setup = model, setup
        self.replica = replica = replica_of(model)
        replica.take(start)
        self._norms = untrained_norms(replica)
        self._anchor = replica_of(model) if setup.anchored else None
        self._at_anchor: list[Tensor] = []  # the mean loss of all rows, and its gradient
        device = next(iter(replica.sampled.values())).device
        held = starts.held_at_first(model).items()
        self._free = {name: ~mask.to(device) for name, mask in held if name in replica.sampled}

        self._names = {id(weight): name for name, weight in replica.weights.items()}
        sampled = {id(parameter): name for name, parameter in replica.sampled.items()}
        self._renamed = {name: sampled[number] for number, name in self._names.items()}
        data, batch_rows = model.data, setup.batch_rows
        self._rows = rows = max(round(data.total), data.count)  # of which the loss is the mean
        if data.total != data.count:  # the noise of a batch grows with the weights
            batch_rows = rows / (1 + data.total / batch_rows - data.total / data.count)
        if setup.anchored:  # the noise is then as little as that of batches so much larger
            batch_rows = rows / (1 + 2 * setup.temperature * model.weight_count / setup.batch_rows)
        self.sampler = adapters.DrivenSampler(
            [self._group(name, parameter) for name, parameter in replica.sampled.items()],
            rows,
            batch_rows,
            setup.total_steps,
            setup.draws,
            temperature=setup.temperature,
            seed=seed,
            store=setup.store,
            module=replica if self._norms else None,
            dtype=setup.dtype,
            layout=model.prior.layout(self._renamed),
            anatomy=replica,
            shared=setup.ranks.size > 1,
            has_named_the_prior=bool(model.prior_warning),
        )

    def _group(self, name: str, parameter: nn.Parameter) -> dict[str, Any]:
        """The sampler applies a normal prior itself. Any other goes into the loss."""
        prior, weight = self._model.prior, self._names.get(id(parameter))
        group: dict[str, Any] = {"params": [(name, parameter)], "prior_scale": None}
        if weight is not None and prior.is_normal(weight):
            group["prior_scale"] = prior.base[weight]
            group["prior_mean"] = prior.centres.get(weight, 0.0)
        return group

    def move_anchor(self, batches: Iterable[Batch], rows: int) -> None:
        assert self._anchor is not None
        self._anchor.take(self.replica.sampled)
        self._at_anchor = self._setup.summed(self._anchor, batches, self._share(rows))

    def _share(self, rows: float) -> float:
        """Of each row's log likelihood in the mean loss, from a batch of that many."""
        return -(self._model.data.count / self._rows) / rows

    def step(self, batch: Batch, usual_rows: float) -> None:
        """Each row counts the same, however large its batch."""
        for layer in self._norms.values():  # one row has no spread
            layer.training = batch.rows >= 2 * self._setup.ranks.size
        self.sampler.step(lambda: self._loss(batch, usual_rows))

    @torch.no_grad()
    def on_each(self, batch: Batch, function: Callable[[Batch], Tensor]) -> Tensor:
        """A function of the replica for each row. Every rank gets the first one's values."""
        found = []
        for piece in in_pieces([batch], self._setup.rows_at_once):
            for layer in self._norms.values():
                layer.training = piece.rows > 1
            found.append(function(piece))
        return self._setup.ranks.gather(torch.cat(found).cpu().double())[0]  # type: ignore[no-any-return]

    def _loss(self, batch: Batch, usual_rows: float) -> Tensor:
        replica, sampler = self.replica, self.sampler
        loss, *slopes = self._setup.summed(replica, [batch], self._share(usual_rows))
        if self._anchor is not None:
            there = self._setup.summed(self._anchor, [batch], self._share(usual_rows))
            triples = zip([loss, *slopes], there, self._at_anchor, strict=True)
            loss, *slopes = (here - anchored + whole for here, anchored, whole in triples)
        for parameter, slope in zip(replica.sampled.values(), slopes, strict=True):
            parameter.grad = slope.contiguous()
        if isinstance(rest := self._rest_of_the_prior(), Tensor):
            rest = -rest / self._rows
            rest.backward()
            loss = loss + rest.detach()
        if sampler.steps_taken < _HELD_SHARE * sampler.descent_share * sampler.total_steps:
            for name, free in self._free.items():
                replica.sampled[name].grad.mul_(free)  # type: ignore[union-attr]
        return loss

    def _rest_of_the_prior(self) -> Tensor | float:
        prior, total = self._model.prior, self.replica.likelihood.log_prior()
        for name, weight in self.replica.weights.items():
            if not prior.is_normal(name):
                total = total + prior.fixed_log_density(name, weight)
        return total  # type: ignore[no-any-return]

    def draws(self) -> grhmc.Posterior:
        """With only the buffers that differ between draws."""
        posterior = self.sampler.posterior(judge=False)
        for name in list(posterior.buffers):
            if name.rpartition(".")[0] not in self._norms:
                del posterior.buffers[name]
                posterior.descent.pop(name, None)
        return posterior

    def state(self) -> dict[str, Any]:
        anchor = {} if self._anchor is None else self._anchor.sampled
        return {
            "sampler": self.sampler.state_dict(),
            "norms": {name: dict(layer.named_buffers()) for name, layer in self._norms.items()},
            "anchor": {name: parameter.detach() for name, parameter in anchor.items()},
            "at_anchor": self._at_anchor,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.sampler.load_state_dict(state["sampler"])
        for name, buffers in state["norms"].items():
            self._norms[name].load_state_dict(buffers, strict=False)
        if self._anchor is not None:
            self._anchor.take(state["anchor"])
            self._at_anchor = [part.to(self._setup.ranks.device) for part in state["at_anchor"]]
        if scales := scales_of_chain(state, self.sampler.draws_taken):
            self.sampler.restore_scales(scales)


def untrained_norms(module: nn.Module) -> dict[str, Any]:
    """The BatchNorm layers that have seen no data, and so have no statistics to keep."""
    found = {}
    for name, layer in module.named_modules():
        if isinstance(layer, nn.modules.batchnorm._BatchNorm) and layer.running_var is not None:
            assert layer.running_mean is not None
            if bool((layer.running_var == 1).all()) and not layer.running_mean.any():
                found[name] = layer
    return found
