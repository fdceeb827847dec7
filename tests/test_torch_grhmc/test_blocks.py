"""The compiled gradient over blocks of rows, against torch's on all rows at once."""

import pytest
import torch
from support import Density, generator, randn, seeded
from test_networks import ARCHITECTURES, Squares
from torch import nn
from torch.nn import functional as F

from torch_grhmc._codegen.blocks import over_blocks
from torch_grhmc._codegen.statements import Arithmetic
from torch_grhmc._dynamics.state import Chains
from torch_grhmc._engine.native import NativeEngine
from torch_grhmc._regions.frozen import Frozen
from torch_grhmc._regions.target import trace

ROWS = 1013  # a prime, so that a block is left over


def compare(module, *args, single):
    """Returns how many parts of the gradient run over blocks."""
    model = Frozen(trace(module, args), absorb=True)
    s = Chains.zeros(model.target.position[None])

    def gradient_only(s):
        s.log_density, s.force = s.call(model.gradient, s.center, s.bits)

    engine = NativeEngine(gradient_only, s, Arithmetic(single))
    value, gradient = engine.call(model.gradient, model.target.position[None], s.bits)
    expected = module(*args)
    slopes = torch.cat([g.flatten() for g in torch.autograd.grad(expected, module.parameters())])
    precision = 1e-4 if single else 1e-10
    assert abs(value - expected) < precision * abs(expected)
    assert (gradient[0] - slopes).norm() < precision * slopes.norm()
    (subroutine,) = engine._program.subroutines
    return sum(node.target is over_blocks for node in subroutine.graph.nodes)


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_architectures(name):
    few, layers = ARCHITECTURES[name]
    x = few[torch.randint(len(few), (211,), generator=generator(0))]
    x = x + 0.1 * randn(*x.shape, seed=1) if x.is_floating_point() else x
    target = seeded(lambda: Squares(nn.Sequential(*layers(), nn.Linear(4, 2)))).double().eval()
    assert compare(target, x, single=True) == 1


X, LABELS = randn(ROWS, 5, seed=0), torch.randint(3, (ROWS,), generator=generator(0))
INDEPENDENT = {
    "cross entropy": lambda q: -F.cross_entropy((X @ q).relu(), LABELS, reduction="sum"),
    "categorical": lambda q: torch.distributions.Categorical(logits=X @ q).log_prob(LABELS).sum(),
    "groups": lambda q: (q[LABELS, 0] * X[:, 0]).sin().mean(),
    "columns": lambda q: torch.cat([(q.T @ X.T).tanh(), X.T[:2] * q[0, 0]]).square().sum(),
}
MIXED = {
    "centred": lambda q: (X @ q - (X @ q).mean(0)).sin().sum(),
    "differences": lambda q: (X @ q).diff(dim=0).sin().sum(),
    "running": lambda q: (X @ q).cumsum(0).div(30).sin().sum(),
    "softmax": lambda q: ((X @ q).softmax(0) * X[:, :3]).sum(),
    "profiled": lambda q: (X @ q).sin().square().sum().log(),
}


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("name", INDEPENDENT)
def test_independent_rows(name, single):
    assert compare(Density(INDEPENDENT[name], randn(5, 3, seed=1)), single=single) == 1


@pytest.mark.parametrize("name", MIXED)
def test_rows_that_depend_on_each_other_are_left_whole(name):
    assert compare(Density(MIXED[name], randn(5, 3, seed=1)), single=False) == 0


def test_two_data_sets_each_get_their_blocks():
    module = Density(lambda q: (X @ q).sin().sum() + (X[:500] @ q).cos().sum(), randn(5, 3, seed=1))
    assert compare(module, single=True) == 2
