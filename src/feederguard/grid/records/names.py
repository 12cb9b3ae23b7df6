"""The names by which users refer to branches and line types."""

from collections.abc import Collection, Iterable

from feederguard.errors import GridError, suggest


def find_names(names: Iterable[str], known: Collection[str], what: str) -> list[str]:
    """Each name as the grid spells it: ``T3`` is ``transformer.t3``, and ``trafo.0`` ``trafo 0``.

    Raises:
        GridError: If the grid has no such ``what``.
    """
    spellings = {name.lower().rpartition(".")[2]: name for name in known if "." in name}
    short = [name.lower().rpartition(".")[2] for name in known]
    if len(set(short)) < len(short):  # a line and a transformer may share a name
        spellings = {key: name for key, name in spellings.items() if short.count(key) == 1}
    for name in known:
        dotted = name.lower().replace(" ", ".")
        spellings |= dict.fromkeys([dotted.replace("trafo.", "transformer."), dotted], name)
    spellings |= {name.lower(): name for name in known}
    found = []
    for name in names:
        if (key := str(name).strip().lower()) not in spellings:
            hint = suggest(key, known) if known else "it has none"
            raise GridError(f"the grid has no {what} '{name}'; {hint}")
        found.append(spellings[key])
    return found
