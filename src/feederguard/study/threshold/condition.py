"""A condition on a run's scores, such as ``harm.violation_s > 0``. It is parsed, and never run.

condition  = all ("or" all)*
all        = comparison ("and" comparison)*
comparison = score ("<" | "<=" | ">" | ">=" | "==" | "!=") number
"""

import operator
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from feederguard.errors import InputError, suggest

_RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_COMPARISON = re.compile(
    r"(?P<name>\w[\w.-]*)\s*(?P<relation>[<>]=?|[=!]=)\s*"
    r"(?P<number>[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?)"
)


@dataclass(frozen=True)
class Comparison:
    score: str
    """A column of runs.parquet."""
    method: str | None
    """Whose score it is; ``None`` for one of the whole run."""
    relation: str
    number: float

    @property
    def name(self) -> str:
        return f"{self.method}.{self.score}" if self.method else self.score

    def __str__(self) -> str:
        return f"{self.name} {self.relation} {self.number:.12g}"

    def values(self, runs: pd.DataFrame) -> pd.Series:
        """The score of each run, by run id."""
        rows = runs[runs["method"] == self.method] if self.method else runs
        return rows.drop_duplicates("run_id").set_index("run_id")[self.score]

    def holds(self, runs: pd.DataFrame) -> pd.Series:
        """False where the score does not apply."""
        values = self.values(runs)
        return _RELATIONS[self.relation](values, self.number) & values.notna()


@dataclass(frozen=True)
class Condition:
    alternatives: Sequence[Sequence[Comparison]]
    """It holds where all comparisons of any alternative do."""

    @property
    def comparisons(self) -> list[Comparison]:
        return [comparison for alternative in self.alternatives for comparison in alternative]

    def __str__(self) -> str:
        return " or ".join(" and ".join(map(str, one)) for one in self.alternatives)

    def holds(self, runs: pd.DataFrame) -> pd.Series:
        """Judge the rows of runs.parquet. The result has a bool for each run id."""
        each = [
            pd.concat([comparison.holds(runs) for comparison in one], axis=1).all(axis=1)
            for one in self.alternatives
        ]
        return pd.concat(each, axis=1).any(axis=1)


@dataclass(frozen=True)
class Vocabulary:
    """The names that a condition may use."""

    run_scores: Collection[str]
    method_scores: Collection[str]
    methods: Sequence[str]
    """A score of a method that names none is that of the first."""

    def resolve(self, name: str) -> tuple[str, str | None]:
        """The column and the method that a name means. It may be a path in summary.json."""
        short = name.lower().removeprefix("feeder.").removeprefix("methods.")
        if short in self.run_scores:
            return short, None
        method, _, score = short.rpartition(".")
        if score not in self.method_scores:
            known = [*self.run_scores, *self.method_scores]
            hint = suggest(score if method in self.methods else short, known)
            raise InputError(f"until: unknown score '{name}'; {hint}")
        if method and method not in self.methods:
            raise InputError(f"until: '{method}' does not run; {suggest(method, self.methods)}")
        return score, method or self.methods[0]


def parse_condition(text: str, vocabulary: Vocabulary) -> Condition:
    """Raises an ``InputError`` for any text outside the grammar, and for unknown names."""

    def comparison(part: str) -> Comparison:
        if not (found := _COMPARISON.fullmatch(part)):
            raise InputError(
                f"until: {part!r} is no comparison; write a score, one of {' '.join(_RELATIONS)} "
                'and a number, as in "harm.violation_s > 0", and join several with and or or'
            )
        score, method = vocabulary.resolve(found["name"])
        return Comparison(score, method, found["relation"], float(found["number"]))

    def split(joined: str, word: str) -> list[str]:
        return re.split(f" {word} ", joined, flags=re.IGNORECASE)

    alternatives = split(" ".join(text.split()), "or")
    return Condition([[comparison(part) for part in split(one, "and")] for one in alternatives])
