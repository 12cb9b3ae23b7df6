"""Fill the marked tables of the manual from the code's own descriptions."""

from __future__ import annotations

import inspect
import re
from pathlib import Path

import tomli_w

from feederguard.attacks.base import REQUIRED
from feederguard.attacks.kinds import BUILT_IN
from feederguard.attacks.settings import AttackSettings
from feederguard.devices import settings as devices
from feederguard.estimators.registry import EstimationSettings
from feederguard.grid import settings as grid
from feederguard.grid.readers.line import LineSettings
from feederguard.grid.table_settings import TableSettings
from feederguard.scenario.reality import RealitySettings

TABLES = {
    "grid": grid.GridSettings,
    "grid.line": LineSettings,
    "time": grid.TimeSettings,
    "loads": grid.LoadSettings,
    "inverters": devices.InverterSettings,
    "meters": devices.MeterSettings,
    "attacks": AttackSettings,
    "estimation": EstimationSettings,
    "limits": devices.LimitSettings,
    "operator": devices.OperatorSettings,
    "tables": TableSettings,
    "reality": RealitySettings,
    "loads.bounds": grid.Rating,
}


def toml(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    if isinstance(value, dict):
        return "{}"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").strip()


def one_line(text: str) -> str:
    return " ".join(text.split())


def keys(name: str) -> list[str]:
    rows = ["| Key | Default | Meaning |", "|---|---|---|"]
    for key, field in TABLES[name].model_fields.items():
        value = None if field.is_required() else field.get_default(call_default_factory=True)
        default = "" if value is None else f"`{toml(value)}`"
        rows.append(f"| `{key}` | {default} | {one_line(field.description)} |")
    return rows


def kinds(acts_on: str) -> list[str]:
    rows = ["| Kind | Effect | Keys |", "|---|---|---|"]
    for name, kind in BUILT_IN.items():
        if kind.acts_on == acts_on:
            own = [
                f"`{key}`" if value is REQUIRED or value is None else f"`{key} = {toml(value)}`"
                for key, value in kind.keys.items()
                if key != "channel" or acts_on == "meters"
            ]
            rows.append(f"| `{name}` | {one_line(inspect.getdoc(kind))} | {', '.join(own)} |")
    return rows


def pages() -> dict[Path, str]:
    def fill(match: re.Match) -> str:
        rows = {"keys": keys, "kinds": kinds}[match[2]](match[3])
        return "\n".join([match[1], *rows, "<!-- end -->"])

    marked = re.compile(r"(<!-- (keys|kinds): (\S+) -->).*?<!-- end -->", re.DOTALL)
    texts = {path: path.read_text(encoding="utf-8") for path in Path(__file__).parent.glob("*.md")}
    return {path: marked.sub(fill, text) for path, text in texts.items() if marked.search(text)}


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
