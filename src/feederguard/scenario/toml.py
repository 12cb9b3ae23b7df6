"""Reading a TOML file that a user wrote."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from feederguard._base.files import refuse_newer
from feederguard.errors import Problem, ScenarioError
from feederguard.tables.files.opening import read_text

_BACKSLASH = "write a Windows path with / or in 'single quotes'"
_TOML_HINTS = {
    r'"[^"]*\\': _BACKSLASH,
    r"=\s*(\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d\s*(#|$)": "a time needs seconds: 2016-06-21T12:00:00",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*-?\d+,\d": "write a decimal point, not a comma",
    r"=\s*-?\.\d": "a number needs a digit before its point",
    r"=\s*\[?\s*(?!true|false|nan|inf)[A-Za-z]": 'put text in "quotes"',
}


def read_toml(path: Path, newest_format: int) -> dict[str, Any]:
    """Read a file with a format version, and refuse one from a later release."""
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ScenarioError(_toml_problem(path, text, str(error))) from None
    if escapes := [Problem(cause, path, key=key) for key, cause in _stray_escapes(data)]:
        raise ScenarioError(*escapes)
    refuse_newer(path, data.get("format"), newest_format, ScenarioError)
    return data


def _toml_problem(path: Path, text: str, message: str) -> Problem:
    """The parser's complaint with the line that it means, and a hint for the usual slips."""
    lines = text.rstrip().split("\n")
    at = re.search(r"\(at line (\d+),", message)
    number = min(int(at[1]), len(lines)) if at else len(lines)
    line = lines[number - 1].strip()
    hints = [hint for pattern, hint in _TOML_HINTS.items() if re.search(pattern, line)]
    problem = Problem("; ".join([f"not valid TOML: {message}: `{line:.120}`", *hints[:1]]), path)
    problem.place = f"line {number}"  # the parser's own words have it already
    return problem


def _stray_escapes(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """The keys of paths such as "data\\new.csv", where TOML has made a line break of the \\n."""
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _stray_escapes(item, f"{key}.{name}" if key else str(name))
    elif isinstance(value, str) and re.search(r"[\b\t\n\f\r].*\.[A-Za-z]{2,7}\Z", value):
        yield key, f"a backslash in {value!r} was read as a control character; {_BACKSLASH}"
