"""What can be shown about CUDA without a GPU: fake tensors catch mixed devices and host reads."""

import collections
import contextlib
import re
from pathlib import Path
from unittest import mock

import pytest
import torch
import torchgen
from examples_to_trace import ARCHITECTURES, Squares, assert_frozen_matches
from known_targets import TARGETS
from support import OF_A_NEW_TORCH, Density, assert_means, max_model, randn, seeded
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_grhmc as grhmc
from torch_grhmc._dynamics.leapfrog import Leapfrog
from torch_grhmc._dynamics.state import Chains
from torch_grhmc._dynamics.step import Step
from torch_grhmc._engine.accelerator import Accelerator
from torch_grhmc._engine.eager import EagerEngine
from torch_grhmc._engine.functions import Functions
from torch_grhmc._engine.replay import Replay, capture_on_cuda
from torch_grhmc._graph.borrow import full_precision
from torch_grhmc._graph.fused_kernels import PLAIN_FORMS
from torch_grhmc._graph.nodes import constants, to_callable
from torch_grhmc._options import Options
from torch_grhmc._regions.frozen import Frozen
from torch_grhmc._regions.target import moved, trace
from torch_grhmc._run.driver import Driver

# A build of torch without CUDA cannot even fake it, but its meta device is as strict.
GPU = "cuda" if torch.backends.cuda.is_built() else "meta"


def started(name, **options):
    known = TARGETS[name]()
    driver = Driver(known.module, known.args, Options(seed=0, chains=3, compile=False, **options))
    driver.warm_up_a_little()
    driver.warmup.begin_window()
    return known, driver.process


def functions_of(process):
    return Functions(process.model, process.chains)


@pytest.mark.quick(name="kinks_jumps_and_walls", dtype=torch.float64)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("name", "integrator", "metric"),
    [("kinks_jumps_and_walls", "rk32", "dense"), ("two_hidden_layers", "rkn43", "low_rank")],
)
@OF_A_NEW_TORCH
def test_the_step_stays_on_a_fake_gpu(name, integrator, metric, dtype):
    known, process = started(name, metric=metric, dtype=dtype)
    # Autograd needs a real CUDA runtime, so the model is differentiated on the meta device.
    model = Frozen(trace(known.module, known.args), absorb=False)
    model.target = moved(model.target, dtype, torch.device("meta"))
    graphs = [model.gradient, model.margins, model.locate]
    graphs += [model.density, model.normal] if model.has_jumps else []
    with FakeTensorMode():
        for node in (node for graph in graphs for node in graph.nodes):
            if node.op == "get_attr":
                value = node.meta["value"]
                assert value.is_meta or value.ndim == 0
                device = GPU if value.is_meta else "cpu"
                node.meta["value"] = torch.empty(value.shape, dtype=value.dtype, device=device)
            elif "device" in node.kwargs:
                node.update_kwarg("device", torch.device(GPU))
        registers = process.chains.tensors.items()
        chains = Chains({n: torch.empty(t.shape, dtype=t.dtype, device=GPU) for n, t in registers})
        EagerEngine(Step(model, integrator, "sparse"), Functions(model, chains)).advance(chains, 2)
    for name, tensor in process.chains.tensors.items():
        after = chains.tensors[name]
        assert (after.device.type, after.dtype, after.shape) == (GPU, tensor.dtype, tensor.shape)


def test_the_step_without_host_reads_gives_the_same_chains():
    results = []
    for may_read in (True, False):
        process = started("kinks_jumps_and_walls")[1]
        step = Step(process.model, "rk32", "randomized")
        EagerEngine(step, functions_of(process), may_read).advance(process.chains, 60)
        results.append(process.chains.tensors)
    assert results[0]["crossings"].sum() > 0
    torch.testing.assert_close(*results, equal_nan=True)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_asking_for_a_missing_gpu():
    with pytest.raises(ValueError, match=r"^No CUDA device is available.*'cpu' instead\.$"):
        grhmc.sample(Density(max_model, 2), device="cuda")


@pytest.mark.cuda
def test_a_state_moves_between_devices():
    on_gpu, on_cpu = (
        grhmc.GRHMC(Density(max_model, 2), device=d, warmup=20) for d in ("cuda", "cpu")
    )
    on_gpu.warmup()
    on_cpu.load_state_dict(on_gpu.state_dict())
    torch.testing.assert_close(on_gpu.step()["q"].cpu(), on_cpu.step()["q"])


