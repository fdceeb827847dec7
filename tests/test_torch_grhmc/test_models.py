"""Models as people write them: constraints, derivatives, gaps, untraced code, starts, funnels."""

import math
import warnings

import pytest
import torch
from scipy import special
from support import Density, Independent, assert_means, randn, seeded, slow
from torch import distributions as dist
from torch import nn
from torch.distributions import constraints

import torch_grhmc as grhmc
from torch_grhmc._dynamics.state import Fault
from torch_grhmc._run.driver import Driver

pytestmark = pytest.mark.filterwarnings("error::torch_grhmc.SamplingWarning")
COUNTS = torch.tensor([0.5, 2.0, 5.5]).double()
SCALE = torch.tensor([[2.0, 0.5], [0.5, 1.0]]).double()


def draws(function, start, *args, **options):
    return grhmc.sample(Density(function, start), *args, seed=0, **options)["q"]


def same(q):
    return q


SCORED = {
    "dirichlet": (dist.Dirichlet(COUNTS), 3, same, COUNTS / 8),
    "wishart": (dist.Wishart(torch.tensor(5.0).double(), SCALE), torch.eye(2), same, 5 * SCALE),
    "lkj": (dist.LKJCholesky(3, 2.0), torch.eye(3), lambda f: (f @ f.mT)[..., 1, 2] ** 2, [1 / 6]),
    "gamma": (dist.Gamma(0.2, 2.0), 1, torch.log, [special.digamma(0.2) - math.log(2)]),
    "beta": (dist.Beta(0.3, 0.1), 1, same, [0.75]),
    "angle": (dist.VonMises(3.0, 1.0), 1, lambda a: (a - 3).cos(), [special.i1(1) / special.i0(1)]),
}


def scored(name):
    distribution, start, *_ = SCORED[name]
    return Density(lambda q: distribution.log_prob(q).sum(), start)


@pytest.fixture(scope="module")
def all_scored():
    return grhmc.sample(Independent({name: scored(name) for name in SCORED}), seed=0)


@pytest.mark.parametrize("name", SCORED)
def test_a_distribution_gives_its_constraint(name, all_scored):
    *_, statistic, means = SCORED[name]
    assert grhmc.explain(scored(name))[0].kind == "transform"
    assert_means(statistic(all_scored[f"{name}.q"]), means)


def test_a_constraint_is_found_row_by_row_and_through_a_mixture():
    counts = torch.stack([COUNTS, COUNTS.flip(0)])

    def by_rows(q):
        return sum(dist.Dirichlet(a).log_prob(row) for a, row in zip(counts, q, strict=True))

    assert_means(draws(by_rows, torch.zeros(2, 3)), counts / 8)
    parts = dist.VonMises(torch.tensor([0.0, 1.0]), torch.ones(2))
    mixture = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts)
    angles = draws(lambda q: mixture.log_prob(q), 0.0)
    assert_means(angles.sin(), [special.i1(1) / special.i0(1) * math.sin(1) / 2])


def test_a_parameter_scored_in_part_gets_no_constraint():
    module = Density(lambda q: dist.Gamma(0.5, 1.0).log_prob(q[0]) - q[1] ** 2, [1.0, 1.0])
    assert [entry.kind for entry in grhmc.explain(module)] == ["wall"]


def test_an_angle_keeps_the_range_that_its_model_gives_it():
    def density(q):
        return dist.VonMises(math.pi, 2.0).log_prob(q) + dist.Uniform(0, math.tau).log_prob(q)

    assert_means(draws(density, 1.0), [math.pi])


def test_a_missing_jacobian_would_be_caught(monkeypatch):
    monkeypatch.setattr("torch_grhmc._regions.coordinates._Simplex.log_jacobian", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="scores"):
        assert_means(draws(dist.Dirichlet(COUNTS + 1).log_prob, 3), (COUNTS + 1) / 11)


@pytest.mark.parametrize("validate", [True, False])
def test_a_log_prob_that_was_bound_earlier_keeps_its_wall_or_constraint(validate):
    assert_means(draws(dist.Exponential(2.0, validate).log_prob, 1.0), [0.5])
    assert_means(draws(dist.Gamma(0.5, 1.0, validate).log_prob, 1.0), [0.5])


