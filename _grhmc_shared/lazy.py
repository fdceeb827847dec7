"""A package's public names, imported when first used, so that `--help` need not wait for torch."""

import contextlib
import gc
import importlib
import sys
from collections.abc import Callable, Mapping
from typing import Any


def lazy_names(
    package: str, modules: Mapping[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A module's `__getattr__` and `__dir__`. `modules` has the names that each submodule gives,
    with spaces."""
    homes = {name: module for module, names in modules.items() for name in names.split()}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name], package), name)

    def listed() -> list[str]:
        """Without those that need an extra which is missing, on which `help` would fail."""
        names = [name for name in vars(sys.modules[package]) if name.startswith("__")]
        for name in homes:
            with contextlib.suppress(ImportError):
                find(name)
                names.append(name)
        return sorted(names)

    return find, listed


def run_command(package: str, args: Any) -> int:
    """Import the package's `_command`, which takes seconds, and do its `work`."""
    if "torch" not in sys.modules:
        # Imports make no garbage, and looking for some, then and at exit, takes half a second.
        gc.disable()
        importlib.import_module(f"{package}._command")
        gc.freeze()
        gc.enable()
    from .commands.command import run  # noqa: PLC0415

    return run(args, importlib.import_module(f"{package}._command").work)
