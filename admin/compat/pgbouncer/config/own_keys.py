"""pgbaton's own settings inside an ini. The settings structs alone say which there are."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import NamedTuple

from msgspec import Struct, inspect

from pgbaton.admin.compat.pgbouncer.config import values
from pgbaton.admin.compat.pgbouncer.config.draft import Draft, Steps
from pgbaton.admin.compat.pgbouncer.config.keys import Key
from pgbaton.admin.compat.pgbouncer.config.syntax import Entries, Written

PREFIX = "pgbaton."
_FIXED = ("dialect",)


class OwnKey(NamedTuple):
    steps: Steps
    wanted: inspect.Type
    is_duration: bool

    def put(self, draft: Draft, section: Steps, written: Written) -> None:
        value: values.Value = written.text
        if isinstance(self.wanted, inspect.VarTupleType):
            value = values.names(written)
        elif isinstance(self.wanted, inspect.BoolType):
            value = {"0": False, "1": True}.get(written.text, value)
        elif self.is_duration and re.fullmatch(r"[0-9._]*[1-9][0-9._]*", written.text):
            # It would be seconds to whoever reads the ini, and milliseconds in the manual.
            raise written.error(f"expected a unit, as in {written.text}s or {written.text}ms")
        draft.put((*section, *self.steps), value, written, literal=False)

    def displaced(
        self, written: Written, beside: Entries, keys: Mapping[str, Key], within: str = ""
    ) -> list[str]:
        """A note on each of PgBouncer's keys in `beside` that sets the same thing, and loses."""
        native = within + ".".join(self.steps)
        return [
            rival.note(f"is overridden by {written.key}")
            for name, rival in beside.items()
            if name in keys and keys[name].native == native
        ]


def own_key(struct: type[Struct], name: str) -> OwnKey | None:
    """Dots lead into a map, as in `startup_parameters.work_mem`."""
    name = name.removeprefix(PREFIX)
    return None if name in _FIXED else _find(_type_of(struct), name, (), False)


def own_names(struct: type[Struct]) -> Iterator[str]:
    return (name for name in struct.__struct_fields__ if own_key(struct, name))


@cache
def _type_of(struct: type[Struct]) -> inspect.Type:
    return inspect.type_info(struct)


def _find(wanted: inspect.Type, name: str, steps: Steps, is_duration: bool) -> OwnKey | None:
    head, _, rest = name.partition(".")
    match wanted:
        case inspect.Metadata(extra=extra):
            return _find(wanted.type, name, steps, (extra or {}).get("unit") == "duration")
        case inspect.UnionType():
            found = (_find(member, name, steps, is_duration) for member in wanted.types)
            return next(filter(None, found), None)
        case inspect.StructType():
            field = next((each for each in wanted.fields if each.encode_name == head), None)
            return _find(field.type, rest, (*steps, head), False) if field else None
        case inspect.DictType(value_type=inspect.StructType()):
            return _find(wanted.value_type, rest, (*steps, head), False)
        case inspect.DictType():
            return _find(wanted.value_type, "", (*steps, name), False) if name else None
        case inspect.NoneType() | inspect.VarTupleType(item_type=inspect.StructType()):
            return None
    return None if name else OwnKey(steps, wanted, is_duration)
