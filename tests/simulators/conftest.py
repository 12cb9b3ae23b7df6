import pytest
from simulators.rig import Rig


@pytest.fixture
def make_rig():
    rigs = []

    def make(*args, **options):
        rigs.append(Rig(*args, **options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.world.shutdown()


@pytest.fixture
def rig(make_rig):
    return make_rig()
