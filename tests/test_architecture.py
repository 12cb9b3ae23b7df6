"""What docs/architecture.md states, beyond the layers that import-linter holds."""

import importlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from released import PACKAGES, STORED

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


def test_stored_results_open_without_any_model():
    code = (
        "import sys, feederguard as f; folder = sys.argv[1];"
        "f.load_results(folder + '/run').signals; f.load_audit(folder + '/audit');"
        "f.load_campaign_results(folder + '/campaign').runs; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code, STORED], text=True).split()
    ours = ("grid", "scenario", "steps", "simulators", "study")
    heavy = {"numba", "highspy", "scipy", "mosaik_api_v3", *(f"feederguard.{p}" for p in ours)}
    assert heavy.isdisjoint(loaded)


def test_a_folder_can_be_taken_in_at_a_glance():
    sizes = Counter(path.parent for path in ROOT.rglob("*.py") if not path.stem.startswith("__"))
    assert {folder: size for folder, size in sizes.items() if size > 12} == {}


def test_no_two_classes_share_a_name():
    sources = "".join(path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py"))
    names = Counter(re.findall(r"^class _?(\w+)", sources, re.MULTILINE))
    assert [name for name, number in names.items() if number > 1] == []
