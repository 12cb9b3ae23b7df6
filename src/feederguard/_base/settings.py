"""The base of every table of a scenario file, and its validation messages."""

from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from feederguard.errors import Problem, ScenarioError, suggest


def fold(value: Any) -> Any:
    """Lower the case of a choice, or of each in a list."""
    if isinstance(value, list | tuple):
        return [fold(item) for item in value]
    return value.strip().lower() if isinstance(value, str) else value


def resolve_path(value: str | Path, info: ValidationInfo) -> str:
    """Make a path absolute, relative to the file that names it."""
    folder = (info.context or {}).get("folder", Path())
    return str((folder / Path(str(value).replace("\\", "/")).expanduser()).resolve())


def choice_or_path(*choices: str) -> BeforeValidator:
    """Accept one of some words in any case, or the path of a file."""

    def validate(value: Any, info: ValidationInfo) -> str:
        if not isinstance(value, str | Path):
            raise ValueError("expected text")
        if fold(value) in choices:
            return fold(value)
        if choices and not Path(value).suffix:
            raise ValueError(f"'{value}' is no choice and no table; {suggest(str(value), choices)}")
        return resolve_path(value, info)

    return BeforeValidator(validate)


def _bus(value: Any) -> int | str:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int | str) or not str(value).strip():
        raise ValueError(f"should be a bus number or name (got {value!r})")
    return fold(value)


Bus = Annotated[int | str, BeforeValidator(_bus)]
"""A pandapower bus index, or the name of a bus in a ``.dss`` circuit, in lower case."""
Word = Annotated[str, BeforeValidator(fold)]
FilePath = Annotated[str, choice_or_path()]


def _walk(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _walk(argument)


@cache
def _field_traits(table: type[BaseModel], key: str) -> tuple[bool, bool]:
    """Whether a key takes true and false, and whether it takes a choice of words."""
    parts = list(_walk(table.model_fields[key].annotation))
    return bool in parts or Any in parts, any(get_origin(part) is Literal for part in parts)


class Settings(BaseModel):
    """An immutable table that takes no unknown key, and its choices in any letter case."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _normalise(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        takes_bool, is_choice = _field_traits(cls, str(info.field_name))
        if isinstance(value, bool) and not takes_bool:
            raise ValueError("true or false is not valid here")
        return fold(value) if is_choice else value

    @classmethod
    def parse(cls, data: Mapping[str, Any], *, origin: str, folder: Path | None = None) -> Self:
        """Validate ``data``, and raise one error that lists every problem under ``origin``."""
        try:
            return cls.model_validate(dict(data), context={"folder": folder or Path()})
        except ValidationError as error:
            by_key: dict[str, list[str]] = {}
            for problem in error.errors():
                key, cause = cls._describe(problem)
                by_key.setdefault(key, []).append(cause)
            raise ScenarioError(
                *(
                    Problem(", or ".join(dict.fromkeys(causes)), origin, key=key)
                    for key, causes in by_key.items()
                )
            ) from None

    @classmethod
    def _describe(cls, problem: Any) -> tuple[str, str]:
        """Turn one of pydantic's errors into a dotted key and a cause."""
        table: Any = cls
        path: list[str] = []
        for part in problem["loc"]:
            fields = table.model_fields if table else {}
            if isinstance(part, int):
                path.append(str(part))
            elif part in fields:
                path.append(part)
                nested = _walk(fields[part].annotation)
                table = next((kind for kind in nested if hasattr(kind, "model_fields")), None)
            elif problem["type"] == "extra_forbidden" and part == problem["loc"][-1]:
                return ".".join([*path, part]), f"unknown key; {suggest(part, fields)}"
        key = ".".join(path)
        if problem["type"] == "missing":
            return key, "is required"
        if problem["type"] == "value_error":
            return key, str(problem["ctx"]["error"])
        if problem["type"] == "too_short" and not problem["input"]:
            return key, "must not be empty"
        if problem["type"] == "list_type" and isinstance(problem["input"], dict):
            return key, f"should be a list of tables; write [[{key}]], with two brackets"
        if problem["type"] == "model_type":
            return key, f"should be a table (got {problem['input']!r})"
        cause = problem["msg"].removeprefix("Input ")
        return key, f"{cause} (got {problem['input']!r})"