class Tape(TorchDispatchMode):
    """What a CUDA graph does: the same operations again, on the same memory, with no Python."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        assert "local_scalar" not in str(op) and "nonzero" not in str(op)
        result = op(*args, **(kwargs or {}))
        self.calls.append((op, args, kwargs or {}, result))
        return result

    def replay(self):
        for op, args, kwargs, result in self.calls:
            again = op(*args, **kwargs)
            for old, new in zip(tree_leaves(result), tree_leaves(again), strict=True):
                if old.untyped_storage().data_ptr() != new.untyped_storage().data_ptr():
                    old.copy_(new)


def taped(block, device):
    with Tape() as tape:
        block()
    return tape.replay


def step_of(process):
    return Leapfrog(process.model) if process.leaps else Step(process.model, "rkn43", "sparse")


@pytest.mark.parametrize(
    ("name", "integrator"), [("two_hidden_layers", "leapfrog"), ("unit_circle", "rkn43")]
)
def test_a_recorded_block_replays_the_eager_steps(name, integrator):
    first, second = (started(name, integrator=integrator)[1] for _ in range(2))
    engine = EagerEngine(step_of(first), functions_of(first), may_read=False)
    replay = Replay(engine.advance, second.chains, taped)
    addresses = [buffer.data_ptr() for buffer in replay.buffers.values()]
    engine.advance(first.chains, 24)
    replay.advance(second.chains, 24)
    assert first.chains.slot.min() > 0
    assert addresses == [buffer.data_ptr() for buffer in replay.buffers.values()]
    torch.testing.assert_close(first.chains.tensors, second.chains.tensors, equal_nan=True)


@pytest.mark.parametrize("may_read", [True, False])
def test_a_leapfrog_step_is_one_gradient_and_few_operations(may_read):
    process = started("two_hidden_layers", integrator="leapfrog", metric="layer")[1]
    s = process.chains
    engine, gradients = EagerEngine(step_of(process), functions_of(process), may_read), []
    result = engine.call(process.model.gradient, s.center, s.bits)
    engine.functions.batched[process.model.gradient] = lambda *_: gradients.append(1) or result

    class Counting(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            self.count += 1
            return op(*args, **(kwargs or {}))

    with Counting() as counting:
        engine.advance(s, 5)
    assert len(gradients) == s.steps.max() == 20
    assert counting.count <= 60 * len(gradients)


@pytest.mark.quick(name="kinks_jumps_and_walls", may_read=True)
@pytest.mark.parametrize("may_read", [True, False])
@pytest.mark.parametrize("name", ["kinks_jumps_and_walls", "two_hidden_layers"])
def test_no_runge_kutta_step_computes_more_than_four_gradients(name, may_read):
    process = started(name, integrator="rkn43", kinks="exact")[1]
    s, calls = process.chains, collections.Counter()
    engine = EagerEngine(step_of(process), functions_of(process), may_read)
    for graph, function in engine.functions.batched.items():
        engine.functions.batched[graph] = lambda *args, g=graph, f=function: (
            calls.update([g]) or f(*args)
        )
    for _ in range(60):
        calls.clear()
        before = s.reflections + s.crossings + s.rejections
        engine.advance(s, 1)
        assert calls[process.model.gradient] <= 4
        if (
            may_read
            and process.model.has_jumps
            and (s.reflections + s.crossings + s.rejections == before).all()
        ):
            assert not calls[process.model.normal] and not calls[process.model.density]
    assert s.slot.sum() > 0 and s.crossings.sum() > 0


@pytest.mark.parametrize("streams", [False, True])
def test_an_accelerator_gets_all_that_the_model_needs(streams):
    x = randn(100_000, 3, seed=0)
    model = Frozen(trace(Density(lambda q, x: -(x @ q).relu().sum(), 3), (x,), torch.float32), True)
    Accelerator(torch.device("meta"), streams).place(model.gradient)
    results = to_callable(model.gradient)(torch.zeros(3), torch.zeros(0))
    assert [(r.device.type, r.dtype) for r in results] == [("meta", torch.float32)] * 2
    assert any(value.is_cpu for value in constants(model.gradient)) == streams


def test_mps_samples_in_float32_and_says_so(monkeypatch):
    """The CPU stands in for the device, and must be given no float64."""
    place = Accelerator.place

    def place_on_cpu(self, graph):
        assert torch.float64 not in {node.meta.get("dtype") for node in graph.nodes}
        placed.append(place(Accelerator(torch.device("cpu")), graph))

    monkeypatch.setattr(Accelerator, "place", place_on_cpu)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    placed, model = [], Density(lambda q: -(q - 1).square().sum() / 2, 2)
    with pytest.warns(UserWarning, match="MPS has no float64, so this run samples in float32"):
        posterior = grhmc.sample(model, device="mps", seed=0, warmup=60, draws=100)
    assert placed and posterior["q"].dtype == torch.float32
    assert_means(posterior["q"], [1.0, 1.0])
    with pytest.raises(ValueError, match="MPS has no float64"):
        grhmc.sample(model, device="mps", dtype=torch.float64)


def test_autocast_lowers_nothing():
    known = TARGETS["two_hidden_layers"]()
    options = {
        "seed": 0,
        "warmup": 0,
        "draws": 4,
        "spacing": 0.05,
        "compile": False,
        "dtype": torch.float32,
    }
    with pytest.warns(grhmc.SamplingWarning):
        plain = grhmc.sample(known.module, *known.args, **options)
        with torch.autocast("cpu"):
            assert grhmc.sample(known.module, *known.args, **options) == plain


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_the_fused_gradient_is_autograds(name, single):
    x, layers = ARCHITECTURES[name]
    x = x.double() if x.is_floating_point() else x
    module = seeded(lambda: Squares(nn.Sequential(*layers(), nn.Linear(4, 2)))).double().eval()
    model = Frozen(trace(module, (x,)), absorb=True)
    s = Chains.zeros(model.target.position[None])
    functions = Functions(model, s, fused=True, single=single)
    _, found = functions.call(model.gradient, model.target.position[None], s.bits)
    slopes = torch.cat([g.flatten() for g in torch.autograd.grad(module(x), module.parameters())])
    assert found.dtype == torch.float64
    assert (found[0] - slopes).norm() < (1e-4 if single else 1e-10) * slopes.norm()


def test_a_large_network_keeps_torchs_own_layers():
    layers = nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 2, 3), nn.Flatten()
    module, x = seeded(lambda: Squares(nn.Sequential(*layers))), randn(100, 1, 12, 12, seed=0)
    process = Driver(module, (x,), Options(seed=0, chains=1, compile=False)).process
    engine = process.prepare()
    with Tape() as tape:
        engine.call(process.model.gradient, process.parameters(), process.chains.bits)
    names = collections.Counter(op.__name__.partition(".")[0] for op, *_ in tape.calls)
    assert (names["convolution"], names["convolution_backward"], names["relu"]) == (2, 2, 1)
    assert engine.single


@OF_A_NEW_TORCH
def test_every_operation_that_only_a_gpu_has_is_accounted_for():
    """From torch's own table. Each is rewritten, switched off, or never met in float64."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    only_there = set()
    for entry in table.read_text().split("\n- func: ")[1:]:
        keys = set(re.findall(r"(\w+)[,:] ", entry.partition("dispatch:")[2]))
        if "CUDA" in keys and not any(key == "CPU" or "Explicit" in key for key in keys):
            only_there.add(re.match(r"\w+", entry)[0])
    switched_off = "cudnn|miopen|attention"
    beneath_another = "depthwise|backward|copy_from|^batch_norm_|^(add|addmm|baddbmm|bmm|mm)$"
    refused = "dropout|philox|masked_scale"
    low_precision = "int4|cslt|semi_structured|mixed_dtypes|scaled_grouped|scaled_mm"
    known = "|".join([switched_off, beneath_another, refused, low_precision, "record_stream"])
    for_a_gpu = {name for name in PLAIN_FORMS if not name.endswith("_for_cpu")}
    assert {name for name in only_there if not re.search(known, name)} == for_a_gpu