DECLARED = {
    "positive": (constraints.positive, lambda q: -2 * q.sum(), 1, [0.5]),
    "less": (constraints.less_than(3.0), lambda q: q.sum(), 1, [2.0]),
    "interval": (constraints.interval(-1.0, 5.0), lambda q: 0 * q.sum(), 2, [2.0, 2.0]),
    "simplex": (constraints.simplex, lambda q: ((COUNTS - 1) * q.log()).sum(), 3, COUNTS / 8),
    "factor": (constraints.lower_cholesky, lambda q: -q.square().sum() / 2, torch.eye(2)[None],
               [math.sqrt(2 / math.pi), 0, 0, math.sqrt(2 / math.pi)]),
    "joined": (constraints.cat([constraints.positive, constraints.less_than(0.0)], 0, [1, 1]),
               lambda q: q[1] - q[0], 2, [1.0, -1.0]),
    "circular": ("circular", lambda q: (q > 0).sum() * math.log(2), 1, [math.pi / 6]),
}  # fmt: skip


@pytest.fixture(scope="module")
def all_declared():
    module = Independent({name: Density(*case[1:3]) for name, case in DECLARED.items()})
    declared = {f"{name}.q": case[0] for name, case in DECLARED.items()}
    return grhmc.sample(module, constraints=declared, seed=0)


@pytest.mark.parametrize("name", DECLARED)
def test_declared_constraints(name, all_declared):
    q = all_declared[f"{name}.q"].flatten(2)
    varies = q.std((0, 1)) > 0
    assert_means(q[..., varies], torch.as_tensor(DECLARED[name][-1])[varies])


def test_init_and_steps_are_in_the_constrained_values():
    module = Density(lambda q: q.log().sum(), 3)
    options = {"constraints": {"q": constraints.simplex}, "seed": 0, "warmup": 0, "spacing": 1e-9}
    sampler = grhmc.GRHMC(module, init={"q": [0.2, 0.3, 0.5]}, **options)
    assert sampler.step()["q"][0].tolist() == pytest.approx([0.2, 0.3, 0.5])
    assert module.q.tolist() == pytest.approx([0.2, 0.3, 0.5])
    with pytest.raises(grhmc.TargetError, match="not strictly inside"):
        grhmc.GRHMC(module, init={"q": [0.2, 0.3, 0.9]}, **options)
    with pytest.raises(grhmc.TargetError, match="cannot be used"):
        grhmc.GRHMC(module, constraints={"q": constraints.boolean})


TIMES = torch.tensor([0.5, 1.0]).double()


def by_autograd(u, t):
    t = t.clone().requires_grad_()
    return torch.autograd.grad(u(t).sum(), t, create_graph=True)[0]


def by_backward(u, t):
    t = t.clone().requires_grad_()
    u(t).sum().backward(create_graph=True)
    return t.grad


@pytest.mark.filterwarnings("ignore:Using backward")
def test_a_backward_pass_in_forward_leaves_no_gradient_behind():
    module = Density(lambda q: -by_backward(lambda t: q * t, TIMES).square().sum() / 2, 0.0)
    assert_means(grhmc.sample(module, seed=0)["q"].square(), [0.5])
    assert module.q.grad is None


DERIVATIVES = {
    "autograd": by_autograd,
    "grad": lambda u, t: torch.vmap(torch.func.grad(u))(t),
    "jacrev": lambda u, t: torch.func.jacrev(u)(t).diagonal(),
    "jvp": lambda u, t: torch.func.jvp(u, (t,), (torch.ones_like(t),))[1],
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("way", DERIVATIVES)
def test_derivatives_in_forward(way):
    factors = 1 - TIMES.tanh() ** 2

    def density(q):
        return -((DERIVATIVES[way](lambda t: q * t.tanh(), TIMES) - 1).square().sum() + q**2) / 2

    assert_means(draws(density, 0.0), [factors.sum() / (1 + factors.square().sum())])


def test_the_derivative_of_a_relu_is_a_jump():
    def density(q):
        return by_autograd(lambda t: (t - q).relu(), torch.zeros(1)).sum() - q**2 / 2

    assert "jump" in {row.kind for row in grhmc.explain(Density(density, 0.5))}
    assert_means((draws(density, 0.5) < 0).double(), [math.e / (1 + math.e)])


def test_second_derivatives_of_a_network():
    class Physics(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 2), nn.SiLU())

        def forward(self, t):
            (slope,) = torch.autograd.grad(self.net(t)[:, 0].sum(), t, create_graph=True)
            (bend,) = torch.autograd.grad(slope.sum(), t, create_graph=True)
            return -(bend - 1).square().sum() - sum(p.square().sum() for p in self.parameters())

    module, t = seeded(Physics), randn(5, 1, seed=0).requires_grad_()
    with pytest.warns(grhmc.SamplingWarning, match="too few"):
        posterior = grhmc.sample(module, t, warmup=0, draws=2, chains=2, spacing=0.1)
    torch.testing.assert_close(posterior.predict(module, t), posterior.stats.log_density)


