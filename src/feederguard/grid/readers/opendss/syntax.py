"""The lines and words of an OpenDSS script, split as OpenDSS splits them."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from feederguard.errors import GridError, Problem

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
# A bracket that is never closed runs to the end of the line.
_WORD = re.compile(
    r"""[ \t]*(?:(?P<quoted>"[^"]*"|'[^']*'|\([^)]*\)?|\[[^]]*]?|\{[^}]*}?)"""
    r"""|(?P<bare>(?:[^ \t,=!/]+|/(?!/))*))[ \t]*(?P<delimiter>[,=]?)"""
)
_VARIABLE = re.compile(r"""(?<![^\s,|("'\[{])@[^\s,|.^)"'\]}]+""")
_BUS = re.compile(r"[^.]+(\.[0-9]{1,4}){0,50}\.?")
_BUS_PROPERTIES = ("bus", "bus1", "bus2", "buses")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


class Place(NamedTuple):
    """A line of a script."""

    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}"

    def error(self, cause: str) -> GridError:
        problem = Problem(f"{self}: {cause}")  # worded as in every release
        problem.file, problem.place, problem.cause = self.file, f"line {self.line}", cause
        return GridError(problem)

    def refusal(self, what: str, reason: str) -> GridError:
        return self.error(f"{what} is not accepted: {reason}")


class Word(NamedTuple):
    """``name=value``, or a value alone."""

    name: str
    """In lower case; empty for a value that is known by its position."""
    value: str
    """Without its quotes."""
    quote: str = ""
    """The opening quote or bracket. OpenDSS does arithmetic only inside one."""

    def written(self, place: Place) -> str:
        """The value, as text that OpenDSS cannot take for anything but this one value."""
        # Inside a value, "file=" makes OpenDSS open a file, and "@" brings in other text.
        if "=" in self.value or _CONTROL_CHARACTER.search(self.value):
            raise place.refusal(f"the value {self.value!r:.60}", "it is no number, name or list")
        if self.name in _BUS_PROPERTIES:
            _check_buses(self.value, place)
        elif self.value.strip(" +-").lower() in ("nan", "inf"):
            raise place.error(f"{self.name} should be a finite number (got {self.value})")
        if unknown := _VARIABLE.search(self.value):
            raise place.error(f"the variable {unknown[0]} has no value; give it one with 'var'")
        if not self.quote:
            return self.value
        for opener, closer in _CLOSERS.items():
            if closer not in self.value:
                return opener + self.value + closer
        raise place.error(f"cannot read {self.value!r:.60}")


def _check_buses(value: str, place: Place) -> None:
    """OpenDSS trusts a node's number, and a wrong one ends the whole process."""
    for bus in re.split(r"""[\s,"'()\[\]]+""", value):
        if bus and not _BUS.fullmatch(bus):
            raise place.error(f"{bus!r:.40} is no bus; write a name and its nodes, as in a.1.2.0")


def code_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line outside ``/* */`` comments, with its number."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield number, f"more {line[1:]}" if line.startswith("~") else line


def split(line: str, place: Place) -> list[Word]:
    """The words of a line, up to its comment."""
    words, position, name = [], 0, None
    while match := _WORD.match(line, position):
        quoted, bare, delimiter = match.groups()
        if not (quoted or bare or delimiter):
            break
        position = match.end()
        if quoted in _CLOSERS or (delimiter == "=" and (name is not None or not (quoted or bare))):
            raise place.error(f"cannot read {line[max(match.start() - 20, 0) :].strip()!r:.60}")
        if quoted:
            value, quote = quoted[1:].removesuffix(_CLOSERS[quoted[0]]), quoted[0]
        elif bare[:1] in ('"', "'"):
            raise place.error(f"cannot read {line[match.start() :].strip()!r:.60}: an open quote")
        else:
            value, quote = bare, ""
        if delimiter == "=" and name is None:
            name = value.lower()
        else:
            words.append(Word(name or "", value, quote))
            name = None
    return words if name is None else [*words, Word(name, "")]


def substitute(word: Word, variables: Mapping[str, Word]) -> Word:
    """Put the values of ``@variables`` into a word."""
    if "@" not in word.value:
        return word
    quote = word.quote

    def value_of(match: re.Match[str]) -> str:
        nonlocal quote
        known = variables.get(match[0].lower(), Word("", match[0]))
        quote = quote or known.quote
        return known.value

    value = _VARIABLE.sub(value_of, word.value)
    return Word(word.name, value, quote)


def complete(start: str, names: tuple[str, ...]) -> str | None:
    """The name that OpenDSS takes ``start`` for: itself, or else the first that begins so."""
    if start in names:
        return start
    return next((name for name in names if start and name.startswith(start)), None)


def is_yes(value: str) -> bool:
    return value.strip()[:1].lower() in ("y", "t")
