"""Problems with their fields, atomic writes, and the cache of kernels."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import feederguard
from feederguard._base.files import replacing_text
from feederguard._base.text import counted
from feederguard.errors import Problem, ScenarioError

KERNEL = (
    "from feederguard._base.compiled import kernel\n\n@kernel\ndef twice(x):\n    return 2 * x\n"
)


def test_problems_carry_their_parts(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text('[grid]\nsource = "line:5"\n[time]\nstep_s = -1\n')
    with pytest.raises(ScenarioError) as caught:
        feederguard.load_scenario(path)
    (problem,) = pickle.loads(pickle.dumps(caught.value)).problems
    assert (problem.file, problem.place, problem.key) == (str(path), None, "time.step_s")
    assert problem == f"{path}: time.step_s: {problem.cause}"


def test_a_problem_within_another_keeps_its_own_file():
    cell = Problem("is no number", "loads.csv", "line 3").within("a.toml", key="loads.profiles")
    assert cell == "a.toml: loads.profiles: loads.csv: line 3: is no number"
    assert (cell.file, cell.place, cell.key) == ("loads.csv", "line 3", "loads.profiles")
    key = Problem("is too large", key="count").within(key="attacks.0").within("a.toml")
    assert (key.file, key.key, key.cause) == ("a.toml", "attacks.0.count", "is too large")


@pytest.mark.parametrize("kind", [int, np.int64])
def test_nouns_are_counted(kind):
    assert [counted(kind(n), "run") for n in (0, 1, 1200)] == ["0 runs", "1 run", "1,200 runs"]


def test_two_writers_of_one_file_each_leave_it_whole(tmp_path):
    path = tmp_path / "report.html"
    with replacing_text(path) as first:
        first.write("the first, ")
        first.flush()
        with replacing_text(path) as second:
            second.write("the second")
        assert path.read_text() == "the second"
        first.write("which ends last")
    assert path.read_text() == "the first, which ends last"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("obstacle", ["no folder", "full disk"])
def test_kernels_run_when_their_cache_cannot_be_written(tmp_path, obstacle):
    (tmp_path / "loops.py").write_text(KERNEL)
    code = "import loops; print(loops.twice(21))"
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    if obstacle == "no folder":  # files stand where the folders would be, which stops root too
        (tmp_path / "__pycache__").touch()
        environment |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "loops.py"))
    else:
        pytest.importorskip("resource")
        code = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (100, 100)); {code}"
    command = [sys.executable, "-B", "-c", code]
    assert subprocess.check_output(command, cwd=tmp_path, env=environment, text=True) == "42\n"
    assert not list(tmp_path.rglob("*.nbc"))


CALLER = """
import callee
from callee import inner
from feederguard._base.compiled import kernel

@kernel
def by_name(x):
    return defined_later(x)

@kernel
def defined_later(x):
    return inner(x)

@kernel
def by_module(x):
    return callee.inner(x)
"""
CALLEE = """
from constants import WEIGHTS
from feederguard._base.compiled import kernel

@kernel(fastmath={"nsz", "contract", "reassoc"})
def inner(x):
    return WEIGHTS[0] * x + 1
"""


@pytest.mark.slow
def test_a_cached_kernel_follows_edits_to_other_files(tmp_path):
    def run(first=""):
        """Each caller's result, and whether it came from the cache, in a new process."""
        code = f"{first}from caller import *\nfor k in by_name, by_module:\n"
        code += "    print(k(10), bool(k.stats.cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", code]
        output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
        return set(output.splitlines())

    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE)
    (tmp_path / "constants.py").write_text("import numpy\nWEIGHTS = numpy.array([2])")
    assert run() == {"21 False"}
    for path in tmp_path.glob("*.py"):
        os.utime(path, (1e9, 1e9))
    assert run(first="import numpy.random, constants, callee\n") == {"21 True"}
    (tmp_path / "callee.py").write_text(CALLEE.replace("+ 1", "+ 2"))
    assert run() == {"22 False"}
    (tmp_path / "constants.py").write_text("import numpy\nWEIGHTS = numpy.array([3])")
    assert run() == {"32 False"}
