"""One row for each parser. Given any bytes, it returns or raises its own kind of refusal."""

import struct
import tempfile
import zlib
from base64 import b64encode
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pgbaton.actors.runtime.trace import format as layout
from pgbaton.actors.runtime.trace.reader import TraceError, TraceReader
from pgbaton.admin.config.errors import ConfigError, ConfigProblem
from pgbaton.protocol import wire
from pgbaton.protocol.auth import hba, ident, messages, passwords, scram
from pgbaton.protocol.auth.rule_text import RuleError, with_files_included
from pgbaton.protocol.internal_query import InternalQuery
from pgbaton.protocol.proxy_header import ProxyHeaderReader
from pgbaton.protocol.relay.conversation import ServerState
from pgbaton.protocol.session.values import NO_VALUES
from pgbaton.protocol.sql.scan import effects_of, may_hide_state
from pgbaton.protocol.startup import EncryptionRequest, StartupReader
from tests.fuzz import console, ini, relay
from tests.fuzz.inputs import RAW, framed, joined, pieces
from tests.support import frontend as f

KEYS = passwords.derive_keys("secret", b"salt", 1)
KEY = b64encode(bytes(32))
TRACE = (Path(__file__).parents[1] / "admin/replay/first_release.trace").read_bytes()


@dataclass(frozen=True)
class Target:
    parse: Callable[[bytes], object]
    seeds: list[bytes]
    refusals: tuple[type[Exception], ...] = (wire.ProtocolError,)

    def run(self, data):
        with suppress(*self.refusals):
            self.parse(data)


def startup(data):
    reader = StartupReader()
    for piece in pieces(data):
        packet = piece[1:] if piece.startswith(RAW) else wire.int32(len(piece) + 4) + piece
        if not isinstance(reader.feed(packet), EncryptionRequest | None):
            break


def auth_messages(data):
    reader = wire.MessageReader(messages.MAX_AUTH_MESSAGE_SIZE)
    for piece in pieces(data):
        reader.feed(framed(piece))
        while message := reader.next():
            kind, body = message
            if kind == b"R":
                messages.parse_request(body)
            else:
                messages.parse_scram_initial_response(body)


def scram_from_client(data):
    first, final, *_ = pieces(data, 2)
    server = scram.ScramServer(b"server", b"salt", 1)
    server.challenge(first)
    server.read_proof(final)
    assert server.verify(KEYS.verifier) is None, "a proof made without the password passed"


def scram_from_server(data):
    first, final, *_ = pieces(data, 2)
    client = scram.ScramClient(b"client")
    client.first()
    client.read_challenge(first)
    client.prove(KEYS)
    client.verify(final)
    raise AssertionError("a signature made without the password passed")


def stored_password(data):
    passwords.parse_secret(data.decode(errors="replace"))


def hba_rules(data):
    text, included, *_ = (piece.decode(errors="replace") for piece in pieces(data, 2))
    rules = hba.parse_hba(with_files_included(text, lambda name, parent: (name, included)))
    for host in ("10.0.0.1", "::1", "the Unix socket"):
        hba.first_match(rules, hba.Attempt("a", "b", hba.address_of(host)))


def ident_maps(data):
    ident.parse_ident(data.decode(errors="replace"))


def proxy_header(data):
    reader = ProxyHeaderReader()
    any(reader.feed(piece) for piece in pieces(data))


def internal_query(data):
    query = InternalQuery(ServerState(NO_VALUES, 2))
    any(query.feed(framed(piece)) for piece in pieces(data))
    return query.error_text, query.sqlstate


def sql_scanner(data):
    return effects_of(data), may_hide_state(data)


def _trace_frame(content):
    body = zlib.compress(content, 1)
    head = struct.pack("!II", len(body), zlib.crc32(body))
    return head + struct.pack("!I", zlib.crc32(head)) + body


def _trace_contents(frames):
    while frames:
        end = layout.FRAME_HEAD.size + int.from_bytes(frames[:4])
        yield zlib.decompress(frames[layout.FRAME_HEAD.size : end])
        frames = frames[end:]


