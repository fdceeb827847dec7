"""Nothing here imports torch, which would hold up the process that starts the workers."""

import dataclasses
import gc
import os
import sys

import pytest
from hypothesis import settings

# These test the compiled code itself. The other quick tests spend longer compiling than sampling.
FULLY_OPTIMISED = {"test_blocks", "test_catalogue", "test_compiler"}

gc.disable()
os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def own_compile_cache(pytestconfig):
    """All test runs of this checkout share their compiled steps, and leave the user's alone."""
    os.environ.setdefault("TORCH_GRHMC_CACHE", str(pytestconfig.rootpath / "build/compiled"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Examples and commands write their files where they are run."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=[0.25, pytest.param(1, marks=pytest.mark.slow)], ids=["short", "full"])
def scaled(request):
    """For the counts of a long statistical run. A quarter of it has twice the standard errors."""
    return lambda count: round(request.param * count)


@pytest.fixture(params=[True, pytest.param(False, marks=pytest.mark.slow)], ids=["short", "full"])
def hurried(request, monkeypatch):
    """A short run makes the same calls, but its samplers stop after a few draws."""
    if not request.param:
        return False
    from torch_grhmc._options import Options  # noqa: PLC0415

    parse = Options.parse

    def briefly(given):
        options = parse(given)
        counts = ("draws", "warmup", "max_steps", "optimize")
        return dataclasses.replace(options, **{n: min(getattr(options, n), 12) for n in counts})

    monkeypatch.setattr(Options, "parse", briefly)
    monkeypatch.setattr("nn_models._sampling.minibatch._wanted_steps", lambda *_: 130)
    monkeypatch.setattr("nn_models._sampling.plan.CORE_SECONDS", 0.2)
    monkeypatch.setenv("CXXFLAGS", "-O0")
    return True


def _is_among(value, wanted):
    return any(
        value is each or (type(value) is type(each) and value == each)
        for each in (wanted if isinstance(wanted, list) else [wanted])
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """A `quick` marker names cases by their arguments, and the test's other cases are slow. Those
    for CUDA are not, since they are skipped wherever time matters."""
    unmet = {}
    for item in items:
        markers = list(item.iter_markers("quick"))
        is_quick = not markers or item.get_closest_marker("cuda")
        for number, marker in enumerate(markers):
            given = item.callspec.params
            is_met = all(_is_among(given[name], wanted) for name, wanted in marker.kwargs.items())
            key = item.path.name, item.originalname, number
            unmet[key], is_quick = unmet.get(key, True) and not is_met, is_quick or is_met
        if not is_quick:
            item.add_marker(pytest.mark.slow)
    if any(unmet.values()) and not any("[" in argument for argument in config.args):
        raise pytest.UsageError(f"These markers name no case: {[k for k in unmet if unmet[k]]}")
    # A slow case runs at its full length, so it needs no short one.
    items[:] = [i for i in items if not (i.get_closest_marker("slow") and "[short" in i.name)]


def pytest_collection_finish():
    gc.freeze()


def pytest_runtest_logfinish():
    """Tracing makes many objects. They are looked through once, after their test."""
    gc.collect(0)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    as_users_build = item.get_closest_marker("slow") or item.path.stem in FULLY_OPTIMISED
    level = "-O0" if item.get_closest_marker("brief") else "-O1"
    os.environ["CXXFLAGS"] = "" if as_users_build else level
    if item.get_closest_marker("cuda") and not sys.modules["torch"].cuda.is_available():
        pytest.skip("needs a CUDA device")
