"""A second torch device, "gpu", with real data and CUDA's rules about mixing devices.

Importing this changes torch for the whole process.
"""

import hashlib
import os
import subprocess
import types
from pathlib import Path

import torch

SOURCE, TORCH = Path(__file__).with_suffix(".cpp"), Path(torch.__file__).parent
DIGEST = hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:12]
BUILT = SOURCE.parents[2] / "build" / f"standin-{torch.__version__}-{DIGEST}.so"
if not BUILT.exists():
    BUILT.parent.mkdir(exist_ok=True)
    paths = f"-I{TORCH}/include", f"-L{TORCH}/lib", f"-Wl,-rpath,{TORCH}/lib"
    flags = "-std=c++20 -O0 -w -shared -fPIC -lc10 -ltorch_cpu".split()
    own = BUILT.with_suffix(f".{os.getpid()}")  # several workers may be building it
    subprocess.run(["g++", SOURCE, *paths, *flags, "-o", own], check=True)
    own.replace(BUILT)
torch.ops.load_library(BUILT)
torch.utils.rename_privateuse1_backend("gpu")
module = types.ModuleType("gpu")
vars(module).update(
    is_available=lambda: True,
    is_initialized=lambda: True,
    current_device=lambda: 0,
    device_count=lambda: 1,
    _is_in_bad_fork=lambda: False,
    manual_seed_all=lambda seed: None,
    get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
    get_rng_state=lambda device=None: torch.zeros(1),
    set_rng_state=lambda state, device=None: None,
)
torch._register_device_module("gpu", module)
GPU = torch.device("gpu", 0)
library = torch.library.Library("aten", "IMPL")


def lstm_cell(a, b, c, bias_a=None, bias_b=None):
    gates = a + b + (0 if bias_a is None else bias_a + bias_b)
    i, f, g, o = gates.chunk(4, 1)
    c = f.sigmoid() * c + i.sigmoid() * g.tanh()
    return o.sigmoid() * c.tanh(), c, gates


def gru_cell(a, b, h, bias_a=None, bias_b=None):
    (ar, az, an), (br, bz, bn) = (a + bias_a).chunk(3, 1), (b + bias_b).chunk(3, 1)
    n = (an + (ar + br).sigmoid() * bn).tanh()
    return n + (az + bz).sigmoid() * (h - n), h.repeat(1, 5)


def rms_norm(x, shape, weight, eps):
    inverse = (x.square().mean(-1, keepdim=True) + (eps or torch.finfo(x.dtype).eps)).rsqrt()
    return x * inverse * (1 if weight is None else weight), inverse


def on_host(op):
    def move(value, device):
        return value.to(device) if isinstance(value, torch.Tensor) else value

    def call(*args):
        result = op(*(move(a, "cpu") for a in args))
        return (
            tuple(move(r, GPU) for r in result) if isinstance(result, tuple) else move(result, GPU)
        )

    return call


aten = torch.ops.aten
library.impl("_thnn_fused_lstm_cell", lstm_cell, "PrivateUse1")
library.impl("_thnn_fused_gru_cell", gru_cell, "PrivateUse1")
library.impl("_fused_rms_norm", rms_norm, "PrivateUse1")
library.impl("convolution_overrideable", on_host(aten.convolution), "PrivateUse1")
library.impl(
    "convolution_backward_overrideable",
    on_host(lambda g, x, w, *rest: aten.convolution_backward(g, x, w, [len(w)], *rest)),
    "PrivateUse1",
)
for name in ("native_layer_norm", "native_group_norm"):
    library.impl(name, on_host(getattr(aten, name)), "PrivateUse1")

_deepcopy = torch.Tensor.__deepcopy__
torch.Tensor.__deepcopy__ = lambda t, memo: (
    t.detach().clone() if t.device == GPU else _deepcopy(t, memo)
)
# torch lets `.data =` move a tensor between the CPU and CUDA, and must be told so for this device.
for key in ("PrivateUse1", "AutogradPrivateUse1"):
    library.impl("_has_compatible_shallow_copy_type", lambda a, b: True, key)