Y = torch.tensor([1.0, math.nan, 2.0]).double()
X = torch.tensor([[1.0], [math.nan], [1.0]]).double()


@pytest.mark.parametrize(
    "squares",
    [
        lambda q: torch.where(Y.isnan(), 0, (Y - q) ** 2).sum(),
        lambda q: (Y - q).square()[~Y.isnan()].sum(),
        lambda q: (Y - X @ q).square().masked_fill(Y.isnan(), 0).sum(),
        lambda q: (Y - X[:, 0] * q).square().nansum(),
    ],
)
def test_missing_data(squares):
    assert_means(draws(lambda q: -(squares(q) + q**2).sum() / 2, 1), [1])


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["to_sparse", "to_sparse_csr"])
@pytest.mark.parametrize("product", [lambda m, q: torch.sparse.mm(m, q[:, None]), torch.matmul])
def test_sparse_matrices(layout, product):
    matrix = getattr(torch.tensor([[1.0, 1.0], [0.0, 1.0]]), layout)()
    assert_means(draws(lambda q, m: -(product(m, q) - 1).square().sum() / 2, 2, matrix), [0, 1])


def test_assignment_through_a_sampled_mask():
    def density(q):
        z = q.clone()
        z[z > 0] = 2 * z[z > 0]
        z[q < -9] += 0
        return -z.square().sum() / 2

    assert_means((draws(density, 2) > 0).double(), [1 / 3] * 2)


@pytest.mark.parametrize(
    "place", [slow(torch.argmax), lambda q: q.max(0).indices, lambda q: (-q).argmin(0)]
)
def test_the_place_of_a_maximum(place):
    bonus = torch.tensor([0.0, 1.0, 2.0]).double()
    q = draws(lambda q: -q.square().sum() / 2 + bonus[place(q)], [0.1, 0.2, 0.3])
    assert_means(nn.functional.one_hot(q.argmax(-1)), bonus.softmax(0))


def branching(q):
    return -(q * q / 2 if q > 0 else 2 * q * q)


@pytest.mark.brief
def test_an_untraced_branch_takes_the_path_of_a_traced_one():
    warnings.filterwarnings("ignore", "R-hat|The effective sample size")
    with pytest.raises(grhmc.TargetError, match="trace=False"):
        draws(branching, 0.5)
    options = {"chains": 2, "draws": 20, "warmup": 0, "spacing": 0.5}
    traced = draws(lambda q: -torch.where(q > 0, q * q / 2, 2 * q * q), 0.5, **options)
    assert traced.min() < 0 < traced.max()
    untraced = draws(branching, 0.5, trace=False, **options)
    torch.testing.assert_close(untraced, traced, rtol=0, atol=1e-3)


@pytest.mark.slow  # the test above follows its path
def test_an_untraced_branch():
    q = draws(branching, 0.5, trace=False, chains=4, draws=150, warmup=50)
    assert_means((q > 0).double(), [2 / 3])


@pytest.mark.parametrize("size", [0.05, 2.0])
def test_an_untraced_jump_is_refused(size):
    with pytest.raises(grhmc.TargetError, match="jump"):
        draws(lambda q: -q * q / 2 + (size if q < 0 else 0.0), 0.5, trace=False, chains=2)


def from_probabilities(sigmoid):
    return lambda z, y: y * sigmoid(z).log() + (1 - y) * (1 - sigmoid(z)).log()


BERNOULLI = {
    "sigmoid": from_probabilities(torch.sigmoid),
    "reciprocal": from_probabilities(lambda z: 1 / (1 + torch.exp(-z))),
    "odds": from_probabilities(lambda z: (z + 0).exp() / ((z + 0).exp() + 1)),
    "log of one plus": lambda z, y: y * z - torch.log(1 + z.exp()),
    "log1p": lambda z, y: y * z - z.exp().log1p(),
}


