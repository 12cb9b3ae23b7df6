"""Reading a ``.dss`` file as data.

Such a file is a script: it can start programs, load libraries and write files. OpenDSS therefore
never gets the file. It gets commands that are put together here, from the parts that describe a
circuit, with every name written out and the numbers of every data file filled in.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from feederguard.errors import GridError, InputError, suggest
from feederguard.grid.readers.opendss.engine import Command
from feederguard.grid.readers.opendss.load_models import LoadPart
from feederguard.grid.readers.opendss.script import vocabulary
from feederguard.grid.readers.opendss.script.files import Files, read_text
from feederguard.grid.readers.opendss.script.properties import check_count, named, safe_properties
from feederguard.grid.readers.opendss.syntax import (
    Place,
    Word,
    code_lines,
    complete,
    is_yes,
    split,
    substitute,
)

_MAX_REDIRECTS = 10_000  # with the depth, ends a circle of redirects
_MAX_DEPTH = 20
_MAX_VARIABLE_LENGTH = 1_000_000
_ONLY_CIRCUITS = "a file may only describe a circuit"
_NAME = re.compile(r"""[^"=\x00-\x1f]+""")
_SHAPE_OF_MODE = {"da": "daily", "y": "yearly", "du": "duty"}


@dataclass(eq=False)
class Script:
    """The commands that build a file's last circuit."""

    name: str
    commands: list[Command] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was left out although it could matter."""
    shape_kind: str | None = None
    """``daily``, ``yearly`` or ``duty``, if the file chose such a mode."""
    files: tuple[Path, ...] = ()
    """Every file that was read."""
    absolute: tuple[Place, ...] = ()
    """The lines that name a file by its absolute path."""
    opened: tuple[str, ...] = ()
    closed: tuple[str, ...] = ()
    """Lines to switch once the controls have settled."""
    loads: tuple[LoadPart, ...] = ()
    """The load models at each port, once the circuit has been solved."""

    def listed_kv(self, dss: Any) -> list[float]:
        """The file's ``VoltageBases``, from the engine that ran it; never OpenDSS's defaults."""
        given = any(command.text.startswith("set voltagebases=") for command in self.commands)
        return list(dss.Settings.VoltageBases()) if given else []


def read_script(path: Path) -> Script:
    """Read a master file and all that it names. Raises a ``GridError`` with file and line."""
    try:
        text = read_text(path)
    except InputError as error:
        raise GridError(*error.problems) from None
    reader = _Reader(str(path), path.parent)
    reader.read(text, str(path))
    reader.script.files = (path, *reader.files.used)
    reader.script.absolute = tuple(reader.files.absolute)
    return reader.script


def parse_script(text: str, name: str) -> Script:
    reader = _Reader(name, Path())
    reader.read(text, name)
    return reader.script


class _Reader:
    def __init__(self, name: str, folder: Path) -> None:
        self.script, self.files = Script(name), Files()
        self._folder, self._place = folder, Place(name, 0)
        self._redirects = self._depth = 0
        self._active: tuple[str, str] | None = None
        self._variables: dict[str, Word] = {}
        self._frequency: list[Command] = []  # the default frequency outlasts Clear
        self._verbs, self._options = vocabulary.commands_and_options()
        self._handlers: dict[str, Callable[[str, list[Word]], None]] = {
            **dict.fromkeys(vocabulary.PLAIN_COMMANDS, self._plain),
            **dict.fromkeys(("redirect", "compile", "cd"), self._redirect),
            **dict.fromkeys(("new", "edit", "select", "batchedit"), self._define),
            **dict.fromkeys(("more", "m"), self._more),
            **dict.fromkeys(("open", "close", "enable", "disable"), self._switch),
            **dict.fromkeys(("set", "solve", "solveall"), self._set),
            **dict.fromkeys(("clear", "clearall"), self._clear),
            "estimate": lambda verb, words: self._emit("allocateloads"),
            "reset": self._reset,
            "var": self._declare,
        }
        self._clear("clear", [])

    def read(self, text: str, name: str) -> None:
        for number, line in code_lines(text):
            self._place = Place(name, number)
            start = line.split(maxsplit=1)[0].lower()
            if start in vocabulary.DISPLAY_COMMANDS and line[len(start) :].lstrip()[:1] != "=":
                continue
            if words := split(line, self._place):
                self._command([substitute(word, self._variables) for word in words])

    def _command(self, words: list[Word]) -> None:
        for index, word in enumerate(words):
            if not word.value:
                if any(later.value for later in words[index:]):
                    self._note("OpenDSS ignores the rest of a line after an empty value")
                words = words[:index]
                break
        if not words:
            return
        if words[0].name:  # Class.name.property=value
            element, _, name = words[0].name.rpartition(".")
            if element:
                self._active = self._element(element)
            self._more("more", [Word(name, words[0].value, words[0].quote or '"'), *words[1:]])
            return
        verb = complete(words[0].value.lower(), self._verbs)
        if verb is None:
            hint = suggest(words[0].value[:40], self._verbs)
            raise self._place.error(f"unknown command {words[0].value!r:.40}; {hint}")
        if verb in self._handlers:
            self._handlers[verb](verb, words[1:])
        elif verb in vocabulary.STEPPING_COMMANDS:
            self._note(f"'{verb}' is not run; the circuit is taken as it stands")
        elif verb not in vocabulary.DISPLAY_COMMANDS:
            raise self._place.refusal(f"the command '{verb}'", _ONLY_CIRCUITS)

    def _emit(self, start: str, words: list[Word] | None = None) -> None:
        parts = [start]
        for word in words or ():
            if word.name in vocabulary.COUNT_LIMITS:
                check_count(word, self._place)
            value = word.written(self._place)
            parts.append(f"{word.name}={value}" if word.name else value)
        self.script.commands.append(Command(self._place, " ".join(parts)))

    def _note(self, text: str) -> None:
        if not any(note.endswith(text) for note in self.script.notes):
            self.script.notes.append(f"{self._place}: {text}")

    def _clear(self, verb: str, words: list[Word]) -> None:
        if self.script.commands and self._has_circuit:
            self._note("only the circuit that is defined last is read")
            self.script.notes = self.script.notes[-1:]
        self.script.commands, self.script.shape_kind = list(self._frequency), None
        self._active = None
        self._given: dict[tuple[str, str], dict[str, str]] = {}
        self._has_circuit: bool = False
        self._allows_duplicates = False
        self._mode = "snapshot"

    def _declare(self, verb: str, words: list[Word]) -> None:
        for word in words:
            word = substitute(word, self._variables)
            if len(word.value) > _MAX_VARIABLE_LENGTH:
                raise self._place.error(f"the value of {word.name} is too long")
            if word.name:
                self._variables[word.name] = word

    def _redirect(self, verb: str, words: list[Word]) -> None:
        place, before = self._place, self._folder
        if not words:
            raise place.error(f"'{verb}' needs a path")
        path = self.files.find(before, words[0].value, place, ".dss")
        if verb == "cd":
            self._folder = path
            return
        self._redirects += 1
        if self._depth >= _MAX_DEPTH or self._redirects > _MAX_REDIRECTS:
            raise place.error("too many files redirect to each other")
        self._depth, self._folder = self._depth + 1, path.parent
        self.read(self.files.text(path, place), str(path))
        self._depth, self._folder = self._depth - 1, path.parent if verb == "compile" else before

    def _element(self, text: str) -> tuple[str, str]:
        """Class and name. Without a class, OpenDSS takes the one that was used last."""
        kind, dot, name = text.lower().partition(".")
        if not dot and self._active:
            kind, name = self._active[0], kind
        if kind != "circuit" and kind not in vocabulary.CLASSES:
            hint = suggest(kind[:40], sorted(vocabulary.CLASSES))
            raise self._place.refusal(f"the element {text!r:.60}", f"no model of its class; {hint}")
        if not _NAME.fullmatch(name):
            raise self._place.error(f"{text!r:.60} is no element; write Class.name")
        return kind, name

    def _target(self, verb: str, words: list[Word]) -> tuple[str, str]:
        if not words or not any(name.startswith(words[0].name) for name in ("object", "element")):
            raise self._place.error(f"'{verb}' needs an element, as Class.name")
        if verb == "new" and "." not in words[0].value:
            raise self._place.error(f"{words[0].value!r:.60} is no element; write Class.name")
        return self._element(words[0].value)

    def _define(self, verb: str, words: list[Word]) -> None:
        kind, name = self._target(verb, words)
        if kind == "circuit":
            if verb == "new":
                self._new_circuit(name, words[1:])
            elif verb != "select":
                self._note("this line changes nothing; a circuit's source is Vsource.source")
            return
        if verb == "batchedit":  # its name is a regular expression, in which letter case counts
            name = words[0].value.split(".", 1)[-1]
        if verb == "new" and (kind, name) in self._given:
            if self._allows_duplicates and kind not in vocabulary.LIBRARY_CLASSES:
                name = f"{name}#{len(self._given)}"
            else:
                verb = "edit"
                if kind not in vocabulary.LIBRARY_CLASSES:
                    self._note(f"{kind}.{name} is defined again, which changes the first one")
        self._active = kind, name
        if verb == "new":
            self._given[kind, name] = {}
        if verb != "select":
            self._edit(verb, words[1:])

    def _new_circuit(self, name: str, words: list[Word]) -> None:
        if self._has_circuit:
            raise self._place.error("a second 'New Circuit' needs 'Clear' before it")
        self._has_circuit, self._active = True, ("vsource", "source")
        self._given[self._active] = {}
        words = [Word("bus1", "sourcebus"), *words]  # so a first value alone is its base voltage
        self._emit(f'new "circuit.{name}"', self._safe("vsource", "source", words))

    def _more(self, verb: str, words: list[Word]) -> None:
        self._edit("edit", words)

    def _edit(self, verb: str, words: list[Word]) -> None:
        if self._active is None:
            raise self._place.error("no element comes before this line")
        kind, name = self._active
        if kind == "monitor":  # it only records
            return
        if verb == "edit" and not self._exists(kind, name):
            return
        self._emit(f'{verb} "{kind}.{name}"', self._safe(kind, name, words))

    def _exists(self, kind: str, name: str) -> bool:
        if (kind, name) in self._given or name in vocabulary.BUILT_IN.get(kind, ()):
            return True
        self._note(f"there is no such {kind}, so this line, and any like it, changes nothing")
        return False

    def _safe(self, kind: str, name: str, words: list[Word]) -> list[Word]:
        inline = partial(self.files.inline, folder=self._folder, place=self._place)
        return list(safe_properties((kind, name), words, self._given, inline, self._place))

    def _switch(self, verb: str, words: list[Word]) -> None:
        kind, name = self._target(verb, words)
        if kind == "monitor":
            return
        if name != "*":
            if not self._exists(kind, name):
                return
            self._active = kind, name
        # OpenDSS reads the terminal and the conductor by position, whatever they are called.
        self._emit(f'{verb} "{kind}.{name}"', [word._replace(name="") for word in words[1:3]])

    def _plain(self, verb: str, words: list[Word]) -> None:
        names = vocabulary.PLAIN_COMMANDS[verb]
        words = list(named(words, names, f"parameter of {verb}", self._place)) if names else []
        if any(word.name == "editstring" for word in words):
            raise self._place.refusal("'editstring'", "write it as an 'Edit' of its own")
        self._emit(verb, words)

    def _reset(self, verb: str, words: list[Word]) -> None:
        if not words or words[0].value[0].lower() == "c":  # the others reset records
            self._emit("reset controls")

    def _set(self, verb: str, words: list[Word]) -> None:
        if verb != "set" and words and words[0][:2] in (("", "all"), ("", "All")):
            words = words[1:]
        if words and not words[0].name:
            raise self._place.error(f"{words[0].value!r:.40} has no name; write option=value")
        for word in named(words, self._options, "option", self._place):
            self._option(word)
        if verb == "set":
            return
        if self._mode.startswith("s"):
            self._emit("solve")
        else:
            self._note(
                f"the solution in mode '{self._mode}' is not run; the circuit is taken as it "
                "stands before it"
            )

    def _option(self, word: Word) -> None:
        name, value = word.name, word.value.strip().lower()
        if name in vocabulary.REFUSED_OPTIONS:
            raise self._place.refusal(f"the option '{name}'", vocabulary.REFUSED_OPTIONS[name])
        if name == "mode":
            self._mode = value
            if value.startswith("s") and self._has_circuit:
                self._emit("set mode=snapshot")  # which resets the controls
            kinds = [kind for start, kind in _SHAPE_OF_MODE.items() if value.startswith(start)]
            self.script.shape_kind = kinds[0] if kinds else self.script.shape_kind
        elif name == "allowduplicates":
            self._allows_duplicates = is_yes(value)
        elif name in ("object", "element"):
            self._active = self._element(value)
        elif name in vocabulary.CIRCUIT_OPTIONS:
            words = [word]
            if "=" in value:
                words = self.files.inline(word, "", {}, self._folder, self._place)
            if name == "defaultbasefrequency":
                self._emit("set", words)
                self._frequency = self.script.commands[-1:]
            elif self._has_circuit:
                self._emit("set", words)
            else:
                raise self._place.error(f"the option '{name}' needs 'New Circuit' before it")
