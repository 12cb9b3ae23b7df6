"""A circuit's taps and line types."""

from collections.abc import Iterator
from typing import Any

from feederguard.grid.network.substations import LEVEL_RATIO
from feederguard.grid.readers.opendss.engine import each
from feederguard.grid.records.taps import Tap

_DEFAULT_RANGE = 0.9, 1.1, 32  # OpenDSS's, which is a regulator's


def read_taps(dss: Any) -> Iterator[Tap]:
    """The tapped winding is a control's, or one with a stated tap, or the high-voltage one."""
    controlled = {}
    for name in each(dss, "regcontrol"):
        dss.RegControls.Name(name)
        controlled[dss.RegControls.Transformer().lower()] = dss.RegControls.TapWinding() - 1
    unit = dss.Transformers
    for name in each(dss, "transformer"):
        unit.Name(name)
        kv, ratios, ranges = [], [], []
        for winding in range(unit.NumWindings()):
            unit.Wdg(winding + 1)
            kv.append(unit.kV())
            ratios.append(unit.Tap())
            ranges.append((round(unit.MinTap(), 9), round(unit.MaxTap(), 9), unit.NumTaps()))
        # Of three windings, two are the halves of a split-phase service.
        choice = range(len(kv)) if len(kv) == 2 else [kv.index(max(kv))]
        winding = max(choice, key=lambda k: (ranges[k] != _DEFAULT_RANGE, ratios[k] != 1, kv[k]))
        winding = controlled.get(name, winding)
        (low, high, steps), ratio, label = ranges[winding], ratios[winding], f"transformer.{name}"
        regulates = name in controlled or max(kv) < LEVEL_RATIO * min(kv)
        if (regulates or ranges[winding] != _DEFAULT_RANGE) and steps > 0 and high > low:
            tap = Tap(label, winding, ratio, (high - low) / steps, low, high, name in controlled)
            yield tap.at(ratio)
        else:
            yield Tap.usual(label, winding, ratio)


def read_line_types(dss: Any) -> Iterator[tuple[str, str]]:
    """Each line that has a line code or a geometry, with the name of that."""
    for name in each(dss, "line"):
        if kind := dss.Properties.Value("linecode") or dss.Properties.Value("geometry"):
            yield f"line.{name}", kind.lower()
