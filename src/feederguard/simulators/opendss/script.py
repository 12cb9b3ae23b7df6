"""Reading a ``.dss`` file as data.

Such a file is a script: it can start programs, load libraries and write files. OpenDSS therefore
never gets the file. It gets commands that are put together here, from the parts that describe a
circuit.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from feederguard.errors import GridError, InputError
from feederguard.tables.files import read_text

_CLASSES = (
    "capacitor capcontrol circuit cndata energymeter generator line linecode linegeometry "
    "linespacing load loadshape monitor pvsystem reactor regcontrol storage transformer tsdata "
    "vsource wiredata xfmrcode xycurve"
)
_OPTIONS = (
    "basefrequency controlmode defaultbasefrequency earthmodel loadmult maxcontroliter "
    "maxiterations tolerance voltagebases"
)
# These reach files or libraries. OpenDSS takes any start of a property's name for the whole.
_UNSAFE_PROPERTIES = (
    "action csvfile dblfile debugtrace dynadata dynadll pqcsvfile shaftdata shaftmodel sngfile "
    "userdata usermodel"
)
_PASSED_OVER = "buscoords clear export latlongcoords plot show solve summary"
_MAX_FILES = 1000  # ends a circle of redirects
_MAX_DEPTH = 20

_VALUE = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^]]*]|\{[^}]*}|(?:(?!//)[^\s,=!"'(\[{])+"""
_TOKEN = re.compile(rf"[\s,]*(?:([\w%]+)\s*=\s*)?({_VALUE})", re.ASCII)
_REST = re.compile(r"[\s,]*(!.*|//.*)?")
_PLAIN = re.compile(r"(?:(?!//)[\w.+\-*/|, \t])*", re.ASCII)


class Command(NamedTuple):
    place: str
    """The file and line that it came from."""
    text: str


def read_script(path: Path) -> list[Command]:
    return _Reader().file(path, 0)


def parse_script(text: str, name: str) -> list[Command]:
    return _Reader().text(text, name, Path(), 0)


class _Reader:
    def __init__(self) -> None:
        self._files = 0

    def file(self, path: Path, depth: int) -> list[Command]:
        self._files += 1
        if depth > _MAX_DEPTH or self._files > _MAX_FILES:
            raise GridError(f"{path}: too many files redirect to each other")
        try:
            text = read_text(path)
        except InputError as error:
            raise GridError(*error.problems) from None
        return self.text(text, str(path), path.parent, depth)

    def text(self, text: str, name: str, folder: Path, depth: int) -> list[Command]:
        commands: list[Command] = []
        for number, line in _code_lines(text):
            place = f"{name}, line {number}"
            if not (tokens := _split(line, place)):
                continue
            verb = (tokens[0][0] or tokens[0][1]).lower()
            if verb in ("redirect", "compile") and len(tokens) == 2:
                target = folder / _unquoted(tokens[1][1]).replace("\\", "/")
                commands += self.file(target, depth + 1)
            elif verb not in _PASSED_OVER.split():
                commands.append(Command(place, _rebuild(verb, tokens[1:], place)))
        return commands


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    in_comment = False
    for number, line in enumerate(text.splitlines(), 1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        else:
            yield number, f"more {line[1:]}" if line.startswith("~") else line


def _split(line: str, place: str) -> list[tuple[str, str]]:
    """A line's ``(name, value)`` pairs; the name is empty where there is none."""
    tokens, position = [], 0
    while match := _TOKEN.match(line, position):
        tokens.append(((match[1] or "").lower(), match[2]))
        position = match.end()
    if not _REST.fullmatch(line, position):
        raise GridError(f"{place}: cannot read {line[position:].strip()!r:.60}")
    return tokens


def _unquoted(value: str) -> str:
    return value[1:-1] if value[0] in "\"'([{" else value


def _rebuild(verb: str, tokens: list[tuple[str, str]], place: str) -> str:
    def refuse(what: str) -> GridError:
        return GridError(f"{place}: {what} is not accepted, only the description of a circuit")

    if verb in ("calcv", "calcvoltagebases"):
        return "calcvoltagebases"
    words = [verb]
    if verb in ("new", "edit") and tokens and tokens[0][0] in ("", "object"):
        element, tokens = _unquoted(tokens[0][1]), tokens[1:]
        known = element.partition(".")[0].lower() in _CLASSES.split()
        if not known or not re.fullmatch(r"\w+\.[\w.\-]+", element, re.ASCII):
            raise refuse(f"the element '{element}'")
        words.append(element)
    elif verb not in ("more", "set", "setkvbase"):
        raise refuse(f"the command '{verb}'")
    for name, value in tokens:
        if not name:
            raise GridError(f"{place}: {value} has no name; write it as name=value")
        if verb == "set" and name not in _OPTIONS.split():
            raise refuse(f"the option '{name}'")
        if any(unsafe.startswith(name) for unsafe in _UNSAFE_PROPERTIES.split()):
            raise refuse(f"the property '{name}'")
        content = _unquoted(value)
        if not _PLAIN.fullmatch(content):
            raise refuse(f"the value {value}")
        words.append(f"{name}={content}" if content == value else f"{name}=({content})")
    return " ".join(words)
