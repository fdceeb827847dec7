import gc
import os

import pytest
import torch
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def own_compile_cache(pytestconfig):
    """All test runs of this checkout share their compiled steps, and leave the user's alone."""
    os.environ.setdefault("TORCH_GRHMC_CACHE", str(pytestconfig.rootpath / "build/compiled"))
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)
        os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot  # noqa: PLC0415

    pyplot.close("all")


def pytest_collection_finish():
    """Tracing makes many objects. Spare the collector from looking through torch's each time."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
