"""Runs that are killed, interrupted, extended, or spread over ranks."""

import errno
import os
import random
import signal

import pytest
import torch
from known_targets import TARGETS
from processes import forked, succeeds, two_ranks
from support import Density, assert_means, max_model

import torch_grhmc as grhmc
from torch_grhmc._run.driver import Driver

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")

# Saving after every call, so that kills land everywhere: in a write too.
KILLED_RUN = """
import os, signal, sys, threading, torch_grhmc as grhmc
from torch_grhmc._run import checkpoint, driver, identity
from support import Density, circle_density
checkpoint._LEAST_INTERVAL, checkpoint._TIME_SHARE, identity._MOST_POINTS = 0, 1e9, 1
last_step, delay = map(float, sys.argv[1:])
killers = [threading.Timer(delay, os.kill, [os.getpid(), signal.SIGKILL])]
advance = driver.Process.advance
def in_short_calls(self, steps, *args):
    if killers and self.chains.steps.max() > last_step:
        killers.pop().start()
    return advance(self, 200 if killers else 5, *args)
driver.Process.advance = in_short_calls
module = Density(circle_density, 2)
grhmc.sample(module, seed=0, draws=500, checkpoint="run.pt").save("posterior.pt")
"""


def saved_state(path):
    return torch.load(path, weights_only=True)["content"]["sampler"]


@pytest.mark.slow  # the quick tests resume after a signal, and after a failed write
def test_sigkill_at_random_moments(tmp_path, tmp_path_factory):
    script = tmp_path_factory.mktemp("script") / "run.py"
    script.write_text(KILLED_RUN)
    unbroken = grhmc.sample(TARGETS["unit_circle"]().module, seed=0, draws=500)
    moments, phases = random.Random(0), set()
    for share in (0.02, 0.25, 0.6, 0.8):
        last_step = share * int(unbroken.stats.steps.min())
        killed = forked(script, last_step, moments.uniform(0, 0.1), cwd=tmp_path)
        assert killed.returncode == -signal.SIGKILL, killed.stderr
        phases.add(saved_state(tmp_path / "run.pt")["warmup"]["done"])
    assert phases == {False, True}
    succeeds(forked(script, "inf", 0, cwd=tmp_path))
    assert grhmc.load(tmp_path / "posterior.pt") == unbroken
    assert sorted(p.name for p in tmp_path.iterdir()) == ["posterior.pt", "run.pt"]


def signal_during(monkeypatch, method, number):
    original = getattr(Driver, method)

    def interrupted(self, *args):
        self._steps_per_call = 500
        os.kill(os.getpid(), number)
        return original(self, *args)

    monkeypatch.setattr(Driver, method, interrupted)


@pytest.mark.quick(number=signal.SIGTERM)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_draws(tmp_path, monkeypatch, number):
    module, path, handler = Density(max_model, 2), tmp_path / "run.pt", signal.getsignal(number)
    whole = grhmc.sample(module, seed=0)
    with monkeypatch.context() as patch, pytest.warns(grhmc.SamplingWarning, match="Interrupted"):
        signal_during(patch, "sample_a_little", number)
        part = grhmc.sample(module, seed=0, checkpoint=path)["q"]
    assert 0 < part.shape[1] < 1000
    assert torch.equal(part, whole["q"][:, : part.shape[1]])
    assert signal.getsignal(number) == handler
    assert grhmc.sample(module, seed=0, checkpoint=path) == whole


def test_ctrl_c_in_warm_up_saves_and_stops(tmp_path, monkeypatch):
    signal_during(monkeypatch, "warm_up_a_little", signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        grhmc.sample(Density(max_model, 2), checkpoint=tmp_path / "run.pt")
    assert saved_state(tmp_path / "run.pt")["warmup"]["started"]


def test_a_finished_run_is_extended(tmp_path):
    module, path = Density(max_model, 2), tmp_path / "run.pt"
    short = grhmc.sample(module, seed=0, draws=40, checkpoint=path)
    assert grhmc.sample(module, draws=90, checkpoint=path) == grhmc.sample(module, seed=0, draws=90)
    assert grhmc.sample(module, seed=0, draws=40, checkpoint=path) == short


def test_a_loop_resumes_from_its_checkpoint(tmp_path):
    def build():
        return grhmc.GRHMC(Density(max_model, 2), seed=0, checkpoint=tmp_path / "run.pt")

    first = build()
    draws = [first.step()["q"] for _ in range(5)]
    second = build()
    taken = second.draws_taken
    assert second.stats.warmup_complete
    assert torch.equal(second.step()["q"], draws[taken])


def test_a_checkpoint_of_something_else_is_left_alone(tmp_path):
    path, module = tmp_path / "run.pt", Density(lambda q, y: -(q - y).square().sum(), 2)
    grhmc.sample(module, torch.zeros(2), draws=5, seed=0, checkpoint=path)
    content = path.read_bytes()
    for target, y, options, message in [
        (module, torch.ones(2), {}, "other data"),
        (Density(lambda q, y: -(q - y).abs().sum(), 2), torch.zeros(2), {}, "another model"),
        (module, torch.zeros(2), {"chains": 3}, "chains"),
        (module, torch.zeros(2), {"seed": 1}, "seed=0"),
    ]:
        with pytest.raises(ValueError, match=message):
            grhmc.sample(target, y, checkpoint=path, **options)
    assert path.read_bytes() == content
    path.write_bytes(content[:500])
    with pytest.raises(ValueError, match="truncated"):
        grhmc.sample(module, torch.zeros(2), checkpoint=path)
    assert path.read_bytes() == content[:500]


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    module, path = Density(max_model, 2), tmp_path / "run.pt"
    grhmc.sample(module, seed=0, draws=20, checkpoint=path)
    content = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(grhmc.SamplingWarning, match="No space left"):
        assert grhmc.sample(module, seed=0, draws=50, checkpoint=path)["q"].shape[1] == 50
    assert path.read_bytes() == content
    assert list(tmp_path.iterdir()) == [path]


RANKS = """
import os, sys, torch_grhmc as grhmc
from torch_grhmc._run.driver import Driver
from support import Density, max_model
def die(*_):
    os.mkdir("died")  # torchrun blames whichever rank it first finds dead
    os._exit(9)
if sys.argv[1] == "die" and os.environ["RANK"] == "1":
    Driver.sample_a_little = die
posterior = grhmc.sample(Density(max_model, 2), seed=0, checkpoint="run.pt")
if os.environ["RANK"] == "0":
    posterior.save("posterior.pt")
"""


@pytest.mark.slow  # a command runs under torchrun in the quick tests
def test_two_ranks_with_a_death_and_a_resumption(tmp_path):
    failed = two_ranks(RANKS, "die", cwd=tmp_path)
    assert failed.returncode != 0
    assert (tmp_path / "died").exists(), failed.stderr
    assert (tmp_path / "run.pt.rank1").exists()
    succeeds(two_ranks(RANKS, "live", cwd=tmp_path))
    posterior, known = grhmc.load(tmp_path / "posterior.pt"), TARGETS["max_model"]()
    assert len(posterior["q"][:, 0, 0].unique()) == len(posterior.stats.steps) == 8
    assert_means(known.statistic(posterior["q"]), known.means)
