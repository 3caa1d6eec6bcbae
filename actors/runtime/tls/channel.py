"""A logged-in TLS connection in the reactor."""

import contextlib
import socket
import ssl

from pgbaton.actors.runtime.io.reactor import Channel, ChannelHandler, Reactor
from pgbaton.actors.runtime.tls.cipher import Cipher


class TlsChannel(Channel):
    """Queues encrypted bytes, so partial writes and backpressure are those of any channel."""

    def __init__(
        self, cipher: Cipher, reactor: Reactor, descriptor: int, handler: ChannelHandler
    ) -> None:
        Channel.__init__(self, reactor, descriptor, handler)
        self.cipher = cipher

    def write(self, data: bytes) -> None:
        if self.closing or self.eof_due:
            return
        try:
            self._queue(self.cipher.encrypt(data))
        except ssl.SSLError as error:
            self.lose(error)

    def _queue(self, records: bytes) -> None:
        if records:
            Channel.write(self, records)

    def decode(self, data: bytes | None) -> bytes | None:
        if self.cipher.peer_finished:
            return b""
        if not data:
            return data
        text = self.cipher.decrypt(data)
        if not (self.closing or self.eof_due):
            # The peer may be waiting for TLS's own reply, such as our refusal to renegotiate.
            self._queue(self.cipher.take_output())
        if self.cipher.peer_finished:
            # The socket may stay open; this makes it readable, to report the end next round.
            with contextlib.suppress(OSError), self.borrowed_socket() as connection:
                connection.shutdown(socket.SHUT_RD)
        return text or None

    def write_eof(self) -> None:
        self._queue(self.cipher.finish())
        Channel.write_eof(self)

    def close(self) -> None:
        self._queue(self.cipher.finish())
        Channel.close(self)
