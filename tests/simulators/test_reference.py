import inspect
import re
import runpy
from pathlib import Path

import pytest

from feederguard import simulators


def test_the_reference_page_is_current():
    generator = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "generate_attributes.py"))
    written = generator["PAGE"].read_text(encoding="utf-8")
    assert written == generator["page"](), "run: python docs/generate_attributes.py"


@pytest.mark.parametrize("name", simulators.SIMULATOR_NAMES)
def test_a_simulators_docstring_gives_its_parameters(name):
    simulator = getattr(simulators, name)()
    accepted = next(iter(simulator.init(name)["models"].values()))["params"]
    described = re.findall(r"^    ([\w*]+): ", inspect.getdoc(simulator), re.MULTILINE)
    assert described
    assert set(described) - {"**keys"} <= set(accepted)
    assert "**keys" in described or set(getattr(simulator, "params", ())) <= set(described)
