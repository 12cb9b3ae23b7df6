"""The direction of imports, as docs/architecture.md states it."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import feederguard

ROOT = Path(feederguard.__file__).parent
BASE = {"errors", "tables", "arrays", "logs", "settings", "plugins"}
MODELS = BASE | {"grid", "devices", "attacks", "observers", "estimators"}
MAY_IMPORT = {
    "errors": set(),
    "arrays": set(),
    "logs": {"errors"},
    "tables": {"errors", "arrays"},
    "settings": {"errors"},
    "plugins": {"errors"},
    "grid": BASE,
    "devices": BASE | {"grid"},
    "attacks": BASE | {"grid", "devices"},
    "observers": {"errors", "arrays"},
    "estimators": BASE | {"grid", "devices", "observers"},
    "simulators": MODELS,
    "study": MODELS | {"simulators"},
    "report": {"errors", "arrays", "study.results", "study.campaign.results"},
    "api": {"errors", "study", "report"},
    "cli": {"errors", "study", "report"},
    "__init__": MODELS | {"api", "study", "report"},
    "__main__": {"cli"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path}: a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    wrong = []
    for path in ROOT.rglob("*.py"):
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        allowed = tuple(f"feederguard.{name}." for name in {layer, *MAY_IMPORT[layer]})
        for name in imports(path):
            ours = name.startswith("feederguard.") and name != "feederguard.__version__"
            if (ours and not f"{name}.".startswith(allowed)) or (
                name.startswith("mosaik") and layer in MODELS
            ):
                wrong.append(f"{path.relative_to(ROOT)} imports {name}")
    assert wrong == []


def test_slow_libraries_wait_until_they_are_used():
    code = (
        "import sys, feederguard, feederguard.simulators, feederguard.observers; feederguard.run;"
        "print(*{'pandapower', 'cvxpy', 'dask', 'plotly'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize(
    "package",
    ["", ".attacks", ".devices", ".errors", ".estimators", ".grid", ".observers", ".simulators"],
)
def test_public_names_exist(package):
    module = importlib.import_module("feederguard" + package)
    assert all(getattr(module, name) for name in module.__all__)
