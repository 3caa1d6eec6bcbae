"""The lines of a pgbouncer.ini and its connection strings, before they are given a meaning."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pgbaton.admin.config.errors import ConfigError, ConfigProblem, near_miss
from pgbaton.admin.config.text import read_named_file

MAIN = "pgbouncer"
OWN_SECTIONS = ("web", "cluster")
_NAMED_SECTIONS = ("databases", "users", "peers")  # Their keys are names, so case matters.
_SECTIONS = (MAIN, *_NAMED_SECTIONS, *OWN_SECTIONS)
_MAX_INCLUDE_DEPTH = 10
_MAX_INCLUDES = 1000

_HEADER = re.compile(r"\[([^\]]*)\]\s*(?:[;#].*)?")
_ONLY_IN_AN_INI = re.compile(
    r"^[^\S\n]*(\[ *(pgbouncer|databases) *\]|%include\s)", re.IGNORECASE | re.MULTILINE
)
_YAML_POOLS = re.compile(r"""^[ {"']*pools["']? *:""", re.MULTILINE)
_INCLUDE = re.compile(r"%include\s+(.+)", re.IGNORECASE)
_ASSIGNMENT = re.compile(r"(?:'([^']+)'|([\w.*-]+))\s*=(.*)")
_PAIR = re.compile(r"\s*([\w.]+)\s*=\s*(?:'((?:[^']|'')*+)'|([^\s']\S*))")


class Written(NamedTuple):
    """A value and where it stands. A default has no line."""

    text: str
    key: str
    file: str
    line: int | None = None

    @property
    def place(self) -> str:
        return self.file if self.line is None else f"{self.file}:{self.line}"

    def error(self, problem: str) -> ConfigError:
        return ConfigError(
            self.file, ConfigProblem(problem, self.line, (self.key,) if self.key else ())
        )

    def note(self, remark: str) -> str:
        return str(self.error(remark))


Entries = dict[str, Written]


@dataclass
class Ini:
    file: str
    sections: dict[str, Entries] = field(default_factory=lambda: {name: {} for name in _SECTIONS})
    notes: list[str] = field(default_factory=list)


def is_ini(path: Path, text: str) -> bool:
    if (ending := path.suffix.lower()) in (".yaml", ".yml", ".toml"):
        return False
    return bool(_ONLY_IN_AN_INI.search(text)) or (ending == ".ini" and not _YAML_POOLS.search(text))


def parse_ini(text: str, file: str, with_default: Collection[str]) -> Ini:
    """`%include` paths start at the working directory. Raises ConfigError.

    Each `[pgbouncer]` header puts the keys in `with_default` back to their defaults.
    """
    ini = Ini(file)
    section, has_main = None, False
    undone: dict[str, str] = {}
    for line in _Includes().lines(text, file, 0):
        if header := _HEADER.fullmatch(line.text):
            section = _section_named(header[1].strip().lower(), line)
            if section == MAIN:
                has_main, main = True, ini.sections[MAIN]
                remark = f"is undone by the [pgbouncer] header at {line.place}, as in PgBouncer"
                undone |= {key: main.pop(key).note(remark) for key in with_default if key in main}
        elif not (assignment := _ASSIGNMENT.fullmatch(line.text)):
            raise line.error(f"expected `key = value`, `[section]` or `%include path`{_hint(line)}")
        elif section is None:
            raise line.error("expected a section such as [pgbouncer] before this line")
        else:
            key = assignment[1] or assignment[2]
            key = key if section in _NAMED_SECTIONS else _folded(key)
            ini.sections[section][key] = line._replace(text=assignment[3].strip(), key=key)
    if not has_main:
        raise Written("", "", file).error("expected a [pgbouncer] section")
    ini.notes += (note for key, note in undone.items() if key not in ini.sections[MAIN])
    return ini


def _hint(line: Written) -> str:
    if re.match(r'"[^"]*"\s+"', line.text):
        return "; users go in the file that auth_file names"
    return "; a name goes in single quotes" if line.text[0] == '"' else ""


def _folded(key: str) -> str:
    if key.startswith("nodes."):  # What follows is a name that the user chose.
        return key
    return "job_name" if key.lower() == "service_name" else key.lower()


def _section_named(name: str, line: Written) -> str:
    if name not in _SECTIONS:
        guess = near_miss(name, _SECTIONS)
        hint = f"did you mean [{guess}]?" if guess else f"expected one of {', '.join(_SECTIONS)}"
        raise line.error(f"unknown section; {hint}")
    return name


class _Includes:
    def __init__(self) -> None:
        self._count = 0

    def lines(self, text: str, file: str, depth: int) -> Iterator[Written]:
        for number, raw in enumerate(text.split("\n"), 1):
            line = Written(raw.strip(), "", file, number)
            if include := _INCLUDE.fullmatch(line.text):
                yield from self.lines(self._read(include[1], line, depth), include[1], depth + 1)
            elif line.text and line.text[0] not in ";#":
                yield line

    def _read(self, name: str, line: Written, depth: int) -> str:
        self._count += 1
        if depth == _MAX_INCLUDE_DEPTH:
            raise line.error(f"files include each other more than {_MAX_INCLUDE_DEPTH} deep")
        if self._count > _MAX_INCLUDES:
            raise line.error(f"more than {_MAX_INCLUDES} files are included")
        try:
            return read_named_file(Path(name))
        except ConfigProblem as problem:
            if problem.line is not None:
                raise ConfigError(name, problem) from None
            raise line.error(f"%include {Path(name).absolute()}: {problem.problem}") from None


def parse_pairs(entry: Written) -> Entries:
    """The `key=value` pairs of a connection string, by lower-case key."""
    pairs: Entries = {}
    position, key = 0, None
    while position < len(entry.text):
        if not (pair := _PAIR.match(entry.text, position)):
            # What stands here may be the rest of a password, so only the key before it is named.
            after = f" after the value of {key}" if key and "password" not in pairs else ""
            advice = "put a value that holds spaces in single quotes"
            if entry.text[position:].lstrip().startswith((";", "#")):
                advice += ", and a comment on a line of its own"
            raise entry.error(f"expected key=value{after}; {advice}")
        position, key = pair.end(), pair[1].lower()
        value = pair[3] or pair[2].replace("''", "'")
        pairs[key] = entry._replace(text=value, key=f"{entry.key}.{key}")
        if not value:
            raise pairs[key].error("expected a value, found empty text")
    return pairs
