"""Compiles C++ source to a shared library, through a cache on disk.

A library is named by a digest of its source, the compiler and the processor, so it can never be
taken for another model's. It carries a checksum, and is put in place by one atomic rename.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

from .._files import replacing

_FLAGS = (
    *(
        "-std=c++17",
        "-shared",
        "-fPIC",
        "-w",
        "-fopenmp-simd",
        "-fno-exceptions",
        "-fvisibility=hidden",
    ),
    *("-fno-math-errno", "-fno-trapping-math", "-fno-strict-aliasing", "-ffp-contract=fast"),
)
_LONG_SOURCE = 1_000_000  # characters; past this, full optimisation takes minutes
_CHECKSUM_BYTES = 32


class BuildError(Exception):
    """There is no working compiler."""


def cache_directory() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("TORCH_GRHMC_CACHE") or base / "torch-grhmc")


def _compiler() -> list[str]:
    chosen = os.environ.get("CXX", "").split()
    for command in [chosen] if chosen else [["g++"], ["clang++"], ["c++"]]:
        if path := shutil.which(command[0]):
            return [path, *command[1:]]
    raise BuildError("no C++ compiler was found (install g++, or set CXX)")


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        return next((line for line in info if line.startswith(("flags", "Features"))), "")
    return platform.processor()


def _native_flags() -> list[str]:
    if platform.machine() != "x86_64":
        return ["-mcpu=native"]
    # Left to itself, the compiler uses half of each AVX-512 register.
    flags = ["-march=native", "-mprefer-vector-width=512"]
    with contextlib.suppress(OSError):
        if hasattr(ctypes.CDLL("libmvec.so.1"), "_ZGVdN4v_tanh"):
            return [*flags, "-DVECTOR_MATH", "-lmvec"]
    return flags


def _is_intact(path: Path) -> bool:
    try:
        content = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-_CHECKSUM_BYTES]).digest() == content[-_CHECKSUM_BYTES:]


def _compile(command: list[str], source: str, library: Path) -> None:
    code = library.with_suffix(".cpp")
    code.write_text(source)
    for tuning in (_native_flags(), []):
        arguments = [*command, str(code), "-o", str(library), *tuning, "-lm"]
        # In its own session, so that a Ctrl-C meant for the sampler is not a failed build.
        done = subprocess.run(arguments, capture_output=True, text=True, start_new_session=True)
        if done.returncode == 0 and library.exists():
            with library.open("ab") as file:
                file.write(hashlib.sha256(library.read_bytes()).digest())
            return
    reason = next((line for line in done.stderr.splitlines() if "error" in line), "no message")
    raise BuildError(f"the C++ compiler failed ({reason.strip()[-200:]})")


def load_library(source: str) -> ctypes.CDLL:
    level = ["-O1" if len(source) > _LONG_SOURCE else "-O2", "-ftree-vectorize", "-fpeel-loops"]
    command = [*_compiler(), *_FLAGS, *level]
    machine = _processor(), _native_flags(), platform.libc_ver()
    identity = command, os.path.getmtime(command[0]), machine, source
    cached = cache_directory() / f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}.so"
    if _is_intact(cached):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(str(cached))
    try:
        with tempfile.TemporaryDirectory() as scratch:
            library = Path(scratch) / cached.name
            _compile(command, source, library)
            # A cache that cannot be written costs time, and nothing else.
            with contextlib.suppress(OSError):
                cached.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                with replacing(cached) as file:
                    file.write(library.read_bytes())
                return ctypes.CDLL(str(cached))
            return ctypes.CDLL(str(library))
    except OSError as error:
        raise BuildError(f"the compiled step could not be built or loaded ({error})") from error