def trace_file(data):
    """Pieces become frames with good checksums, so that mutations reach the decoder."""
    if not data.startswith(layout.MAGIC):
        data = layout.PREAMBLE + b"".join(map(_trace_frame, pieces(data)))
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(data)
        return list(TraceReader(file.name))


STARTUP_SEEDS = [
    joined(f.SSL_REQUEST[4:], f.GSS_REQUEST[4:], f.startup({"user": "a", "database": "b"})[4:]),
    f.startup({"user": "a", "options": r"-c a=b\ c --d-e=f", "replication": "no"})[4:],
    RAW + f.startup({"user": "a", "_pq_.x": "1", "DateStyle": "ISO"}, f.PROTOCOL_3_0 + 2),
    f.cancel_request(bytes(8))[4:],
]
SQL_SEEDS = [
    b"SET SESSION a.\"b\" TO E'\\x41\\''; RESET ALL; SET LOCAL ROLE x; DISCARD TEMP",
    b"SELECT set_config('a.b', $x$1$x$, false), pg_advisory_lock(1) /* /* */ */ -- c",
    b"PREPARE p(int) AS SELECT $1; EXPLAIN (ANALYZE) EXECUTE p(1); DEALLOCATE PREPARE p",
    b"CREATE TEMP TABLE t(); DECLARE c CURSOR WITH HOLD FOR SELECT 1 INTO pg_temp.t; LISTEN a",
    b"DO $$ BEGIN SET a.b = 1; END $$; SELECT U&\"\\0061\\+000062\" UESCAPE '\\', '\x83\\'",
]
HBA_SEEDS = [
    joined(b'local sameuser,"a b" @names peer map=m # c\nhostssl all all all cert', b"a, b"),
    b"host all a,b 10.0.0.0 255.0.0.0 md5\nhost replication all \\\n::ffff:1.2.3.4/120 reject",
    b'local all all ldap ldapurl="ldaps://[::1]:1/o=a%20b??sub?(a=$username)" ldapbinddn=o=x',
]
PROXY_SEEDS = [
    joined(b"PROXY TCP4 192.0.2.1 ", b"192.0.2.2 1 2\r\nrest"),
    b"PROXY TCP6 ::1 fe80::1%a 1 65535\r\n",
    b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c" + bytes(12),
]
TARGETS = {
    "startup": Target(startup, STARTUP_SEEDS),
    "auth_messages": Target(
        auth_messages, [joined(b"R\0\0\0\5salt", b"pSCRAM-SHA-256\0\0\0\0\3n,,")]
    ),
    "scram_from_client": Target(
        scram_from_client, [joined(b"n,,n=,r=client", b"c=biws,r=clientserver,p=" + KEY)]
    ),
    "scram_from_server": Target(
        scram_from_server, [joined(b"r=clientserver,s=c2FsdA==,i=1", b"v=" + KEY)]
    ),
    "stored_password": Target(
        stored_password, [b"SCRAM-SHA-256$1:c2FsdA==$%b:%b" % (KEY, KEY), b"md5" + b"0" * 32], ()
    ),
    "hba_rules": Target(hba_rules, HBA_SEEDS, (RuleError,)),
    "ident_maps": Target(ident_maps, [b'm "a ""b" all # c\nm root \\\napp'], (RuleError,)),
    "ini_file": Target(ini.ini_file, ini.INI_SEEDS, (ConfigError,)),
    "user_list": Target(ini.user_list, ini.USER_SEEDS, (ConfigProblem,)),
    "lenient_hba": Target(ini.lenient_hba, HBA_SEEDS, (RuleError,)),
    "proxy_header": Target(proxy_header, PROXY_SEEDS),
    "relay_client_side": Target(relay.client_side, relay.CLIENT_SEEDS),
    "relay_server_side": Target(relay.server_side, relay.SERVER_SEEDS),
    "detached_input": Target(relay.detached_input, relay.CLIENT_SEEDS),
    "internal_query": Target(internal_query, [joined(*replies) for replies in relay.REPLIES]),
    "sql_scanner": Target(sql_scanner, SQL_SEEDS, ()),
    "console": Target(console.converse, console.SEEDS),
    "trace_file": Target(
        trace_file, [TRACE, joined(*_trace_contents(TRACE[len(layout.PREAMBLE) :]))], (TraceError,)
    ),
}
