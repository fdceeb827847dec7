"""Classes at every draw, where the draws' chances would not fit in memory together."""

import functools
import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor


class GatheredClasses:
    """It stands for a `Categorical` with the batch shape (draws, rows, ...), and sums what it is
    asked for draw by draw. Each call of `logits` gives theirs in turn, which it may write over."""

    event_shape = ()

    def __init__(self, logits: Callable[[], Iterator[Tensor]], draws: int) -> None:
        self._logits, self._draws = logits, draws
        begun = logits()
        first = next(begun)
        self.batch_shape = torch.Size([draws, *first.shape[:-1]])
        self._begun: Iterator[Tensor] | None = itertools.chain(iter([first]), begun)

    def _each(self) -> Iterator[Tensor]:
        begun, self._begun = self._begun, None
        return begun or self._logits()

    def _mean_of(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Of a function of the chances."""
        each = (function(torch.softmax(z, -1, out=z)) for z in self._each())
        return functools.reduce(Tensor.add_, each).div_(self._draws)

    @functools.cached_property
    def mean_chances(self) -> Tensor:
        return self._mean_of(lambda chances: chances)

    def spread(self) -> Tensor:
        """The variance of each chance between the draws."""
        mean = self.mean_chances
        return self._mean_of(lambda chances: chances.sub_(mean).square_())

    def mean_entropy(self) -> Tensor:
        return self._mean_of(lambda p: torch.special.entr(p, out=p).sum(-1).double())

    def log_prob(self, y: Tensor) -> Tensor:
        """The mean chances are gathered on the way, since a score needs those too."""
        found, total = [], None
        for logits in self._each():
            logs = torch.log_softmax(logits, -1, out=logits)
            found.append(logs.gather(-1, y.long()[..., None])[..., 0].double())
            total = logs.exp_() if total is None else total.add_(logs.exp_())
        assert total is not None
        self.mean_chances = total.div_(self._draws)
        return torch.stack(found)

    @functools.cached_property
    def probs(self) -> Tensor:
        """All at once, for what needs each draw's own."""
        return torch.stack([logits.double().softmax(-1) for logits in self._each()])

    def sample(self, shape: list[int]) -> Tensor:
        by_draw = (
            torch.distributions.Categorical(logits=z, validate_args=False) for z in self._each()
        )
        return torch.stack([each.sample(shape) for each in by_draw], len(shape))
