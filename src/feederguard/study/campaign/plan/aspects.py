"""Which keys of a scenario can be wrong together.

Building a scenario's models takes fifty times as long as parsing it, and a sweep repeats the same
few questions: does this attack fit this grid, this method these meters, this day these profiles?
Each such group of keys is an aspect. A combination whose aspects have all been built before needs
no build of its own, so a check grows with the sum of the aspects and not with their product.
"""

import math
from typing import Any


def _coarse(table: dict[str, Any]) -> dict[str, Any]:
    """Within its own range, a size or time can be wrong only by its sign or by being infinite."""
    return {
        key: (value > 0, value < 0, math.isfinite(value)) if isinstance(value, float) else value
        for key, value in table.items()
    }


def aspects(data: dict[str, Any]) -> set[int]:
    """The hash of each aspect of ``Scenario.to_dict()``."""
    estimation, tables = data["estimation"], data["tables"]
    grid, meters = repr(_coarse(data["grid"])), repr(_coarse(data["meters"]))
    loads, inverters = _coarse(data["loads"]), data["inverters"]
    operator = _coarse(data.get("operator", {}))
    liars = estimation.get("max_attacked")
    groups = [
        ("period", grid, data["time"], loads, tables, len(estimation["methods"])),
        ("reality", grid, meters, _coarse(data.get("reality", {}))),
        (
            "methods",
            grid,
            meters,
            inverters,
            data["loads"],
            data["time"]["step_s"],
            _coarse(estimation),
            operator,
        ),
        *(
            ("attack", grid, meters, inverters["at"], tables, liars, bool(operator), attack)
            for attack in map(_coarse, data["attacks"])
        ),
    ]
    return {hash(repr(group)) for group in groups}
