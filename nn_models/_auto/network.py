"""A perceptron that also looks up the categories which have many levels."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._inspection.network import perceptron

_CODE_WIDTH = 2  # numbers for each level that the hidden layers see, for its interactions
_FIRST_SIZE = 0.1  # of a level's numbers, so that no rare level starts far from the pool


class _Levels(nn.Embedding):
    def reset_parameters(self) -> None:
        nn.init.normal_(self.weight, std=_FIRST_SIZE)


class LookupNetwork(nn.Module):
    """Its layers are named as a `Sequential` perceptron's. The last columns of x are levels.

    Each level has an effect that is added to the first `effects` outputs, as in a multilevel
    model, and a short code that joins the inputs. Under a learned prior both are pooled.
    """

    def __init__(self, widths: Sequence[int], levels: Sequence[int], effects: int) -> None:
        super().__init__()
        self.arguments = [list(widths), list(levels), effects]
        for name, layer in perceptron(widths).named_children():
            self.add_module(name, layer)
        with torch.random.fork_rng(devices=[]):
            self.effects = nn.ModuleList(_Levels(count, effects) for count in levels)
            self.codes = nn.ModuleList(_Levels(count, _CODE_WIDTH) for count in levels)
            self.joins = nn.ModuleList(
                nn.Linear(_CODE_WIDTH, widths[1], bias=False) for _ in levels
            )

    def forward(self, x: Tensor) -> Tensor:
        first, *rest = (layer for name, layer in self.named_children() if name.isdigit())
        width = x.shape[1] - len(self.effects)
        hidden, effect = first(x[:, :width]), x.new_zeros(())
        for at, parts in enumerate(zip(self.effects, self.codes, self.joins, strict=True)):
            effects, codes, join = parts
            level = x[:, width + at].long()
            hidden, effect = hidden + join(codes(level)), effect + effects(level)
        for layer in rest:
            hidden = layer(hidden)
        return hidden + nn.functional.pad(effect, (0, hidden.shape[1] - effect.shape[1]))
