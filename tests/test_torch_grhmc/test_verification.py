"""A run is checked against the user's own module, and a stored run against its model."""

import math

import pytest
import torch
from processes import succeeds, two_ranks
from support import Density, assert_means, max_model, randn
from torch import nn

import torch_grhmc as grhmc
from torch_grhmc._codegen import build, pointwise
from torch_grhmc._regions.lowering import Lowering

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
BRIEF = {"seed": 0, "warmup": 0, "draws": 3, "chains": 2}


def draws(function, start, **options):
    return grhmc.sample(Density(function, start), seed=0, **options)["q"]


def test_the_gradient_of_a_determinant():
    q = draws(lambda q: -q.square().sum() / 2 + 0.6 * q.det(), torch.eye(2), init="current")
    assert_means(q[..., 0, 1] * q[..., 1, 0], [-0.6 / (1 - 0.36)])


@pytest.mark.quick(low=47)
@pytest.mark.parametrize(
    ("low", "bonus", "cell", "share"),
    [
        (47, lambda k: k // 49, 49, 1 / (2 + 2 * math.exp(-2))),
        (47, lambda k: k.long() // 49, 49, 1 / (2 + 2 * math.exp(-2))),
        (2, lambda k: k / 10 <= 0.3, 3, 1 / (2 + 2 * math.exp(-2))),
        (-4, lambda k: torch.eye(4)[3].take(k.long()), -1, 1 / (1 + 3 * math.exp(-2))),
    ],
)
def test_rounding_moves_no_jump(low, bonus, cell, share):
    def density(q):
        return torch.where((q > low) & (q < low + 4), 2.0 * bonus(q.floor()), -math.inf)

    assert_means((draws(density, low + 0.5).floor() == cell).double(), [share])


def wavy(q):
    return q.sin().sum() - q.square().sum()


def test_a_wrong_formula_falls_back_to_torch(monkeypatch):
    """It is right at the start, which is zero."""
    monkeypatch.setitem(pointwise._COSTLY, "cos", "1")
    with pytest.warns(UserWarning, match="compiled gradient and torch's differ"):
        posterior = grhmc.sample(Density(wavy, 2), init="current", **BRIEF)
    assert not posterior.stats.compiled


def test_a_formula_that_is_wrong_only_at_the_draws_stops_the_run(monkeypatch):
    monkeypatch.setitem(pointwise._COSTLY, "cos", "{0} > 30 ? 1 : m_cos({0})")
    with pytest.raises(grhmc.TargetError, match=r"At a draw.*compile=False"):
        draws(lambda q: q.sin().sum() - (q - 40).square().sum(), 1, warmup=0, draws=100)


def test_a_wrong_lowering_is_refused(monkeypatch):
    monkeypatch.setattr(Lowering, "relu", lambda self, x: x * (x > 0.3))
    with pytest.raises(grhmc.TargetError, match="its trace"):
        grhmc.sample(Density(lambda q: -q.relu().sum() - q.square().sum(), 20), init="current")


@pytest.mark.brief
def test_a_module_may_change_between_the_steps_of_a_loop():
    module = Density(lambda q: -(q - module.center).square().sum(), 1)
    module.register_buffer("center", torch.zeros(1))
    sampler = grhmc.GRHMC(module, seed=0)
    module.center += 100
    assert abs(sampler.step()["q"]) < 5


@pytest.mark.parametrize("wrap", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_spectral_norm_is_refused(wrap):
    module = Density(lambda q: wavy(module.layer(q)), 2)
    module.layer = wrap(nn.Linear(2, 2))
    with pytest.raises(grhmc.TargetError, match="spectral norm"):
        grhmc.sample(module)


def shifted(alpha, offset):
    data = torch.tensor([1e9 + offset], dtype=torch.float64)
    return Density(lambda q: -torch.sub(q + 1e9 - data, q.tanh(), alpha=alpha).square().sum(), 1)


@pytest.mark.brief
def test_a_checkpoint_knows_its_model_by_what_it_means(tmp_path):
    options = BRIEF | {"checkpoint": tmp_path / "run.pt"}
    first = grhmc.sample(shifted(0.1, 0.0), **options)
    for other in (shifted(0.5, 0.0), shifted(0.1, 3.0)):
        with pytest.raises(ValueError, match="another model"):
            grhmc.sample(other, **options)
    # The same density by other operations, and with a kink that it did not have.
    same = Density(lambda q: -(q + 1e9 - 1e9 - q.tanh() / 10).abs().square().sum(), 1)
    assert torch.equal(grhmc.sample(same, **options | {"draws": 9})["q"][:, :3], first["q"])


@pytest.mark.parametrize(("centre", "scale"), [(0.0, 1.0), (50.0, 0.01)])
@pytest.mark.brief
def test_a_moved_wall_is_another_model(tmp_path, centre, scale):
    def below(wall):
        def density(q):
            z = (q - centre) / scale
            return torch.where(z < wall, -z.square() / 2, -torch.inf).sum()

        return Density(density, 1)

    options = BRIEF | {"warmup": 200, "checkpoint": tmp_path / "run.pt"}
    grhmc.sample(below(2.0), **options)
    with pytest.raises(ValueError, match="another model"):
        grhmc.sample(below(1.5), **options)
    grhmc.sample(below(2.0), **options)


@pytest.mark.brief
def test_one_changed_datum_is_other_data(tmp_path):
    module, y = Density(lambda q, y: -(q - y).square().sum(), 1), randn(1000, seed=0)
    grhmc.sample(module, y, **BRIEF, checkpoint=tmp_path / "run.pt")
    y[500] += 1e-8
    with pytest.raises(ValueError, match="other data"):
        grhmc.sample(module, y, **BRIEF, checkpoint=tmp_path / "run.pt")


@pytest.mark.brief
def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_GRHMC_CACHE", str(tmp_path))
    tmp_path.chmod(0o777)
    with pytest.warns(UserWarning, match="Other users can write"):
        assert grhmc.sample(Density(max_model, 2), **BRIEF).stats.compiled
    assert not list(tmp_path.iterdir())


def test_the_flags_of_other_systems(monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "AMD64")
    assert "-march=native" in build._native_flags(exact=False)
    monkeypatch.setattr("platform.system", lambda: "Windows")
    assert "-fPIC" not in build._system_flags()


LATE_RANK = """
import datetime, os, time, torch, torch_grhmc as grhmc
from torch_grhmc._run.driver import Driver
from support import Density, max_model
torch.distributed.init_process_group("gloo")
torch.distributed.distributed_c10d._set_pg_timeout(datetime.timedelta(seconds=1))
if os.environ["RANK"] == "1":
    original, waits = Driver.sample_a_little, [2.5]
    Driver.sample_a_little = lambda *a: time.sleep(waits and waits.pop() or 0) or original(*a)
posterior = grhmc.sample(Density(max_model, 2), seed=0, target_ess=2000)
print(posterior.stats.stopped, posterior.summary()["ess_bulk"].min() >= 2000)
torch.distributed.destroy_process_group()
"""


@pytest.mark.slow  # it waits. The quick tests run both samplers on two ranks
def test_ranks_wait_for_each_other_past_the_groups_time_limit(tmp_path):
    output = succeeds(two_ranks(LATE_RANK, cwd=tmp_path))
    assert (output.count("target_ess"), output.count("True")) == (2, 2)
