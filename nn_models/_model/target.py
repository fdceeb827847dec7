"""A network, a likelihood and a prior as one log density."""

import functools
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_grhmc import adapters

from .._data.batches import Batch, in_pieces
from .._data.inputs import Inputs
from .._inspection.network import Network
from .likelihoods import Likelihood
from .likelihoods.base import shifted
from .priors import Prior
from .user_likelihood import UserLikelihood

Rows = Sequence[Mapping[str, Any]]  # see `Batch.for_tracing`


def needs_all_rows(network: Network, likelihood: Likelihood) -> bool:
    """Whether a batch must never be split."""
    return network.rows_interact or likelihood.holds_rows


def weights_of(network: Network, likelihood: Likelihood) -> dict[str, Tensor]:
    """What the prior covers. A standard likelihood has priors of its own."""
    if not isinstance(likelihood, UserLikelihood):
        return dict(network.sampled())
    own = likelihood.named_parameters("likelihood")
    return {**network.sampled(), **{name: p for name, p in own if p.requires_grad}}


class NetworkTarget(nn.Module):
    """Rows go through the network `rows_at_once`, and each piece's backward pass follows its
    forward pass.

    Weights that the data fix want to be sampled as they are, and idle ones in units of their
    sampled scale, or else the scale can hardly move. So the sampler's own values are multiplied by
    a power of that scale, in `stretch` (Papaspiliopoulos, Roberts and Skold, 2007).

    `padding` has a mask and the first weights of each embedding that has a padding row. That row
    is sampled from its prior like any other, but the network never sees it move.
    """

    padding: Mapping[str, tuple[Tensor, Tensor]] = types.MappingProxyType({})

    def __init__(
        self,
        network: Network,
        likelihood: Likelihood,
        prior: Prior,
        temperature: float,
        rows_at_once: int,
        stretch: Mapping[str, float] = types.MappingProxyType({}),
    ) -> None:
        super().__init__()
        self.net, self.likelihood, self.prior = network.net, likelihood, prior
        self._network = [network]  # in a list, so that the weights' names begin with `net.`
        self.temperature, self.rows_at_once, self._stretch = (
            temperature,
            rows_at_once,
            dict(stretch),
        )

    @property
    def network(self) -> Network:
        return self._network[0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not isinstance(power := state.get("_stretch", 0.0), dict):  # up to format 4
            self._stretch = dict.fromkeys(state["_modules"]["prior"].places if power else (), power)

    def pieces(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        whole = needs_all_rows(self.network, self.likelihood)
        return in_pieces(batches, None if whole else self.rows_at_once)

    def forward(self, rows: Rows) -> Tensor:
        own = dict(self.named_parameters())
        stretched, log_volume = self.stretched(own)
        shown = stretched | self.padded(own | stretched)
        total = torch.zeros((), device=rows[0]["y"].device)
        for piece in self.pieces(Batch(**{**batch, "x": Inputs(batch["x"])}) for batch in rows):
            arguments = piece.x.value, piece.features
            if shown:
                output = torch.func.functional_call(self.network, shown, arguments)
            else:
                output = self.network(*arguments)
            total = total + self.likelihood(output, piece.y, piece.terms).sum()
        return total / self.temperature + self.log_prior(stretched) + log_volume  # type: ignore[no-any-return]

    def padded(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: torch.where(mask.to(values[name].device), first.to(values[name]), values[name])
            for name, (mask, first) in self.padding.items()
        }

    def log_prior(self, stretched: Mapping[str, Tensor]) -> Any:
        weights = weights_of(self.network, self.likelihood)
        weights |= {name.removeprefix("net."): value for name, value in stretched.items()}
        of_noise = self.likelihood.log_prior() / self.temperature
        return self.prior(weights, self.temperature) + of_noise

    def stretched(
        self, values: Mapping[str, Tensor], inverse: bool = False
    ) -> tuple[dict[str, Tensor], Any]:
        """The weights that differ from the sampler's `values`, which may have leading axes, and the
        log Jacobian. At the scales' first values none differs."""
        prior, weights = self.prior, {}
        log_volume: Any = 0.0
        scales = {name.removeprefix("prior."): value for name, value in values.items()}
        for name, power in self._stretch.items():
            if (value := values.get(f"net.{name}")) is None:
                continue
            change = prior.log_factor(name, scales) - prior.first_log_scales[prior.places[name]]
            change, leading = (-1 if inverse else 1) * power * change, change.shape[:-1]
            own = value.shape[len(leading) :]
            along = (1, -1) if name in prior.columns else (1,) * len(own)
            factor = change.exp().reshape((*leading, *along))
            offset = prior.offset(name, value)
            moved = offset * factor
            weights[f"net.{name}"] = moved + (value - offset) if prior.centres else moved
            log_volume = log_volume + own.numel() / change.shape[-1] * change.sum(-1)
        return weights, log_volume


class Replica(nn.Module):
    """Copies of the network and the likelihood, for gradients that are not traced."""

    def __init__(self, network: Network, likelihood: Likelihood) -> None:
        super().__init__()
        self.net, self.likelihood = network.net, likelihood
        self._network = [network]  # in a list, so that the weights' names begin with `net.`
        self.weights = weights_of(network, likelihood)
        self.sampled = {name: p for name, p in self.named_parameters() if p.requires_grad}
        self._whole_gradient: Callable[[], Any] | None = None  # known from the first rows

    def total(self, batch: Batch) -> Tensor:
        """The log likelihood."""
        x, y, features, terms = batch
        return self.likelihood.total(self._network[0](x.value, features), y, terms)

    @torch.enable_grad()
    def summed(
        self, pieces: Iterable[Batch], weight: float | Tensor, dtype: torch.dtype | None = None
    ) -> list[Tensor]:
        """`weight` times the log likelihood of `pieces`, and then its gradient by each parameter.
        A tensor gives each row's weight. The sums are kept in `dtype`."""
        parameters = list(self.sampled.values())
        sums: list[Tensor] = []
        for piece in pieces:
            if self._whole_gradient is None:
                self.look_for_detach(piece)
            with self._whole_gradient():  # type: ignore[misc]
                is_by_row = isinstance(weight, Tensor)
                value = (weight * (self._by_row if is_by_row else self.total)(piece)).sum()
            slopes = torch.autograd.grad(value, parameters, materialize_grads=True)
            found = [part.detach().to_dense().to(dtype=dtype) for part in (value, *slopes)]
            sums = [a + b for a, b in zip(sums, found, strict=True)] if sums else found
        return sums or [parameters[0].new_zeros(()), *map(torch.zeros_like, parameters)]

    def look_for_detach(self, batch: Batch) -> None:
        with adapters.borrowed(self, only=lambda tensor: not isinstance(tensor, nn.Parameter)):
            trial = functools.partial(self.total, batch.map(torch.clone))
            needed = adapters.WithoutDetach.if_needed(trial)
        self._whole_gradient = needed

    def logits(self, batch: Batch) -> Tensor:
        """(rows, labels) for a Bernoulli likelihood, and (rows, labels, classes) for another."""
        output = self._network[0](batch.x.value, batch.features).reshape(batch.rows, -1)
        output = shifted(output, batch.terms["offset"]) if "offset" in batch.terms else output
        return output.view(*batch.y.shape, -1).squeeze(-1)  # type: ignore[no-any-return]

    def by_row(self, batch: Batch) -> Tensor:
        """The log likelihoods, with no weights."""
        terms = {name: values for name, values in batch.terms.items() if name != "weights"}
        return self._by_row(batch._replace(terms=terms))

    def _by_row(self, batch: Batch) -> Tensor:
        x, y, features, terms = batch
        values = self.likelihood(self._network[0](x.value, features), y, terms)
        return values.reshape(batch.rows, -1).sum(1)  # type: ignore[no-any-return]

    @torch.no_grad()
    def take(self, values: Mapping[str, Tensor]) -> None:
        for name, value in values.items():
            self.sampled[name].copy_(value)


class AccumulatingTarget(NetworkTarget):
    """For more pieces than a trace could hold. It keeps one piece's activations at a time. It holds
    the rows itself, so that no call copies them."""

    held: tuple[Sequence[Batch], Replica]  # in one precision

    def forward(self) -> Tensor:  # type: ignore[override]
        batches, replica = self.held
        own = {name: self.get_parameter(name) for name in replica.sampled}
        replica.take(own | self.padded(own))
        like = next(iter(replica.sampled.values()))
        pieces = (piece.like(like) for piece in self.pieces(batches))
        if not torch.is_grad_enabled():  # as in the checks before a run
            total = torch.stack([replica.total(piece).double() for piece in pieces]).sum()
            return total / self.temperature + self.log_prior({})  # type: ignore[no-any-return]
        total, *slopes = replica.summed(pieces, 1 / self.temperature, torch.float64)
        for parameter, slope in zip(own.values(), slopes, strict=True):
            # This term is zero, and has the gradient that was summed above.
            total = total + ((parameter - parameter.detach()) * slope).sum()
        return total + self.log_prior({})  # type: ignore[no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"held": ()}
