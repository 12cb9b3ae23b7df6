import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from circuits import four_wire

import feederguard
from feederguard.grid.readers.opendss import engine


def test_opendss_is_used_from_one_thread_only(tmp_path, monkeypatch):
    threads = set()

    def noting(original):
        def call(*arguments):
            threads.add(threading.current_thread().name)
            return original(*arguments)

        return call

    for name in ("_empty_engine", "solve"):
        monkeypatch.setattr(engine, name, noting(getattr(engine, name)))
    scenario = {
        "grid": {"source": str(four_wire(tmp_path / "a.dss", 0, 5)), "solver": "opendss"},
        "time": {"duration_s": 120},
        "estimation": {"methods": ["raw"]},
    }
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(feederguard.run, scenario).result().complete
    assert threads == {"feederguard-opendss"}


def test_a_process_ends_well_after_its_environment_grew(tmp_path):
    """The C library then moves the list of variables, and other data takes its old place."""
    path = tmp_path / "one.dss"
    path.write_text("new circuit.one basekv=0.4\nnew load.a bus1=sourcebus kv=0.4 kw=1\n")
    code = f"""
import os
os.environ["BEFORE"] = "1"
from feederguard.grid import load_feeder
load_feeder({str(path)!r})
os.environ.update({{f"AFTER_{{n}}": "1" for n in range(500)}})
filler = [bytes([255]) * size for size in range(500, 3000, 8) for _ in range(50)]
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
