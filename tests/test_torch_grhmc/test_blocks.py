"""The compiled gradient, over blocks of rows and from tables, against torch's."""

import tracemalloc

import pytest
import torch
from examples_to_trace import ARCHITECTURES, Squares
from support import Density, generator, randn, seeded
from torch import nn
from torch.distributions import Normal
from torch.nn import functional as F

import torch_grhmc as grhmc
from torch_grhmc._codegen.blocks import over_blocks
from torch_grhmc._codegen.statements import Arithmetic
from torch_grhmc._dynamics.state import Chains
from torch_grhmc._engine.native import NativeEngine
from torch_grhmc._regions.frozen import Frozen
from torch_grhmc._regions.target import trace

ROWS = 1013  # a prime, so that a block is left over


def compiled_gradient(module, *args, single):
    """An engine that has been compared with autograd."""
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
    return engine


def compare(module, *args, single):
    """Returns how many parts of the gradient run over blocks."""
    (subroutine,) = compiled_gradient(module, *args, single=single)._program.subroutines
    return sum(node.target is over_blocks for node in subroutine.graph.nodes)


@pytest.mark.quick(name=["strided", "conv1d", "embedding"])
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
}


@pytest.mark.quick(name=["cross entropy", "groups"], single=True)
@pytest.mark.quick(name=["categorical", "columns"], single=False)
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("name", INDEPENDENT)
def test_independent_rows(name, single):
    assert compare(Density(INDEPENDENT[name], randn(5, 3, seed=1)), single=single) == 1


@pytest.mark.quick(name=["centred", "running"])
@pytest.mark.parametrize("name", MIXED)
def test_rows_that_depend_on_each_other_are_left_whole(name):
    assert compare(Density(MIXED[name], randn(5, 3, seed=1)), single=False) == 0


def test_two_data_sets_each_get_their_blocks():
    module = Density(lambda q: (X @ q).sin().sum() + (X[:500] @ q).cos().sum(), randn(5, 3, seed=1))
    assert compare(module, single=True) == 2


def test_a_sum_that_the_rows_need_gets_a_pass_of_its_own():
    module = Density(lambda q: (X @ q).sin().square().sum().log(), randn(5, 3, seed=1))
    assert compare(module, single=False) == 2


SUMS = {
    "a mean": lambda errors, q: -len(errors) * (F.mse_loss(errors, 0 * errors) + q[0].abs()),
    "a distribution": lambda errors, q: Normal(errors, q[0].exp()).log_prob(0 * q[1]).sum(),
    "a norm": lambda errors, q: -(errors.norm() ** 2),
}


@pytest.mark.parametrize("written_as", SUMS)
def test_one_build_serves_many_sizes_however_the_sum_is_written(written_as):
    module = Density(lambda q, x: SUMS[written_as]((x @ q).tanh() - x[:, 0], q), randn(5, seed=1))
    many = X.repeat(12, 1)
    for sizes in ((201, 215, 224), (7001, 12_000)):
        engines = (compiled_gradient(module, many[:rows], single=False) for rows in sizes)
        assert len({engine._program.source for engine in engines}) == 1
    assert "build" not in str(grhmc.explain(module, X))


@pytest.mark.parametrize(
    ("density", "size", "reason"),
    [
        (lambda q, x: -(x[:, 0] * q).cumsum(0).square().sum(), 1, "depend on each other"),
        (lambda q, x: -(x[:, 0] - q).square().sum(), 100, "'q' has a value for each row"),
        (lambda q, x: (x[:, 0] > q).sum() - q.square().sum(), 1, "a jump or a wall of its own"),
    ],
)
def test_explain_says_why_a_build_serves_one_size(density, size, reason):
    assert reason in str(grhmc.explain(Density(density, size), X[:100]))


def garch(q, y):
    variance, total = q[0].exp(), -q.square().sum()
    for time, value in enumerate(y):
        total = total - variance.log() - (value - q[3] * 0.01 * time) ** 2 / variance
        variance = q[0].exp() + q[1].sigmoid() * value**2 + q[2].sigmoid() * variance
    return total


def hidden_states(q, y):
    moves, forward = q.view(2, 2).log_softmax(1), torch.zeros(2)
    for value in y:
        forward = (forward[:, None] + moves).logsumexp(0) - (value - q[:2]) ** 2
    return forward.logsumexp(0)


def batches(q, y):
    return sum((X[first:][:110, :4] @ q).sin().sum() * y[first] for first in range(len(y) // 4))


def many_subjects(q, y):
    state = X[:, 0]
    for value in y:
        state = state + 0.1 * (q[0] * state + q[1] * value).tanh()
    return (state * q[2:].sum()).square().sum()


@pytest.mark.quick(loop=batches)
@pytest.mark.parametrize("loop", [garch, hidden_states, batches, many_subjects])
def test_a_longer_loop_has_about_as_much_code(loop):
    module, lengths = Density(loop, randn(4, seed=1)), []
    for steps in (80, 160):
        engine = compiled_gradient(module, randn(steps, seed=2), single=False)
        lengths.append(len(engine._program.source))
    assert lengths[1] < 1.3 * lengths[0]


def test_a_loop_over_the_rows_of_a_result_is_traced_in_linear_memory():
    module, peaks = Density(lambda q, y: sum(row.sin() for row in q * y), 1), []
    for rows in (10, 200, 400):  # the first pays for imports
        tracemalloc.start()
        trace(module, (randn(rows, seed=0),))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2.5 * peaks[1]
