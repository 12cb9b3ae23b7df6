"""What the words of one heading mean: a role, a unit, a phase and a direction.

Every meter channel is known by its name and its mosaik attributes. Voltages and powers also have
the words and units that meters' exports use.
"""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

from feederguard._base.channels import CHANNELS

TIME_ROLES = ("time_s", "time", "date")
POWER_ROLES = ("p_mw", "q_mvar")
IGNORE = "ignore"
BRACKETS = re.compile(r"[\[(][^\])]*[\])]")
MAX_HEADING_LENGTH = 200  # anything longer is prose

# The factor from each unit to its role's own. "ll" and "ln" mark volts as line-to-line or
# line-to-neutral.
_ACTIVE = {"mw": 1.0, "kw": 1e-3, "w": 1e-6}
_REACTIVE = {"mvar": 1.0, "kvar": 1e-3, "var": 1e-6}
_VOLTS = {
    spelling: factor
    for unit, factor in {"v": 1e-3, "kv": 1.0, "volt": 1e-3, "volts": 1e-3}.items()
    for spelling in (unit, f"ll{unit}", f"ln{unit}", f"{unit}ll", f"{unit}ln")
}
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}


def fold(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def squeeze(text: str) -> str:
    """Reduce "Voltage in p.u." to "voltagepu"."""
    return re.sub(r"\bin\b|[^\w%]|_", "", fold(text)).replace("perunit", "pu")


def _plain(words: str) -> dict[str, float]:
    return dict.fromkeys(["", *words.split()], 1.0)


def _with_energy(units: dict[str, float]) -> dict[str, float]:
    return units | {f"{unit}h": factor for unit, factor in units.items()}


TIME_WORDS = ("time", "timestamp", "datetime")
BUS_WORDS = ("bus", "meter", "node")
# These name the meter only in a table whose other headings name no bus.
OTHER_METER_WORDS = (
    *("serial", "meterserial", "customer", "household", "house", "site", "device", "load"),
    *("meteringpoint", "meterpoint", "id", "lclid", "nmi", "mpan", "ean"),
)
ROLES: dict[str, tuple[Iterable[str], dict[str, float]]] = {
    "time_s": (("time", "t"), _SECONDS),
    "time": (
        (*TIME_WORDS, "tstp", "interval", "period", "timeofday", "readtime"),
        _plain("start end"),
    ),
    "date": (("date", "day"), _plain("")),
    "bus": (BUS_WORDS + OTHER_METER_WORDS, _plain("index id no number name")),
    "phase": (("phase",), _plain("id name")),
    "quality": (
        ("status", "quality", "rowquality", "dataquality", "flag", "valid", "validity"),
        _plain("flag code"),
    ),
    "quantity": (
        ("quantity", "channel", "register", "obis", "direction", "consumptioncategory"),
        _plain("code"),
    ),
    "unit": (("unit", "units", "uom"), _plain("")),
    "vm_pu": (
        ("v", "u", "voltage", "voltagemagnitude"),
        {"pu": 1.0, "": 1.0} | _VOLTS,
    ),
    "p_mw": (
        ("power", "activepower", "energy", "activeenergy", "e", "load", ""),
        _with_energy(_ACTIVE),
    ),
    "q_mvar": (
        ("reactivepower", "reactiveenergy", "reactive", ""),
        _with_energy(_REACTIVE),
    ),
    "value": (("value", "reading"), _plain("")),
    "p_min_mw": (("pmin", "minp"), _ACTIVE),
    "p_max_mw": (("pmax", "maxp"), _ACTIVE),
    "q_min_mvar": (("qmin", "minq"), _REACTIVE),
    "q_max_mvar": (("qmax", "maxq"), _REACTIVE),
}
SYMBOLS = {name: squeeze(channel.symbol) for name, channel in CHANNELS.items()}
ROLES |= {
    name: ((symbol, f"{symbol}meas", f"{symbol}rep", *words), units)
    for name, symbol in SYMBOLS.items()
    for words, units in [ROLES.get(name, ((), {squeeze(CHANNELS[name].unit): 1.0}))]
}
KNOWN_UNITS = {*_SECONDS, "utc", "local", *(u for name in CHANNELS for u in ROLES[name][1] if u)}
_SPELLINGS = {
    word + unit: (role, word, unit, factor)
    for role, (words, units) in ROLES.items()
    for word in words
    for unit, factor in units.items()
}
_SPELLINGS |= {squeeze(n): (n, SYMBOLS[n], squeeze(c.unit), 1.0) for n, c in CHANNELS.items()}
_SPELLINGS |= dict.fromkeys(("hour", "hourofday"), ("time_s", "hour", "h", 3600.0))
_SPELLINGS |= {unit: ("vm_pu", "", unit, 1e-3) for unit in ("volt", "volts")}
_SPELLINGS |= {
    spelling: ("time", "interval", end, 1.0)
    for end, other in (("start", "from"), ("end", "to"))
    for spelling in (end, other, f"{end}time", f"{end}datetime", f"interval{end}ing")
}

# Codes that stand for words: IEC 62056-61's, the meter dials' A+ and R-, and Ausgrid's categories.
_CODES = [
    (r"\b1-[01]:|\*255\b", ""),
    *(
        (rf"\b{number}\.{kind}\.0\b", f" {quantity} {direction} {form} ")
        for number, quantity, direction in (
            (1, "p", "import"),
            (2, "p", "export"),
            (3, "q", "import"),
            (4, "q", "export"),
        )
        for kind, form in ((8, "register"), (29, ""), (7, ""))
    ),
    *((rf"\b{code}\.7\.0\b", f" u l{phase} ") for phase, code in enumerate((32, 52, 72), 1)),
    (r"^(gc|cl)\b(?! ?\[)", "import kwh"),
    (r"^gg\b(?! ?\[)", "export kwh"),
    (r"^(gc|cl)\b", "import"),
    (r"^gg\b", "export"),
    (r"\ba(?= (im|ex)port\b)(?<=^a)", "energy"),
    (r"\br(?= (im|ex)port\b)(?<=^r)", "reactive"),
]
_SIGNS = re.compile(
    r"(?<=[a-z]) ?\(([-+−])\)|(?:(?<=[a-z])|(?<=[\])]) ?(?=.$))([-+−])(?![a-z0-9])"
    r"|(?<![a-z0-9])([-+−])([paqr])\b",
    re.I,
)
_MARKS: list[tuple[str, dict[str, object]]] = [
    (r"import(ed)?|consumption|consumed|usage|demand", {"direction": 1}),
    (r"export(ed)?|generation|generated|production|injection|feed ?-?in", {"direction": -1}),
    (r"cumulative|register|counter|meter reading|index", {"cumulative": True}),
    (r"hh|(per )?half ?-?hour(ly)?", {"span_s": 1800.0}),
    (r"reported", {"reported": True}),
    (r"avg|average|mean|rms|total|net|instantaneous|measured|value|reading|active", {}),
]
_PHASE = r"(?P<phase>[123] ?-? ?l?[123]|[123]|ab|bc|ca|[abc])(?: ?-? ?n)?\b"
_PHASE_MARKS = [
    rf"\b(?P<keep>[uvpq]?)(?:l|ph(?:ase)? ?l?){_PHASE}",
    rf"\b(?P<keep>[uvpq]){_PHASE}",
    rf"\b(?P<keep>){_PHASE}",
]
_PHASE_NAMES = {"a": "a", "b": "b", "c": "c", "ab": "ab", "bc": "bc", "ac": "ca"}
_ZONE = re.compile(
    r"\b(?:[A-Z][a-z]+/[A-Z][\w/]+|CET/CEST|(?:UTC|GMT)(?: ?[-+] ?\d\d?(?::?\d\d)?)?"
    r"|(?i:utc|gmt|local)|[A-Z]{1,3}[SDE][TZ]|MEZ|(?:Pacific|Mountain|Central|Eastern)[\w ]*)\b"
)


@dataclass(frozen=True)
class Heading:
    """One heading. `role` is None for an unknown one, and `factor` leads to the role's unit."""

    text: str
    role: str | None = None
    word: str = ""
    unit: str = ""
    factor: float = 1.0
    phase: str | None = None
    direction: int = 0
    """1 for import, -1 for export, 0 for a net value."""
    cumulative: bool = False
    span_s: float | None = None
    """The length of an energy's interval, if the heading states it."""
    reported: bool = False
    zone: str = ""
    mapped: bool = False
    """Whether the options say what it means."""
    meter: str | None = None
    """The meter that it names, in a table with a column per meter."""
    of_day_s: float | None = None
    """The time that it names, in a table with a row per day."""

    @property
    def in_volts(self) -> bool:
        return self.role == "vm_pu" and self.unit in _VOLTS

    @property
    def per_unit(self) -> bool:
        return self.role == "vm_pu" and not self.in_volts

    @property
    def energy(self) -> bool:
        return self.role in POWER_ROLES and self.unit.endswith("h")


def phase_name(text: str) -> str | None:
    """Return "a" for "A", "1", "L1" or "L1-N", "ab" for "L1-L2", and None for no phase."""
    letters = re.sub(r"phase|ph|[ln]|\.0$|[\W_]", "", fold(text))
    return _PHASE_NAMES.get("".join(sorted(letters.translate(str.maketrans("123rst", "abcabc")))))


def signs_as_words(text: str) -> str:
    """Write "P+" as "P import" and "-P" as "P export", so that no sign is lost as punctuation."""

    def word(match: re.Match[str]) -> str:
        sign = match[1] or match[2] or match[3]
        return f"{match[4] or ''} {'import' if sign == '+' else 'export'} "

    return _SIGNS.sub(word, text)


def unit_heading(unit: str) -> Heading:
    """Return the channel that a unit alone stands for."""
    found = (spell(f"{word} {unit}") for word in SYMBOLS.values() if squeeze(unit))
    return next((heading for heading in found if heading.role), Heading(unit))


@lru_cache(maxsize=4096)
def spell(text: str, unit: str | None = None) -> Heading:
    """Read a heading that names no meter. `unit` is for one that states none."""
    if len(text) > MAX_HEADING_LENGTH:
        return Heading(text)
    signed = signs_as_words(text)
    found = (_lookup(text) if signed == text else None) or _time(text) or _marked(signed)
    if unit and (found is None or (found.role == "vm_pu" and not found.unit)):
        completed = _marked(f"{signed} [{unit}]")
        found = completed if completed and squeeze(text) else found
    return replace(found, text=text) if found else Heading(text)


def _lookup(text: str) -> Heading | None:
    # A unit alone names its channel. [V] is the unit, but a bare V is the quantity.
    found = _SPELLINGS.get(f"vm{squeeze(text)}") if BRACKETS.fullmatch(text.strip()) else None
    found = found or _SPELLINGS.get(squeeze(text))
    if found is None and (bracket := BRACKETS.search(text)):
        outside = _SPELLINGS.get(squeeze(BRACKETS.sub("", text)))
        # Brackets may repeat the unit or describe a bus, but not name another unit.
        described = outside and outside[0] in ("bus", "quality")
        if outside and (described or squeeze(bracket[0]) in (outside[2], "")):
            found = outside
    return Heading(text, *found) if found else None


def _time(text: str) -> Heading | None:
    """Read "Time (UTC+1)", "timestamp_utc" or "Date [dd.mm.yyyy]"."""
    spaced = text if "/" in text else text.replace("_", " ")
    zone = _ZONE.search(spaced)
    rest = spaced.replace(zone[0], "") if zone else spaced
    found = _lookup(rest) or _lookup(BRACKETS.sub("", rest))
    if found is None or found.role not in TIME_ROLES:
        return None
    return replace(found, zone=zone[0] if zone and zone[0].lower() != "local" else "")


def _marked(text: str) -> Heading | None:
    """Read a channel among words for its direction, its phase and its kind of energy."""
    rest = fold(text.replace("_", " "))
    for pattern, words in _CODES:
        rest = re.sub(pattern, words, rest)
    marks: dict[str, object] = {}
    for pattern, meaning in _MARKS:
        rest, count = re.subn(rf"\b(?:{pattern})\b", " ", rest)
        if count and marks.keys() & meaning.keys():
            return None
        marks |= meaning if count else {}
    found = _lookup(rest)
    for pattern in _PHASE_MARKS:
        if found is None and (mark := re.search(pattern, rest)) and phase_name(mark["phase"]):
            found = _lookup(f"{rest[: mark.start()]} {mark['keep']} {rest[mark.end() :]}")
            marks["phase"] = phase_name(mark["phase"])
    if found is None or found.role not in CHANNELS:
        return None
    if ("direction" in marks and found.role not in POWER_ROLES) or (
        "cumulative" in marks and not found.energy
    ):
        return None
    return replace(found, **marks)  # type: ignore[arg-type]
