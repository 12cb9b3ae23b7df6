"""What docs/architecture.md states, beyond the layers that import-linter holds."""

import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest
from released import PACKAGES

import feederguard

ROOT = Path(feederguard.__file__).parent


def test_only_the_grid_layer_and_pandapowers_baselines_reach_for_the_net():
    reaching = [
        path.relative_to(ROOT)
        for path in ROOT.rglob("*.py")
        if re.search(r"feeder\.net\b", path.read_text(encoding="utf-8"))
    ]
    assert reaching
    assert [p for p in reaching if p.parts[0] != "grid" and "pandapower" not in p.name] == []


def test_slow_libraries_wait_until_they_are_used():
    code = (
        "import sys, feederguard, feederguard.simulators, feederguard.observers; feederguard.run;"
        "print(*{'pandapower', 'opendssdirect', 'cvxpy', 'dask', 'plotly'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize("package", PACKAGES)
def test_public_names_exist(package):
    module = importlib.import_module(f"feederguard.{package}".rstrip("."))
    assert all(getattr(module, name) for name in module.__all__)
