"""Every operation in the catalogue against torch. `make test-ops` runs all; CI a seeded part."""

import os
import random

import pytest
import torch
from differential import compare
from examples_to_trace import OPERATIONS
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import CATALOGUE, Sample, own_samples, samples_of
from support import randn

pytestmark = pytest.mark.filterwarnings("ignore")
ALL = bool(os.environ.get("GRHMC_ALL_OPERATIONS"))
SAMPLES_EACH, GROUP = (6, 8) if ALL else (1, 12)
CHOSEN = sorted(CATALOGUE) if ALL else random.Random(0).sample(sorted(CATALOGUE), 4 * GROUP)
DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
# The answers are torch's in float64, and these turn on the precision itself: whole numbers are
# poles of `polygamma`.
_ONLY_DOUBLE = ("tails of ndtri", "ties", "resting quotient", "polygamma.polygamma_n_1-int64")


def suited(samples, dtype):
    return [s for s in samples if dtype == torch.float64 or not s.name.startswith(_ONLY_DOUBLE)]


def test_every_operation_has_samples():
    present = [
        name for name in sorted(CATALOGUE) if name == "getitem" or hasattr(torch.ops.aten, name)
    ]
    assert set(CATALOGUE) - set(present) <= {"cholesky"}  # which torch 2.14 has removed
    composite = ["ldexp"] if torch.__version__ < "2.13" else []  # so it never reaches a graph
    assert [name for name in present if not samples_of(name, 1) and name not in composite] == []


@pytest.mark.quick(dtype=torch.float32)
@DTYPES
@pytest.mark.parametrize("first", range(0, len(CHOSEN), GROUP), ids=CHOSEN.__getitem__)
def test_operations(first, dtype):
    by_operation = {name: samples_of(name, SAMPLES_EACH) for name in CHOSEN[first : first + GROUP]}
    samples = {sample.name: sample for each in by_operation.values() for sample in each}
    faults, compared = compare(suited(samples.values(), dtype), dtype)
    assert faults == []
    if ALL:  # a refusal is no fault, but it is no test either
        names = {name: {sample.name for sample in each} for name, each in by_operation.items()}
        assert [name for name in names if names[name].isdisjoint(compared)] == []


@pytest.mark.quick(dtype=torch.float32)
@DTYPES
def test_cases_that_torch_has_no_samples_for(dtype):
    samples = suited(own_samples(), dtype)
    faults, compared = compare(samples, dtype)
    assert faults == []
    assert len(compared) == len(samples)


def test_a_wrong_formula_is_found(monkeypatch):
    monkeypatch.setitem(pytest.importorskip("torch_grhmc._codegen.pointwise")._COSTLY, "cos", "1")
    (fault, *_), _ = compare([Sample("sine", torch.sin, [randn(3, seed=0)])], torch.float64)
    assert fault.endswith("compiled, point 1: gradient")


MIXED = OPERATIONS | {
    "softmax": lambda x: x.softmax(0),
    "sort": lambda x: x.sort().values,
    "outer": lambda x: (x[:, None] * x.roll(1)).sin().mean(0),
    "det": lambda x: x * x.view(2, 2).det().tanh(),
    "scan": lambda x: x.cumsum(0).flip(0) / 3,
    "take": lambda x: x.take((2 * x).floor().long().clamp(-4, 3)),
    "quotient": lambda x: (7 * x).floor() // 3 / 10,
    "largest": lambda x: x - x.amax(),
}


def composed(names):
    def function(q):
        x = q
        for name in names:
            x = MIXED[name](x) + 0.37 * q.flip(0)
        return x

    return function


@pytest.mark.slow  # the quick tests compile each operation, and trace compositions
@settings(max_examples=40 if ALL else 4)
@given(
    st.lists(
        st.lists(st.sampled_from(sorted(MIXED)), min_size=2, max_size=5), min_size=6, max_size=6
    ),
    st.integers(0, 999),
)
def test_random_compositions(compositions, seed):
    samples = [Sample("+".join(n), composed(n), [randn(4, seed=seed)]) for n in compositions]
    assert compare(samples, torch.float64)[0] == []