def test_a_capture_uses_its_own_stream_and_restores_the_old_one(monkeypatch):
    current, captured = ["default"], []

    @contextlib.contextmanager
    def switch(stream):
        before, current[0] = current[0], stream
        try:
            yield
        finally:
            current[0] = before

    @contextlib.contextmanager
    def failing_graph(graph, stream):
        current[0] = stream
        captured.append(stream)
        yield
        raise RuntimeError("and as in torch, the stream is left as it is")

    cuda = mock.MagicMock(stream=switch, graph=failing_graph)
    monkeypatch.setattr(torch, "cuda", cuda)
    with pytest.raises(RuntimeError):
        capture_on_cuda(lambda: None, torch.device("cuda", 1))
    assert (current, captured) == (["default"], [cuda.Stream()])


def test_full_precision_keeps_torchs_flags_readable():
    with full_precision(torch.device("cuda")):
        assert not torch.backends.cudnn.allow_tf32
    assert torch.backends.cudnn.allow_tf32


def test_large_patches_are_not_kept():
    images, module = randn(3, 2, 12, 12, seed=0), Squares(nn.Conv2d(2, 1, 5)).double()
    assert_frozen_matches(module, images)
    kept = constants(trace(module, (images,)).graph)
    assert sum(value.untyped_storage().nbytes() for value in kept) < 2 * images.nbytes


def test_want_of_memory_in_a_check_is_not_passed_over():
    def density(q):
        if hungry:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return -q.square().sum()

    hungry = False
    target = trace(Density(density, 1), ())
    hungry = True
    with pytest.raises(MemoryError):
        target.reference(target.position)


def test_a_state_saved_under_autocast_loads():
    module, x = Density(lambda q, x: -(x @ q[:, None]).square().sum(), 2), randn(9, 2, seed=0)
    first, second = (
        grhmc.GRHMC(module, x, dtype=torch.float32, warmup=0, compile=False) for _ in range(2)
    )
    with torch.autocast("cpu"):
        state = first.state_dict()
    second.load_state_dict(state)
    assert torch.equal(first.step()["q"], second.step()["q"])
