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
import shlex
import shutil
import stat
import subprocess
import tempfile
import warnings
from pathlib import Path

from .._files import replacing

_FLAGS = "-std=c++17 -shared -w -fopenmp-simd -fno-exceptions".split()
_FLAGS += "-fno-math-errno -fno-trapping-math -fno-strict-aliasing".split()
_FLAGS += ["-fwrapv"]  # integers overflow as torch's do; the random generator relies on it
_LONG_SOURCE = 400_000  # characters, on which full optimisation would take minutes
_CHECKSUM_BYTES = 32  # of SHA-256


class BuildError(Exception):
    """There is no working compiler."""


def cache_directory() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("TORCH_GRHMC_CACHE") or base / "torch-grhmc")


def _compiler() -> list[str]:
    named = os.environ.get("CXX", "")
    words = [word.strip('"') for word in shlex.split(named, posix=os.name != "nt")]
    chosen = [named] if shutil.which(named) else words
    for command in [chosen] if chosen else [["g++"], ["clang++"], ["c++"]]:
        if path := shutil.which(command[0]):
            return [path, *command[1:]]
    raise BuildError("no C++ compiler was found (install g++ or clang++, or set CXX)")


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        return next((line for line in info if line.startswith(("flags", "Features"))), "")
    return platform.processor()


def _system_flags() -> list[str]:
    # On Windows the compiler's own libraries are not where Python would look for them.
    return ["-static"] if platform.system() == "Windows" else ["-fPIC", "-fvisibility=hidden"]


def _native_flags(exact: bool) -> list[str]:
    if platform.system() == "Windows":
        return []  # its stack is not aligned for wide vectors, and GCC does not allow for that
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return ["-mcpu=native"]
    # Left to itself, the compiler uses half of each AVX-512 register.
    flags = ["-march=native", "-mprefer-vector-width=512"]
    with contextlib.suppress(OSError):
        if not exact and hasattr(ctypes.CDLL("libmvec.so.1"), "_ZGVdN4v_tanh"):
            return [*flags, "-DVECTOR_MATH", "-lmvec"]
    return flags


def _is_private(path: Path) -> bool:
    """Whether no other user can put code there. Windows has no such modes to look at."""
    if not hasattr(os, "getuid"):
        return True
    status = path.stat()
    return status.st_uid in (os.getuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _private_cache() -> Path | None:
    """A cache that cannot be used costs time, and nothing else."""
    folder = cache_directory()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder):
            return folder
    except OSError:
        return None
    warnings.warn(
        f"Other users can write to {folder}, so no compiled code is kept there or loaded from it. "
        "Make it yours alone (chmod 700), or name another folder in TORCH_GRHMC_CACHE.",
        stacklevel=1,
    )
    return None


def _is_intact(path: Path) -> bool:
    try:
        content = path.read_bytes() if _is_private(path) else b""
    except OSError:
        return False
    return hashlib.sha256(content[:-_CHECKSUM_BYTES]).digest() == content[-_CHECKSUM_BYTES:]


def _compile(command: list[str], native: list[str], source: str, library: Path) -> None:
    code = library.with_suffix(".cpp")
    code.write_text(source)
    libraries = [] if platform.system() == "Windows" else ["-lm"]  # MSVC's runtime has no such file
    for tuning in (native, []):
        arguments = [*command, str(code), "-o", str(library), *tuning, *libraries]
        # In its own session, so that a Ctrl-C meant for the sampler is not a failed build.
        done = subprocess.run(
            arguments, capture_output=True, errors="replace", start_new_session=True
        )
        if done.returncode == 0 and library.exists():
            with library.open("ab") as file:
                file.write(hashlib.sha256(library.read_bytes()).digest())
            return
    reason = next((line for line in done.stderr.splitlines() if "error" in line), "no message")
    raise BuildError(f"the C++ compiler failed ({reason.strip()[-200:]})")


def load_library(source: str, exact: bool) -> ctypes.CDLL:
    """With `exact`, products are not fused into sums, and no function has a looser vector form."""
    level = ["-O1" if len(source) > _LONG_SOURCE else "-O2", "-ftree-vectorize", "-fpeel-loops"]
    rounding = f"-ffp-contract={'off' if exact else 'fast'}"
    command = [
        *_compiler(),
        *_FLAGS,
        *_system_flags(),
        *level,
        rounding,
        *shlex.split(os.environ.get("CXXFLAGS", "")),
    ]
    native, system = _native_flags(exact), (_processor(), platform.libc_ver())
    identity = command, os.path.getmtime(command[0]), system, native, source
    name, cache = f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}.so", _private_cache()
    if cache and _is_intact(cache / name):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(str(cache / name))
    try:
        # Windows cannot delete a library that is loaded.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            library = Path(scratch) / name
            _compile(command, native, source, library)
            with contextlib.suppress(OSError):
                if cache:
                    with replacing(cache / name, mode=0o600) as file:
                        file.write(library.read_bytes())
                    return ctypes.CDLL(str(cache / name))
            return ctypes.CDLL(str(library))
    except OSError as error:
        raise BuildError(f"the compiled step could not be built or loaded ({error})") from error
