import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from circuits import four_wire

import feederguard
from feederguard.readers.opendss import engine


def test_opendss_is_used_from_one_thread_only(tmp_path, monkeypatch):
    threads = set()
    for name in ("_empty_engine", "solve"):

        def noting(*arguments, original=getattr(engine, name)):
            threads.add(threading.current_thread().name)
            return original(*arguments)

        monkeypatch.setattr(engine, name, noting)
    scenario = {
        "grid": {"source": str(four_wire(tmp_path / "a.dss", 0, 5)), "solver": "opendss"},
        "time": {"duration_s": 120},
        "estimation": {"methods": ["raw"]},
    }
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(feederguard.run, scenario).result().scores.rmse_pu[
            "raw"
        ] == pytest.approx(0, abs=0.003)
    assert threads == {"feederguard-opendss"}
