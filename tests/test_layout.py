"""The shape of the source."""

import ast
import graphlib
import importlib.util

from processes import ROOT

PACKAGES = ("torch_grhmc", "nn_models", "regression", "timeseries", "_grhmc_shared")


def imports_by_module():
    """Those for type checkers and those inside functions count too."""
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    modules = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in paths}
    found = {}
    for name, path in modules.items():
        found[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                source = importlib.util.resolve_name(relative, name.rpartition(".")[0])
                named = {source, *(f"{source}.{alias.name}" for alias in node.names)}
                found[name] |= named & modules.keys()
    return found


def test_no_modules_import_each_other():
    imports = imports_by_module()
    assert "nn_models._result.fitted" in imports["nn_models._result.fit"]
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)
