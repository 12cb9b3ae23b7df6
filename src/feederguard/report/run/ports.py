"""Which bus, phase and meter each row of a step belongs to."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from feederguard.report.run.batches import read_steps
from feederguard.results.stored.run import StoredRun


class PortLabels:
    """The ports of a stored run, in the order of its tables.

    Attributes:
        buses: The bus of each port.
        phases: Its phase; ``None`` on a balanced grid.
        base_v: The volts of 1 pu at each port; ``None`` in a folder that does not state them.
        first: The first port of each meter. A meter's ports are adjacent.
        meter_of: The meter of each port.
        meter_buses: The bus of each meter.
    """

    def __init__(self, run: StoredRun) -> None:
        stored = run.layout.get("ports") or {"bus": _buses_of_first_step(run)}
        self.buses: list[Any] = stored["bus"]
        blank: list[Any] = [None] * len(self.buses)
        self.phases: list[str | None] = stored.get("phase") or blank
        self.base_v: list[float | None] = stored.get("base_v") or blank
        buses = np.array(self.buses, object)
        starts = np.append(True, buses[1:] != buses[:-1])[: len(buses)]
        self.first, self.meter_of = np.flatnonzero(starts), np.cumsum(starts) - 1
        self.meter_buses = buses[self.first]
        self._names = {bus["bus"]: bus["name"] for bus in run.layout["buses"]}

    @property
    def by_phase(self) -> bool:
        return any(self.phases)

    @property
    def common_base_v(self) -> float | None:
        """The volts of 1 pu, if they are the same everywhere."""
        bases = np.array(self.base_v, float)
        return float(bases[0]) if len(bases) and np.ptp(bases) < 1e-6 * bases[0] else None

    def any_by_meter(self, flags: np.ndarray) -> np.ndarray:
        """Flags of ports, in the last axis, as flags of meters."""
        return np.logical_or.reduceat(flags, self.first, axis=-1)

    def among(self, buses: Iterable[Any]) -> np.ndarray:
        """Which meters stand at these buses."""
        chosen = set(buses)
        return np.array([bus in chosen for bus in self.meter_buses], bool)

    def phases_of(self, meter: int) -> list[str]:
        stop = self.first[meter + 1] if meter + 1 < len(self.first) else None
        return [phase for phase in self.phases[self.first[meter] : stop] if phase]

    def place(self, port: int) -> str:
        """Such as "bus 34" or "bus 34, phase a"."""
        phase = self.phases[port]
        return f"bus {self.buses[port]}" + (f", phase {phase}" if phase else "")

    def named(self, text: str, bus: Any) -> str:
        """A text, followed by the name of a bus if that says more than its number."""
        name = self._names.get(bus, "")
        return f"{text} ({name})" if name and name.lower() != str(bus) else text


def _buses_of_first_step(run: StoredRun) -> list[Any]:
    """The layout of release 0.1 does not list the ports."""
    batch = next(read_steps(run, {"signals": ["bus"]}), None)
    return batch["signals"]["bus"][0].tolist() if batch else []
