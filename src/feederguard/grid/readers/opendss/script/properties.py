"""The properties in a command: their full names, and which of them the engine may see."""

import operator
from collections.abc import Callable, Iterator

from feederguard.errors import suggest
from feederguard.grid.readers.opendss.script import vocabulary
from feederguard.grid.readers.opendss.script.files import DATA_PROPERTIES
from feederguard.grid.readers.opendss.syntax import Place, Word, complete

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_NEVER_NONE = ("phases", "nphases", "nconds", "windings", "numsteps")
_AXES = ("xarray", "yarray")
_CURVE_POINTS = {"xycurve": _AXES, "growthshape": ("year", "mult")}


def check_count(word: Word, place: Place, limit: int | None = None) -> int:
    """The size that a word asks for, which may be written as ``(24 4 *)``."""
    limit, least = limit or vocabulary.COUNT_LIMITS[word.name], int(word.name in _NEVER_NONE)
    stack: list[float] = []
    try:
        for token in word.value.replace(",", " ").split():
            stack.append(
                _OPERATORS[token](stack.pop(-2), stack.pop())
                if token in _OPERATORS
                else float(token)
            )
    except (ValueError, IndexError, ZeroDivisionError):
        stack = []
    if len(stack) != 1 or not least <= stack[0] <= limit:
        raise place.error(
            f"{word.name} should be a whole number from {least} to {limit:,} (got {word.value:.40})"
        )
    return round(stack[0])


def named(words: list[Word], names: tuple[str, ...], what: str, place: Place) -> Iterator[Word]:
    """The words with their full names. One without a name follows the one before it."""
    name: str | None = None
    for word in words:
        if word.name:
            if (name := complete(word.name, names)) is None:
                hint = suggest(word.name[:40], names)
                raise place.error(f"unknown {what} {word.name!r:.40}; {hint}")
        elif (index := 0 if name is None else names.index(name) + 1) < len(names):
            name = names[index]
        else:
            raise place.error(f"{word.value!r:.40} belongs to no {what}")
        yield Word(name, word.value, word.quote)


def safe_properties(
    element: tuple[str, str],
    words: list[Word],
    objects: dict[tuple[str, str], dict[str, str]],
    inline: Callable[[Word, str, dict[str, str]], list[Word]],
    place: Place,
) -> Iterator[Word]:
    """The properties of an element, without any that reaches outside the engine.

    ``objects`` holds the sizes given so far for each class and name, and is kept up to date.
    ``inline`` replaces a reference to a data file by its numbers.
    """
    kind, given = element[0], objects.get(element, {})
    full = named(words, vocabulary.properties()[kind], f"{kind} property", place)
    for typed, word in zip(words, full, strict=True):
        name, value = word.name, word.value
        if name in vocabulary.LIBRARY_PROPERTIES:
            what = f"the property '{typed.name or name}'"
            raise place.refusal(what, f"{name} is for a program library")
        if name in ("debugtrace", "memorymapping") or _writes(kind, word):
            continue
        if name == "like":
            given.update(objects.get((kind, value.lower()), {}))
        whole = [word]
        if name in DATA_PROPERTIES or "=" in value:
            whole = inline(word, kind, given)
        if name == "points":  # which ends the process in some releases of the engine
            values = whole[-1].value.replace(",", " ").replace("|", " ").split()
            count = Word("npts", str(len(values) // 2))
            axes = (Word(a, " ".join(values[i::2]), "[") for i, a in enumerate(_AXES))
            whole = [count, *axes]
        for part in whole:
            _remember(kind, part, given, place)
            yield part


def _remember(kind: str, word: Word, given: dict[str, str], place: Place) -> None:
    """Keep the sizes that later words depend on, and refuse those that the engine trusts."""
    name = word.name
    if name in _CURVE_POINTS.get(kind, ()) and given.get("npts", "0") == "0":
        raise place.error(f"{name} needs npts before it")
    if name == "phases" and kind in vocabulary.CUSTOMER_CLASSES:
        check_count(word, place, 3)
    elif name in ("npts", "numharm"):
        given[name] = str(check_count(word, place))
    elif name in ("interval", "minterval", "sinterval"):
        given["interval"] = word.value


def _writes(kind: str, word: Word) -> bool:
    """Whether this is an ``action`` that saves or resets records."""
    kept = vocabulary.KEPT_ACTIONS.get(kind)
    return word.name == "action" and kept is not None and word.value[0].lower() not in kept
