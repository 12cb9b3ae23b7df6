"""docs/benchmarks.md, from the results that the benchmarks wrote."""

import importlib
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
NAMES = [
    "headline",
    "accuracy",
    "robustness",
    "records",
    "attacks",
    "soundness",
    "intervals",
    "inverters",
    "harm",
    "audit",
    "power_flow",
    "speed",
    "closed_loop",
    "long_runs",
    "first_demo",
    "campaign",
    "observer_bank",
]
INTRODUCTION = """\
# Benchmarks

<!-- Written by `python benchmarks`. Change the benchmarks, not this page. -->

```sh
pip install -e ".[bench]"
python benchmarks --circuits DIR   # or: python benchmarks NAME [--quick]
```

Each section is one script in `benchmarks/`, and its full results are CSV files in
`benchmarks/results/`. `DIR` holds the IEEE test feeders as EPRI modelled them for OpenDSS, from
[electricdss-tst](https://github.com/dss-extensions/electricdss-tst): "European LV" is its
`LVTestCase`, with 55 single-phase houses. rural1 to urban6 are SimBench's low-voltage grids in
scenario 2, such as `1-LV-rural3--2-sw` with 118 meters. An honest meter errs by up to 0.003 pu.

The machine has two AMD EPYC cores, with one BLAS thread, Python 3.11, mosaik 3.6 and pandapower
3.5.6. It was shared with other work, so go by the ratios, which are measured within one run."""


def text() -> str:
    sections = (importlib.import_module(name).section().strip() for name in NAMES)
    return "\n\n".join([INTRODUCTION, *sections]) + "\n"
