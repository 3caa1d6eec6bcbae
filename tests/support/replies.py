"""Messages a server sends, decoded as far as tests need."""

import struct
from typing import NamedTuple


class Reply(NamedTuple):
    kind: str
    body: bytes

    @property
    def fields(self):
        """Of an ErrorResponse or NoticeResponse, by code letter."""
        parts = self.body.decode(errors="replace").split("\0")
        return {part[0]: part[1:] for part in parts if part}

    @property
    def values(self):
        """Of a DataRow."""
        values, offset = [], 2
        while offset < len(self.body):
            (length,) = struct.unpack_from("!i", self.body, offset)
            start, offset = offset + 4, offset + 4 + max(length, 0)
            values.append(None if length < 0 else self.body[start:offset].decode())
        return tuple(values)

    @property
    def columns(self):
        """Of a RowDescription: each name, and what follows the table's OID."""
        columns, offset = [], 2
        while offset < len(self.body):
            end = self.body.index(0, offset)
            columns.append((self.body[offset:end], self.body[end + 5 : end + 19]))
            offset = end + 19
        return columns

    def comparable(self):
        """Without what differs between two honest runs: table OIDs and source locations."""
        if self.kind in "EN":
            return self.kind, {k: v for k, v in self.fields.items() if k not in "FLR"}
        if self.kind == "T":
            return self.kind, self.columns
        return self.kind, self.body


class Replies(list):
    def of_kind(self, kind):
        return [reply for reply in self if reply.kind == kind]

    @property
    def kinds(self):
        return "".join(reply.kind for reply in self)

    @property
    def rows(self):
        return [reply.values for reply in self.of_kind("D")]

    @property
    def sqlstates(self):
        return [reply.fields["C"] for reply in self.of_kind("E")]

    @property
    def error(self):
        """The fields of the only error."""
        (error,) = self.of_kind("E")
        return error.fields

    @property
    def value(self):
        """The only value of the only row."""
        assert not self.sqlstates, self
        ((value,),) = self.rows
        return value
