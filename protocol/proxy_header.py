"""The PROXY protocol header, versions 1 and 2, by which a load balancer names its client."""

from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from pgbaton.protocol.wire import ProtocolError

_V1_SIGNATURE = b"PROXY "
_V1_MAX_SIZE = 107
_V1_FAMILIES: dict[bytes, type[IPv4Address] | type[IPv6Address]] = {
    b"TCP4": IPv4Address,
    b"TCP6": IPv6Address,
}
_V2_SIGNATURE = b"\r\n\r\n\0\r\nQUIT\n"
_V2_HEAD_SIZE = 16
_V2_LOCAL, _V2_PROXY = 0x20, 0x21
_V2_ADDRESS_SIZES = {0x11: 4, 0x21: 16}  # TCP over IPv4 and IPv6.
_V2_OTHER_FAMILIES = (0x00, 0x12, 0x22, 0x31, 0x32)


class ProxyHeader(NamedTuple):
    source: tuple[str, int] | None  # None if the proxy names no TCP client.
    rest: bytes  # What followed the header.


class ProxyHeaderReader:
    """Reads one header, however it is split. The format bounds it at 64 kB."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> ProxyHeader | None:
        buffer = self._buffer
        buffer += data
        if buffer.startswith(_V1_SIGNATURE):
            return _version_1(buffer)
        if buffer.startswith(_V2_SIGNATURE):
            return _version_2(buffer)
        if _V1_SIGNATURE.startswith(buffer) or _V2_SIGNATURE.startswith(buffer):
            return None
        raise ProtocolError("a connection from this address must start with a PROXY header")


def _invalid(problem: str) -> ProtocolError:
    return ProtocolError(f"invalid PROXY header: {problem}")


def _version_1(buffer: bytearray) -> ProxyHeader | None:
    end = buffer.find(b"\r\n", 0, _V1_MAX_SIZE)
    if end < 0:
        if len(buffer) >= _V1_MAX_SIZE:
            raise _invalid(f"longer than {_V1_MAX_SIZE} bytes")
        return None
    _, family, *words = bytes(buffer[:end]).split(b" ")
    rest = bytes(buffer[end + 2 :])
    if family == b"UNKNOWN":
        return ProxyHeader(None, rest)
    if family not in _V1_FAMILIES or len(words) != 4:
        raise _invalid("expected TCP4 or TCP6, two addresses and two ports")
    if not all(port.isdigit() and int(port) <= 65535 for port in words[2:]):
        raise _invalid("malformed port")
    try:
        source, _ = (_V1_FAMILIES[family](word.decode("ascii")) for word in words[:2])
    except ValueError:
        raise _invalid("malformed address") from None
    # Through its bytes, to drop an IPv6 zone, which is free text.
    return ProxyHeader((str(ip_address(source.packed)), int(words[2])), rest)


def _version_2(buffer: bytearray) -> ProxyHeader | None:
    if len(buffer) < _V2_HEAD_SIZE:
        return None
    command, family = buffer[12:14]
    if command not in (_V2_LOCAL, _V2_PROXY):
        raise _invalid("unknown version or command")
    end = _V2_HEAD_SIZE + int.from_bytes(buffer[14:16])
    if len(buffer) < end:
        return None
    body, rest = bytes(buffer[_V2_HEAD_SIZE:end]), bytes(buffer[end:])
    if command == _V2_LOCAL or family in _V2_OTHER_FAMILIES:
        return ProxyHeader(None, rest)
    if (size := _V2_ADDRESS_SIZES.get(family)) is None:
        raise _invalid("unknown address family")
    if len(body) < 2 * size + 4:
        raise _invalid("truncated addresses")
    port = int.from_bytes(body[2 * size : 2 * size + 2])
    return ProxyHeader((str(ip_address(body[:size])), port), rest)
