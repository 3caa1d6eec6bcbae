"""The TLS state of one connection, apart from its socket."""

import contextlib
import ssl

ALPN_PROTOCOL = "postgresql"
# OpenSSL's memory buffers never shrink, so they are given one record's worth at a time.
_RECORD_SIZE = 16 * 1024


def explain(error: ssl.SSLError) -> str:
    """OpenSSL's reason, without its source file and line."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"certificate verify failed: {error.verify_message}"
    return (getattr(error, "reason", None) or "unreadable data").lower().replace("_", " ")


class Cipher:
    """Keeps no plain text between calls, so a quiet socket means that there is nothing to read."""

    def __init__(self, context: ssl.SSLContext, server_name: str | None = None) -> None:
        """With a `server_name`, this is the client's end."""
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self.state = context.wrap_bio(
            self._incoming, self._outgoing, server_name is None, server_name
        )
        self.established = False
        self.peer_finished = False
        self._finished = False

    @property
    def description(self) -> str:
        suite = self.state.cipher()
        return f"{self.state.version()}/{suite[0]}" if suite else ""

    @property
    def peer_name(self) -> str | None:
        """The common name of the other end's verified certificate, if it has exactly one."""
        subject = (self.state.getpeercert() or {}).get("subject", ())
        names = [pair[1] for part in subject for pair in part if pair[0] == "commonName"]
        return names[0] if len(names) == 1 else None

    def advance_handshake(self) -> None:
        with contextlib.suppress(ssl.SSLWantReadError):
            self.state.do_handshake()
            self.established = True

    def decrypt(self, data: bytes) -> bytes:
        """The text of every record that `data` completes. `take_output` may then have a reply."""
        pieces: list[bytes] = []
        if len(data) <= _RECORD_SIZE:
            self._read_records(data, pieces)
        else:
            for start in range(0, len(data), _RECORD_SIZE):
                self._read_records(data[start : start + _RECORD_SIZE], pieces)
        return b"".join(pieces)

    def _read_records(self, records: bytes, pieces: list[bytes]) -> None:
        self._incoming.write(records)
        if not self.established:
            self.advance_handshake()
        try:
            # A read takes a record whole, so none is left half read.
            while self.established and self._incoming.pending:
                piece = self.state.read(_RECORD_SIZE)
                if not piece:
                    raise ssl.SSLZeroReturnError
                pieces.append(piece)
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self.peer_finished = True

    def encrypt(self, data: bytes) -> bytes:
        if len(data) > _RECORD_SIZE:
            starts = range(0, len(data), _RECORD_SIZE)
            return b"".join([self.encrypt(data[at : at + _RECORD_SIZE]) for at in starts])
        if data:
            self.state.write(data)
        return self._outgoing.read()

    def take_output(self) -> bytes:
        """What TLS itself has to say: handshake messages and alerts."""
        return self._outgoing.read()

    def finish(self) -> bytes:
        """The alert that tells an orderly end from a cut connection."""
        if self.established and not self._finished:
            self._finished = True
            with contextlib.suppress(ssl.SSLError):  # The answer is not waited for.
                self.state.unwrap()
        return self.take_output()
