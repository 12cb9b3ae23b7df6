"""A fourth channel is one entry in the table of channels, with its physics."""

import subprocess
import sys

import numpy as np
import pytest

import feederguard

# The entry must stand before the other modules are imported, so this has a process of its own.
WITH_A_CURRENT = """
from feederguard._base.channels import CHANNELS, Channel

CHANNELS["i_pu"] = Channel("i_pu", "I", "pu", "current", 1e-4, None, lambda v, s: abs(s) / v)

import numpy as np

import feederguard
from feederguard.estimators import Estimate
from feederguard.simulators import AttackerSim, MeterSim

heard = []


class Listening:
    def step(self, readings):
        heard.append(readings.others["i_pu"].copy())
        return Estimate(readings.vm_pu)


feederguard.register_estimator("listening", lambda knowledge: Listening())
three = ["vm_pu", "p_mw", "q_mvar"]
scenario = {
    "grid": {"source": "line:6"},
    "time": {"duration_s": 120},
    "meters": {"channels": [*three, "i_pu"], "substation": True},
    "attacks": [{"kind": "bias", "meters": [3], "channel": "i_pu", "value": 0.5}],
    "estimation": {"methods": ["listening", "subset-search"], "max_attacked": 1},
}
run = feederguard.run(scenario, "out")
rows = run.signals
np.testing.assert_allclose(rows.i_pu, np.hypot(rows.p_mw, rows.q_mvar) / rows.vm_pu)
error = rows.reported_i_pu - rows.i_pu - 0.5 * rows.lying
assert rows.lying.sum() == 2 and 0 < abs(error).max() <= 1e-4
np.testing.assert_array_equal(np.ravel(heard), rows.reported_i_pu)

again = feederguard.estimate(scenario, run.folder)
np.testing.assert_array_equal(again.readings.reported_i_pu, rows.reported_i_pu)
np.testing.assert_allclose(again.estimates.vm_pu, run.estimates.vm_pu)

worst = {"kind": "worst-case", "meters": [6], "trials": 5}
assert feederguard.run(scenario | {"attacks": [worst]}).signals.lying.any()
assert {"I[pu]", "I_meas[pu]"} <= set(MeterSim().init("a")["models"]["Meter"]["attrs"])
assert "I_rep[pu]" in AttackerSim().init("a")["models"]["Link"]["attrs"]
np.save("voltages.npy", rows.reported_vm_pu)
"""


@pytest.mark.slow
def test_a_current_is_metered_attacked_stored_and_read_back(tmp_path):
    subprocess.run([sys.executable, "-c", WITH_A_CURRENT], cwd=tmp_path, check=True)
    without = feederguard.run({"grid": {"source": "line:6"}, "time": {"duration_s": 120}})
    np.testing.assert_array_equal(
        np.load(tmp_path / "voltages.npy"), without.signals.reported_vm_pu
    )
