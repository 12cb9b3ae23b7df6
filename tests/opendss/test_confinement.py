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
