"""How a mistake in a config file is described."""

import difflib
from collections.abc import Iterable, Iterator

KeyPath = tuple[str | int, ...]
Findings = Iterator[tuple[KeyPath, str]]


def format_key(key: KeyPath) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in key)
    return "".join(steps).removeprefix(".")


def near_miss(word: str, choices: Iterable[str], cutoff: float = 0.7) -> str | None:
    matches = difflib.get_close_matches(word[:100].lower(), list(choices), n=1, cutoff=cutoff)
    return matches[0] if matches else None


class IncludedLine(int):
    """A line of a file other than the main one."""

    file: str

    def __new__(cls, number: int, file: str) -> "IncludedLine":
        line = super().__new__(cls, number)
        line.file = file
        return line


class ConfigProblem(Exception):
    """Something wrong at a place in a file. `problem` never quotes a secret."""

    def __init__(self, problem: str, line: int | None = None, key: KeyPath = ()) -> None:
        super().__init__(problem)
        self.problem = problem
        self.line = line
        self.key = key


class ConfigError(Exception):
    """Reads as `file:line: key: problem`."""

    def __init__(self, file: str, problem: ConfigProblem) -> None:
        if isinstance(problem.line, IncludedLine):
            file = problem.line.file
        self.file = file
        self.line = problem.line
        self.key = format_key(problem.key)
        place = file if self.line is None else f"{file}:{self.line}"
        super().__init__(": ".join(filter(None, (place, self.key, problem.problem))))
