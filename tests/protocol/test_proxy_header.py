import random
from contextlib import suppress

import pytest

from pgbaton.protocol.proxy_header import ProxyHeaderReader
from pgbaton.protocol.wire import ProtocolError


def version_2(command, family, body):
    return b"\r\n\r\n\0\r\nQUIT\n" + bytes([command, family]) + len(body).to_bytes(2) + body


PORTS = (4000).to_bytes(2) + (6432).to_bytes(2)
HEADERS = {
    b"PROXY TCP4 192.0.2.1 192.0.2.2 4000 6432\r\n": ("192.0.2.1", 4000),
    b"PROXY TCP6 fd00::1 fd00::2 4000 6432\r\n": ("fd00::1", 4000),
    b"PROXY UNKNOWN whatever\r\n": None,
    version_2(0x21, 0x11, bytes([192, 0, 2, 1]) + bytes(4) + PORTS + b"\4\0\0"): (
        "192.0.2.1",
        4000,
    ),
    version_2(0x21, 0x21, (1).to_bytes(16) + bytes(16) + PORTS): ("::1", 4000),
    version_2(0x20, 0x11, bytes(12)): None,
    version_2(0x21, 0x31, bytes(216)): None,
}


@pytest.mark.parametrize("header", HEADERS, ids=range(len(HEADERS)))
def test_a_header_is_read_however_it_is_split(header):
    for cut in range(len(header)):
        reader = ProxyHeaderReader()
        assert reader.feed(header[:cut]) is None
        assert reader.feed(header[cut:] + b"rest") == (HEADERS[header], b"rest")


@pytest.mark.parametrize(
    "header",
    [
        b"\0\0\0\x08",
        b"PROXY " + b"x" * 101,
        b"PROXY TCP4 ::1 ::1 1 2\r\n",
        b"PROXY TCP4 192.0.2.1 192.0.2.2 65536 2\r\n",
        version_2(0x11, 0x11, bytes(12)),
        version_2(0x21, 0x11, bytes(11)),
        version_2(0x21, 0x77, bytes(12)),
    ],
)
def test_a_malformed_header_is_refused(header):
    with pytest.raises(ProtocolError, match="PROXY header"):
        ProxyHeaderReader().feed(header)


def test_damage_gives_nothing_worse_than_a_protocol_error():
    chance = random.Random(1)
    for header in list(HEADERS) * 300:
        damaged = bytearray(header)
        damaged[chance.randrange(len(damaged))] = chance.randrange(256)
        with suppress(ProtocolError):
            read = ProxyHeaderReader().feed(bytes(damaged))
            assert read is None or damaged.endswith(read.rest)
