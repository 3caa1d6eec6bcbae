"""TLS over an asyncio transport, for logins and the console.

The event loop's own TLS transport holds 256 KB a connection and cannot hand its state on.
"""

import asyncio
import ssl
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from pgbaton.actors.runtime.tls.channel import TlsChannel
from pgbaton.actors.runtime.tls.cipher import Cipher


class TlsTransport(asyncio.Transport, asyncio.Protocol):
    """Stands between `raw` and its protocol: the protocol of one, and the transport of the other.

    `on_handshake` is called once, with the error if there is one, ahead of any data.
    """

    def __init__(
        self,
        raw: asyncio.Transport,
        cipher: Cipher,
        on_handshake: Callable[[ssl.SSLError | None], None],
    ) -> None:
        self.cipher = cipher
        self._raw = raw
        self._protocol = cast(asyncio.Protocol, raw.get_protocol())
        self._on_handshake: Callable[[ssl.SSLError | None], None] | None = on_handshake
        self._error: ssl.SSLError | None = None
        raw.set_protocol(self)

    def start_handshake(self) -> None:
        """Opens the handshake, as the client."""
        self.cipher.advance_handshake()
        self._send(self.cipher.take_output())

    def data_received(self, data: bytes) -> None:
        try:
            text = self.cipher.decrypt(data)
        except ssl.SSLError as error:
            self._break(error)
            return
        self._send(self.cipher.take_output())
        if self.cipher.established:
            self._report_handshake(None)
        if text and not self.is_closing():
            self._protocol.data_received(text)
        if self.cipher.peer_finished:
            self.close()

    def _break(self, error: ssl.SSLError) -> None:
        self._error = error
        self._send(self.cipher.take_output())
        self._raw.close()
        self._report_handshake(error)

    def _report_handshake(self, error: ssl.SSLError | None) -> None:
        report, self._on_handshake = self._on_handshake, None
        if report is not None:
            report(error)

    def _send(self, records: bytes) -> None:
        if records and not self._raw.is_closing():
            self._raw.write(records)

    def eof_received(self) -> bool | None:
        return self._protocol.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        protocol, self._protocol = self._protocol, asyncio.Protocol()
        self._on_handshake = None
        protocol.connection_lost(exc or self._error)

    def pause_writing(self) -> None:
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._protocol.resume_writing()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self.cipher.established and not self.is_closing():
            try:
                self._send(self.cipher.encrypt(bytes(data)))
            except ssl.SSLError as error:
                self._break(error)

    def close(self) -> None:
        if not self.is_closing():
            self._send(self.cipher.finish())
            self._raw.close()

    def abort(self) -> None:
        self._raw.abort()

    def is_closing(self) -> bool:
        return self._raw.is_closing()

    def pause_reading(self) -> None:
        self._raw.pause_reading()

    def resume_reading(self) -> None:
        self._raw.resume_reading()

    def get_write_buffer_size(self) -> int:
        return self._raw.get_write_buffer_size()

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        self._raw.set_write_buffer_limits(high, low)

    def get_protocol(self) -> asyncio.BaseProtocol:
        return self._protocol

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._protocol = cast(asyncio.Protocol, protocol)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        if name == "handover":  # See `Reactor.adopt`.
            return self._raw, partial(TlsChannel, self.cipher)
        return self._raw.get_extra_info(name, default)
