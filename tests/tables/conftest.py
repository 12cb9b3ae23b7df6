import numpy as np
import pytest

from feederguard.tables import Buses, TableOptions, read_telemetry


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
        return reader(path, buses, TableOptions(**options))

    return write_and_read
