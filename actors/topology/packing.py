"""Settings on their way to another process, in pieces that each take little time to read."""

import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from pgbaton.actors.topology.settings import Database, Role, Settings
from pgbaton.actors.topology.steps import Steps

_ENTRIES_PER_PIECE = 32


class PackedSettings(Struct, frozen=True):
    rest: bytes  # All but the tables that can be long.
    pieces: list[bytes]

    def __repr__(self) -> str:
        return "PackedSettings(...)"  # They hold passwords.


class _Piece(Struct):
    pools: dict[str, Database] = {}
    users: dict[str, Role] = {}
    ini_databases: dict[str, dict[str, str]] = {}
    ini_users: dict[str, dict[str, str]] = {}


def _tables(settings: Settings) -> dict[str, dict[str, Any]]:
    origin = settings.origin
    tables = settings.pools, settings.users, origin.ini_databases, origin.ini_users
    return dict(zip(_Piece.__struct_fields__, tables, strict=True))


def _with_tables(settings: Settings, tables: _Piece) -> Settings:
    origin = replace(
        settings.origin, ini_databases=tables.ini_databases, ini_users=tables.ini_users
    )
    return replace(settings, pools=tables.pools, users=tables.users, origin=origin)


def _pieces(settings: Settings) -> Iterator[bytes]:
    for key, table in _tables(settings).items():
        entries = iter(table.items())
        while piece := dict(islice(entries, _ENTRIES_PER_PIECE)):
            yield zlib.compress(msgspec.msgpack.encode({key: piece}), 1)


def pack(settings: Settings) -> PackedSettings:
    rest = msgspec.msgpack.encode(_with_tables(settings, _Piece()))
    return PackedSettings(rest, list(_pieces(settings)))


def unpack(packed: PackedSettings, known: Settings | None = None) -> Steps[Settings]:
    """An entry that `known` has too is taken from there, so there is little to free later."""
    whole, known_tables = _Piece(), _tables(known or Settings(pools={}))
    for data in packed.pieces:
        piece = msgspec.msgpack.decode(zlib.decompress(data), type=_Piece)
        for key, before in known_tables.items():
            table = getattr(whole, key)
            for name, entry in getattr(piece, key).items():
                table[name] = before[name] if before.get(name) == entry else entry
        yield
    return _with_tables(msgspec.msgpack.decode(packed.rest, type=Settings), whole)
