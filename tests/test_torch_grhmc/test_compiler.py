"""The compiled step against the uncompiled one, and its cache."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from known_targets import TARGETS
from processes import Forked, forked, succeeds
from support import Density, assert_engines_agree, assert_means, max_model, randn
from torch import distributions as dist
from torch.nn import functional as F

import torch_grhmc as grhmc

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")

INDEX = torch.tensor([2, 0, 0, -1])
SPECIAL = torch.special


def positive(m):
    return m @ m.mT + torch.eye(3)


# Each takes a (3, 4) matrix.
FAMILIES = {
    "elementary": lambda m: [
        *(f(m) for f in (torch.sin, torch.cos, torch.atan, torch.sinh, torch.cosh, torch.asinh)),
        *(f(m.sigmoid()) for f in (torch.log2, torch.log10, torch.log1p, torch.rsqrt, torch.asin)),
        *(
            f(m.sigmoid())
            for f in (torch.atanh, torch.logit, torch.tan, torch.lgamma, torch.erfinv)
        ),
        *(m.exp() ** 1.3, 2**m, m**3, m.exp() ** m, m.expm1(), m.erf(), torch.hypot(m, m + 1)),
        *(
            SPECIAL.log_ndtr(m),
            SPECIAL.ndtri(m.sigmoid()),
            torch.logaddexp(m, 1 - m),
            m.lerp(-m, 0.2),
        ),
    ],
    "activations": lambda m: [
        *(f(m) for f in (F.gelu, F.silu, F.mish, F.elu, F.selu, F.celu, F.softplus, F.logsigmoid)),
        *(f(m) for f in (F.hardswish, F.hardsigmoid, F.softsign, F.glu, F.normalize, F.tanhshrink)),
        *(F.gelu(m, approximate="tanh"), m.softmax(0), m.log_softmax(1), F.group_norm(m[None], 1)),
    ],
    "reductions": lambda m: [
        *(
            m.sum(0),
            m.mean(1),
            m.var(),
            m.std(0),
            m.prod(1),
            m.logsumexp(0),
            m.norm(dim=1),
            m.max(),
        ),
        *(m.amin(0), m.max(1).values, m.cumsum(1), m.cumprod(0), m.sort(1).values, m.median()),
        *(m.flatten().topk(3).values, m.trace(), m.diff(), torch.cdist(m, m + 1)),
    ],
    "indexing": lambda m: [
        *(
            m[INDEX],
            m[:, INDEX],
            m[INDEX, INDEX],
            m.gather(1, INDEX.abs()[None]),
            m.flip(0),
            m.T.flatten(),
        ),
        *(m[:, torch.tensor([True, False, True, True])], m.roll(1, 1), m.repeat(2, 1), m.tril()),
        *(m[::2, 1:], m.diagonal(), torch.diag(m[0]), F.pad(m, (1, -1, 0, 2), value=0.5)),
        *(
            m.new_zeros(3, 3).index_add(1, INDEX.abs(), m),
            m.unfold(1, 2, 1),
            torch.stack(m.unbind(1)),
        ),
    ],
    "linear algebra": lambda m: [
        *(positive(m).logdet(), positive(m).inverse(), torch.linalg.solve(positive(m), m)),
        torch.cholesky_solve(m, torch.linalg.cholesky(positive(m))),
        torch.linalg.solve_triangular(positive(m).triu(), m, upper=True),
        dist.MultivariateNormal(m[:, 0], positive(m)).log_prob(m.T),
        *(torch.einsum("ij,kj->ik", m, m), torch.outer(m[0], m[1]), m @ m[0], m[0] @ m[1]),
    ],
    "called back": lambda m: [
        *(torch.linalg.eigvalsh(positive(m)), torch.matrix_exp(m[:, :3]), m.logcumsumexp(1)),
        *(m.cummax(1).values, F.conv_transpose1d(m[None], m[:, None]), SPECIAL.i0(m)),
        F.interpolate(m[None, None], scale_factor=2, mode="bilinear"),
        F.adaptive_max_pool1d(m, 3),
    ],
    "losses": lambda m: [
        *(f(m, torch.ones(3, 4)) for f in (F.mse_loss, F.huber_loss, F.smooth_l1_loss)),
        F.binary_cross_entropy_with_logits(m, torch.ones_like(m)),
        F.binary_cross_entropy(m.sigmoid(), torch.ones_like(m)),
        F.cross_entropy(m, INDEX[:3]),
        F.gaussian_nll_loss(m, torch.ones(3, 4), m.exp()),
        dist.StudentT(m.exp() + 1).log_prob(m),
        dist.NegativeBinomial(m.exp(), logits=m).log_prob(torch.tensor(2.0)),
        dist.Dirichlet(torch.ones(4) * 2).log_prob(m.softmax(1)),
        dist.Categorical(probs=m.softmax(1)).log_prob(INDEX[:3]),
    ],
}


@pytest.mark.quick(family=["reductions", "indexing", "linear algebra", "called back"])
@pytest.mark.parametrize("family", FAMILIES)
def test_operations(family):
    weights = [randn(*t.shape, seed=n) for n, t in enumerate(FAMILIES[family](randn(3, 4, seed=0)))]

    def density(q):
        return (
            sum((t * w).sin().sum() for t, w in zip(FAMILIES[family](q), weights, strict=True)) / 10
        )

    assert_engines_agree(Density(density, randn(3, 4, seed=0)), spacing=0.1)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.lists(st.tuples(*[st.sampled_from([1, 3, 5, 13, 37, 530])] * 3), min_size=3, max_size=3))
def test_matrix_products_of_any_shape(shapes):
    compare_products(shapes)


def test_matrix_products_with_each_side_the_longest():
    compare_products([(37, 5, 13), (3, 530, 5), (1, 13, 37)])


def compare_products(shapes):
    factors = [(randn(m, k, seed=0), randn(k, n, seed=1)) for m, k, n in shapes if m * k * n < 1e7]

    def density(q):
        return -q.square().sum() + sum(
            ((a + q[0]).sin() @ (b * q[1]).cos()).sin().mean() for a, b in factors
        )

    assert_engines_agree(Density(density, 2), spacing=0.002)


@pytest.mark.quick(name="unit_circle", integrator="rkn43")
@pytest.mark.quick(name="table_lookup", integrator="rk32")
@pytest.mark.parametrize("integrator", ["rk32", "rkn43"])
@pytest.mark.parametrize("name", ["two_hidden_layers", "unit_circle", "table_lookup"])
def test_events_agree(name, integrator):
    known = TARGETS[name]()
    options = {"spacing": 1.5, "integrator": integrator, "reflection": "randomized"}
    stats = assert_engines_agree(known.module, *known.args, **options, chains=6).stats
    assert stats.crossings.sum() > 0


def test_a_fused_product_moves_no_jump():
    """10 * 0.1 - 1 is zero, but positive if the product is not rounded before the sum."""

    def density(q):
        return torch.where((q > 8) & (q < 12), 2.0 * (q.floor() * 0.1 - 1 > 0), -torch.inf)

    posterior = grhmc.sample(Density(density, 8.5), seed=0)
    assert posterior.stats.compiled
    assert_means((posterior["q"].floor() == 10).double(), [1 / (3 + torch.e**2)])


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_GRHMC_CACHE", str(tmp_path))
    monkeypatch.setenv("CXXFLAGS", "-O0")
    return tmp_path


def test_new_data_reuses_the_cache_and_a_new_model_does_not(cache):
    for center in (3.0, -5.0):
        module = Density(lambda q, y: -(q - y.mean()).square().sum(), 1)
        assert_means(grhmc.sample(module, torch.full((4,), center), seed=0)["q"], [center])
    assert len(list(cache.iterdir())) == 1
    changed = Density(lambda q, y: -(q - y.mean() - 1).square().sum(), 1)
    assert_means(grhmc.sample(changed, torch.zeros(4), seed=0)["q"], [1])
    assert len(list(cache.iterdir())) == 2


SCRIPT = """
import torch_grhmc as grhmc
from support import Density, max_model
posterior = grhmc.sample(Density(max_model, 2), seed=0, draws=50, warmup=50)
print(posterior.stats.compiled, posterior["q"].sum().item())
"""


def test_two_processes_compile_at_once_and_damage_is_rebuilt(cache, tmp_path_factory):
    script = tmp_path_factory.mktemp("script") / "run.py"
    script.write_text(SCRIPT)
    both = [Forked(script) for _ in range(2)]
    first, second = (succeeds(process.wait()) for process in both)
    assert first == second
    assert first.startswith("True")
    (library,) = cache.iterdir()
    written = library.stat().st_mtime_ns
    assert succeeds(forked(script)) == first
    assert library.stat().st_mtime_ns == written
    library.write_bytes(library.read_bytes()[:5000])
    assert succeeds(forked(script)) == first


@pytest.mark.parametrize("compiler", ["/no/such/compiler", "false"])
def test_without_a_compiler_the_traced_step_runs(cache, monkeypatch, compiler):
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(UserWarning, match=r"^Running the slower, uncompiled step: .*compiler.*\.$"):
        posterior = grhmc.sample(Density(max_model, 2), warmup=0, draws=3)
    assert not posterior.stats.compiled


def test_complex_numbers_run_uncompiled():
    module = Density(lambda q: -torch.fft.rfft(q).abs().square().sum(), [1.0, 0.5, 0.2])
    with pytest.warns(UserWarning, match="does not cover complex numbers"):
        assert grhmc.sample(module, warmup=0, draws=2, spacing=0.05)["q"].isfinite().all()