def test_hand_written_bernoulli_likelihoods():
    x = 200 * randn(50, seed=0)  # exp overflows within the posterior's bulk
    y = (x > 10).double()

    def density(q):
        pairs = zip(BERNOULLI.values(), q, strict=True)
        return sum(form(slope * x, y).sum() - slope**2 / 2 for form, slope in pairs)

    grid = torch.linspace(0, 8, 16001).double()
    stable = dist.Bernoulli(logits=grid[:, None] * x).log_prob(y).sum(1) - grid**2 / 2
    assert_means(draws(density, len(BERNOULLI)), [stable.softmax(0) @ grid] * len(BERNOULLI))


def two_modes(lower, width=1.0):
    return Density(
        lambda q: torch.logaddexp(-q * q, -(((q - 1e9**0.5) / width) ** 2) - lower).sum(), 1
    )


def test_a_chain_in_a_poor_mode_starts_again():
    options = {"init": {"q": [[0.0], [0.0], [0.0], [1e9**0.5]]}, "chains": 4, "seed": 0}
    posterior = grhmc.sample(two_modes(60), **options)
    assert posterior.stats.restarts.tolist() == [0, 0, 0, 1]
    assert_means(posterior["q"], [0])
    with pytest.warns(grhmc.SamplingWarning) as caught:
        assert not grhmc.sample(two_modes(3), **options).stats.restarts.any()
    assert "R-hat" in str(caught[0].message)


def neals_funnel(q):
    return -((q[0] / 3) ** 2 + q[1:].square().sum() * (-q[0]).exp() + 9 * q[0]) / 2


def eight_schools(q):
    effects = torch.tensor([28, 8, -3, 7, -1, 1, 18, 12.0])
    errors = torch.tensor([15, 10, 16, 11, 9, 11, 10, 18.0])
    scale, mean, schools = q[0], q[1], q[2:]
    prior = dist.HalfCauchy(5.0).log_prob(scale) + dist.Normal(0, 5.0).log_prob(mean)
    prior = prior + dist.Normal(mean, scale).log_prob(schools).sum()
    return prior + dist.Normal(schools, errors).log_prob(effects).sum()


def funnel_warnings(density, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = grhmc.sample(Density(density, torch.ones(10)), seed=0, **options)
    named = [w for w in caught if "q[0] sets the scale" in str(w.message)]
    assert "non-centred" in str(named[0].message)
    return posterior


@pytest.mark.quick(density=neals_funnel)
@pytest.mark.parametrize("density", [neals_funnel, eight_schools])
def test_a_funnel_is_named(density):
    funnel_warnings(density)


def test_a_chain_lost_in_a_funnel_ends_the_run_with_its_draws(monkeypatch):
    advance = Driver.sample_a_little

    def lose_a_chain(driver, rows):
        if rows > 200:
            driver.process.chains.fault[0] = Fault.SINGULAR_WALL
        return advance(driver, rows)

    monkeypatch.setattr(Driver, "sample_a_little", lose_a_chain)
    assert funnel_warnings(eight_schools).stats.stopped == "funnel"
    with pytest.raises(grhmc.TargetError, match="without bound"):
        draws(lambda q: dist.HalfNormal(1.0).log_prob(q).sum(), torch.ones(5))


def test_ordered_constraints_give_order_statistics():
    parts = {
        "cuts": Density(lambda q: -q.square().sum() / 2, 3),
        "rates": Density(lambda q: -q.sum(), [[1.0, 2.0], [0.0, 0.0]]),
    }
    constraints = {"cuts.q": "ordered", "rates.q": "positive_ordered"}
    options = {"draws": 400, "warmup": 200, "chains": 4, "seed": 0}
    posterior = grhmc.sample(Independent(parts), constraints=constraints, **options)
    largest = 3 / (2 * math.sqrt(math.pi))  # the mean of the largest of three normal numbers
    assert_means(posterior["cuts.q"], [-largest, 0, largest])
    assert_means(posterior["rates.q"], [0.5, 1.5, 0.5, 1.5])  # of two exponential ones
    with pytest.raises(grhmc.TargetError, match="needs an axis"):
        grhmc.sample(Density(lambda q: -q * q, 0.5), constraints={"q": "ordered"})
