"""The private parts of pandapower that readers/pandapower/internals.py rests on."""

import importlib
import inspect
import re
from pathlib import Path

import pandapower
import pytest

import feederguard
from feederguard.grid.readers.line import line_net
from feederguard.grid.readers.pandapower import internals

FIX = f"pandapower {pandapower.__version__} differs; adapt readers/pandapower/internals.py"
PARAMETERS = {
    "auxiliary._init_runpp_options": "net algorithm init passed_parameters voltage_depend_loads",
    "auxiliary._add_auxiliary_elements": "net",
    "auxiliary._add_ppc_options": "net mode switch_rx_ratio init_vm_pu init_va_degree recycle",
    "auxiliary._add_pf_options": "net tolerance_mva trafo_loading numba",
    "build_bus._add_ext_grid_sc_impedance": "net ppc",
    "pd2ppc._pd2ppc": "net",
    "pd2ppc._pd2ppc_recycle": "net sequence recycle",
}


@pytest.mark.parametrize("name", PARAMETERS)
def test_private_functions_are_as_expected(name):
    module, function = name.split(".")
    found = getattr(importlib.import_module(f"pandapower.{module}"), function, None)
    assert found, f"{name} is gone: {FIX}"
    assert set(PARAMETERS[name].split()) <= set(inspect.signature(found).parameters), FIX


def test_the_arrays_mean_what_they_did():
    case = internals.balanced_case(line_net(1))
    assert case.names == ("line 0", "line 1"), FIX
    assert case.impedance == pytest.approx([(0.05 + 0.03j) / 0.16, (0.02 + 0.005j) / 0.16]), FIX


def test_no_other_module_uses_them():
    private = re.compile(r"from pandapower\S* import .*\b_[a-z]|\._(ppc|pd2ppc)|pypower")
    sources = Path(feederguard.__file__).parent.rglob("*.py")
    users = [path.name for path in sources if private.search(path.read_text(encoding="utf-8"))]
    assert users == ["internals.py"]
