import warnings

import numpy as np
import pytest

from feederguard.errors import FeederguardWarning
from feederguard.tables import Buses, TableOptions, read_telemetry, steps
from feederguard.tables.files import formats, spool


@pytest.fixture
def buses():
    """Three customers, not in the order of their indices."""
    return Buses(np.array([8, 3, 5]), ["Café", "Müller", "House B"], np.full(3, 0.4))


@pytest.fixture
def read(tmp_path, buses):
    """Write text or bytes to a file, and read it."""

    def write_and_read(content, reader=read_telemetry, buses=buses, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        if "meters" in options:
            (tmp_path / "meters.csv").write_text(options["meters"])
            options["meters"] = tmp_path / "meters.csv"
        return reader(path, buses, TableOptions(**options))

    return write_and_read


@pytest.fixture
def said():
    """A function that gives the warnings since it was last called, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FeederguardWarning)
        warnings.simplefilter("error", RuntimeWarning)

        def take():
            text = "\n".join(str(w.message) for w in caught if w.category is FeederguardWarning)
            caught.clear()
            return text

        yield take


@pytest.fixture
def small_chunks(monkeypatch):
    """Have a few dozen rows cross every border between chunks, windows and blocks."""
    monkeypatch.setattr(formats, "CHUNK_CELLS", 100)
    monkeypatch.setattr(spool, "WINDOW_CELLS", 20)
    monkeypatch.setattr(spool, "_MARKS_PER_WINDOW", 5)
    monkeypatch.setattr(spool, "_MEMORY_BYTES", 200)
    monkeypatch.setattr(steps, "_BLOCK_CELLS", 30)
