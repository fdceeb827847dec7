"""A network, a likelihood and a prior as one log density."""

from collections.abc import Sequence

from torch import Tensor, nn

from .._data.inputs import Inputs
from .._inspection.network import Network
from .likelihoods import Likelihood, Own
from .priors import Prior


def weights_of(network: Network, likelihood: Likelihood) -> dict[str, Tensor]:
    """What the prior covers. A standard likelihood has priors of its own."""
    own = likelihood.named_parameters("likelihood") if isinstance(likelihood, Own) else ()
    return {**network.sampled(), **{name: p for name, p in own if p.requires_grad}}


class NetworkTarget(nn.Module):
    """Rows go through the network `batch_size` at a time, and each batch's backward pass follows
    its forward pass."""

    def __init__(
        self, network: Network, likelihood: Likelihood, prior: Prior, batch_size: int
    ) -> None:
        super().__init__()
        self.net, self.likelihood, self.prior = network.net, likelihood, prior
        self._network = [network]  # in a list, so that the weights' names begin with `net.`
        self._batch_size = batch_size

    def forward(self, x: Inputs, y: Tensor, features: Sequence[Tensor] = ()) -> Tensor:
        network = self._network[0]
        total: Tensor = self.prior(weights_of(network, self.likelihood))
        total = total + self.likelihood.log_prior(y)
        for first in range(0, len(y), self._batch_size):
            rows = slice(first, first + self._batch_size)
            output = network(*network.arguments(x, features, rows))
            if not isinstance(self.likelihood, Own):
                output = output.reshape(len(y[rows]), -1)
            total = total + self.likelihood(output, y[rows]).sum()
        return total
