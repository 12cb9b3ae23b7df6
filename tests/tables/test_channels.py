"""A further entry in the table of channels is read with no change to the readers."""

import json
import subprocess
import sys

SCRIPT = """
import json, sys
from pathlib import Path
import numpy as np
from feederguard._base.channels import CHANNELS, Channel

CHANNELS["i_pu"] = Channel("i_pu", "I", "pu", "current", 0.001, None, lambda v, s: abs(s) / v)
CHANNELS["frequency"] = Channel("frequency", "F", "Hz", "frequency", 0.01, None, lambda v, s: v)
from feederguard import tables

buses = tables.Buses(np.array([3, 3]), ["", ""], np.full(2, 0.4), ["a", "b"], np.full(2, 230.0))
for reader, text, channel in json.load(sys.stdin):
    Path("table.csv").write_text(text)
    print(getattr(tables, reader)(Path("table.csv"), buses).values[channel].tolist())
"""
HEADINGS = {
    "i_pu": ["i_pu", "reported_i_pu", "I[pu]", "I_meas[pu]", "I_rep[pu]"],
    "frequency": ["frequency", "reported_frequency", "F_rep[Hz]"],
}


def test_a_new_channel_is_read_as_it_stands(tmp_path):
    cases = [
        (reader, f"time_s,bus,phase,vm_pu,{heading}\n0,3,a,1,230\n0,3,b,1,0\n", channel)
        for reader in ("read_telemetry", "read_series")
        for channel, headings in HEADINGS.items()
        for heading in headings
    ]
    stored = "time_s,bus,phase,vm_pu,i_pu,reported_i_pu\n0,3,a,1,5,230\n0,3,b,1,5,0\n"
    wide = "time_s,3 L1 [pu],3 L2 [pu],3 L1 I[pu],3 L2 I[pu]\n0,1,1,230,0\n"
    cases += [("read_telemetry", text, "i_pu") for text in (stored, wide)]
    command = [sys.executable, "-c", SCRIPT]
    output = subprocess.check_output(command, input=json.dumps(cases), cwd=tmp_path, text=True)
    assert output.splitlines() == ["[[230.0, 0.0]]"] * len(cases)
