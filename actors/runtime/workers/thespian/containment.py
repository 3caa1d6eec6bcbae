"""Makes Thespian safe to run beside a database. No other module touches its internals.

Left alone, it listens on every interface, unpickles whatever arrives, asks the network for its own
address, logs to a fixed file, outlives its starter and gives up on an address after one refusal.
"""

import hmac
import importlib.metadata
import importlib.util
import logging
import operator
import os
import pickle
import secrets
import signal
import socket
import struct
import sys
import threading
import time
from collections import OrderedDict
from datetime import timedelta
from types import CodeType
from typing import Any
from unittest.mock import patch

log = logging.getLogger("pgbaton.daemon")

FRAME_LIMIT = 16 << 20
FRESH_S = 30  # Also how far apart the clocks of two nodes may be.
_TAG_SIZE = 32
_HEADER = struct.Struct("!4sHd16s")  # The recipient's address and port, the time, a nonce.

# By module of `thespian.system`: what we replace or rely on. Assigning to a name that a release has
# dropped would succeed, and guard nothing.
INTERNALS = {
    "addressManager": ("ActorAddressManager.deadAddress",),
    "multiprocCommon": ("startChild",),
    "timing": ("ExpirationTimer",),
    "transport": ("MAX_BACKOFF_DELAY", "MIN_BACKOFF_DELAY", "TransmitIntent"),
    "transport.IPBase": ("IPActorAddress.bindArgs", "thisSystem._myAddresses"),
    "transport.TCPTransport": (
        *("MAX_INCOMING_SOCKET_PERIOD", "ReceiveBuffer"),
        *("TCPTransport.getAddressFromString", "TCPTransport.serializer"),
    ),
    "transport.streamBuffer": (
        *("ReceiveBuffer.addMore", "ReceiveBuffer.completed", "ReceiveBuffer.isDone"),
        *("ackDataErrPacket", "ackPacket", "toSendBuffer"),
    ),
    "utilis": ("thesplog",),
}
# Likewise, the environment variables and instance attributes that a module's code must name.
MENTIONS = {
    "admin.convention": ("CONVENTION_REREGISTRATION_PERIOD",),
    "transport": ("_quitTime", "transmit_retry_period"),
    "transport.IPBase": ("THESPIAN_BASE_IPADDR",),
    "transport.asyncTransportBase": ("THESPIAN_MAX_PENDING_TRANSMITS",),
    "transport.streamBuffer": ("_buf", "_size"),
}

Endpoint = tuple[str, int]


class UnknownThespian(Exception):
    def __init__(self, missing: str) -> None:
        super().__init__(
            f"refusing to start Thespian {importlib.metadata.version('thespian')}: it has no "
            f"{missing}, so it cannot be confined; install a release that pgbaton allows"
        )


class FrameRefused(Exception):
    pass


class Repeated(FrameRefused):
    """Thespian itself sends a frame again when it misses the acknowledgement."""


class FrameAuthenticator:
    """A sealed frame opens once, in the process it was meant for, and only while it is fresh."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        self.begin_process()

    def begin_process(self) -> None:
        self.endpoints: set[Endpoint] = set()
        self._began = time.monotonic()
        self._seen: OrderedDict[bytes, float] = OrderedDict()

    def close(self, body: bytes, to: Endpoint) -> bytes:
        header = _HEADER.pack(socket.inet_aton(to[0]), to[1], time.time(), secrets.token_bytes(16))
        return hmac.digest(self._key, header + body, "sha256") + header + body

    def open(self, frame: bytes) -> bytes:
        tag, signed = frame[:_TAG_SIZE], frame[_TAG_SIZE:]
        if not hmac.compare_digest(tag, hmac.digest(self._key, signed, "sha256")):
            raise FrameRefused("it was not made with the secret")
        host, port, sent, nonce = _HEADER.unpack_from(signed)
        if (socket.inet_ntoa(host), port) not in self.endpoints:
            raise FrameRefused("it was meant for another address")
        now, age = time.monotonic(), time.time() - sent
        if abs(age) > FRESH_S:
            raise FrameRefused(f"its time is more than {FRESH_S} s from this host's clock")
        while self._seen and next(iter(self._seen.values())) < now - 2 * FRESH_S:
            self._seen.popitem(last=False)
        # What is older than this process may have been opened by its predecessor.
        if nonce in self._seen or age > now - self._began:
            raise Repeated("it may have arrived before")
        self._seen[nonce] = now
        return signed[_HEADER.size :]


def contain(key: bytes, host: str, fixed_ports: dict[str, int], lifeline: socket.socket) -> None:
    """Call before the actor system starts. It holds in every process forked later.

    `fixed_ports` is by the name of an actor's class. All exit when `lifeline` reaches its end.
    Raises UnknownThespian.
    """
    os.environ["THESPIAN_BASE_IPADDR"] = host
    os.environ["THESPIAN_MAX_PENDING_TRANSMITS"] = "500"  # Absent peers must not hold up the rest.
    os.environ["CONVENTION_REREGISTRATION_PERIOD"] = "0:5"
    _check_mentions()
    # The import would look up this host's names, and treat all their addresses as one.
    with patch("socket.getfqdn", lambda: host), patch("socket.gethostname", lambda: host):
        _import_internals()
    _route_log()
    _bind_only(host, fixed_ports)
    _authenticate(FrameAuthenticator(key))
    _keep_trying()
    starter_group = os.getpgrp()
    _exit_with(lifeline, starter_group)
    os.register_at_fork(after_in_child=lambda: _exit_with(lifeline, starter_group))


def actor_address(endpoint: Endpoint) -> Any:
    from thespian.system.transport.TCPTransport import TCPTransport

    return TCPTransport.getAddressFromString(endpoint)


def _check_mentions() -> None:
    """Imports none of them: without its variable, IPBase would ask the network for our address."""
    for module, names in MENTIONS.items():
        path = f"thespian.system.{module}"
        try:
            spec: Any = importlib.util.find_spec(path)
            code = spec.loader.get_code(path)
        except (ImportError, AttributeError):
            raise UnknownThespian(path) from None
        if missing := sorted(set(names) - _names_in(code)):
            raise UnknownThespian(f"{missing[0]} in {path}")


def _names_in(code: CodeType) -> set[object]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return {*code.co_names, *code.co_consts}.union(*inner)


def _import_internals() -> None:
    for module, names in INTERNALS.items():
        for name in names:
            try:
                operator.attrgetter(name)(importlib.import_module(f"thespian.system.{module}"))
            except (ImportError, AttributeError):
                raise UnknownThespian(f"thespian.system.{module}.{name}") from None


def _route_log() -> None:
    from thespian.system import utilis

    def forward(text: str, *arguments: object, level: int = logging.INFO, **_: object) -> None:
        # Its warnings and errors are mostly about lost messages, which are routine here.
        if level >= logging.WARNING:
            ours = logging.ERROR if level >= logging.CRITICAL else logging.DEBUG
            log.log(ours, f"Thespian: {text}", *arguments)

    original = utilis.thesplog
    for name, module in list(sys.modules.items()):
        if name.startswith("thespian") and vars(module).get("thesplog") is original:
            vars(module)["thesplog"] = forward


def _bind_only(host: str, fixed_ports: dict[str, int]) -> None:
    from thespian.system import multiprocCommon
    from thespian.system.transport import IPBase

    IPBase.thisSystem._myAddresses = {host}
    own_port = 0
    start_child = multiprocCommon.startChild

    def start_on_own_port(actor_class: str, *arguments: object) -> None:
        nonlocal own_port
        own_port = fixed_ports.get(actor_class.rpartition(".")[2], 0)
        start_child(actor_class, *arguments)

    multiprocCommon.startChild = start_on_own_port
    IPBase.IPActorAddress.bindArgs = property(lambda self: ((host, self.sockname[1] or own_port),))


def _authenticate(seal: FrameAuthenticator) -> None:
    from thespian.system.transport import TCPTransport as tcp
    from thespian.system.transport import streamBuffer

    # These two are the same every time and are recognised by their bytes, not unpickled.
    acknowledgements = {
        pickle.dumps(each): each for each in (streamBuffer.ackPacket, streamBuffer.ackDataErrPacket)
    }

    class SealedBuffer(streamBuffer.ReceiveBuffer):  # type: ignore[misc]
        """Being done with nothing completed makes Thespian close the connection."""

        def __init__(self, _loads: object) -> None:
            super().__init__(lambda _: self.content)
            self.content: object = None
            self.refused = False

        def addMore(self, data: bytes) -> None:
            try:
                self._take(data)
            except FrameRefused as refusal:
                self.refused = True
                level = logging.DEBUG if isinstance(refusal, Repeated) else logging.WARNING
                log.log(level, "refused a frame between processes: %s", refusal)

        def _take(self, data: bytes) -> None:
            if not data:
                return
            try:
                super().addMore(data)
            except ValueError:
                raise FrameRefused("it does not begin with a size") from None
            if self._size is None and len(self._buf) > len(str(FRAME_LIMIT)):
                raise FrameRefused("it does not begin with a size")
            if not 0 <= (self._size or 0) <= FRAME_LIMIT:
                raise FrameRefused(f"its size is not within {FRAME_LIMIT} bytes")
            if super().isDone():
                frame = self._buf
                self.content = acknowledgements.get(frame) or pickle.loads(seal.open(frame))

        def isDone(self) -> bool:
            return self.refused or super().isDone()

        def completed(self) -> Any:
            return None if self.refused else super().completed()

    def serialize(transport: Any, intent: Any) -> Any:
        to = intent.targetAddr.addressDetails.sockname
        return streamBuffer.toSendBuffer(
            (transport.myAddress, intent.message), lambda sent: seal.close(pickle.dumps(sent), to)
        )

    listen = tcp.TCPTransport.__init__

    def listen_and_note(transport: Any, *arguments: object) -> None:
        listen(transport, *arguments)
        seal.endpoints.add(transport.myAddress.addressDetails.sockname)

    tcp.ReceiveBuffer = SealedBuffer
    tcp.TCPTransport.serializer = serialize
    tcp.TCPTransport.__init__ = listen_and_note
    tcp.MAX_INCOMING_SOCKET_PERIOD = timedelta(seconds=10)
    os.register_at_fork(after_in_child=seal.begin_process)


def _keep_trying() -> None:
    """A hub comes back at the same address, and a partition heals."""
    from thespian.system import addressManager, timing, transport

    addressManager.ActorAddressManager.deadAddress = lambda self, address: None
    prepare = transport.TransmitIntent.__init__

    def prepare_without_delay(
        intent: Any, to: object, message: object, *more: object, **keys: object
    ) -> None:
        prepare(intent, to, message, *more, **keys)
        intent.transmit_retry_period = timedelta(milliseconds=5)  # Not 35 s.
        if isinstance(message, bytes):  # Ours survive loss, but not minutes in a queue.
            intent._quitTime = timing.ExpirationTimer(timedelta(seconds=2))

    transport.TransmitIntent.__init__ = prepare_without_delay
    transport.MIN_BACKOFF_DELAY = timedelta(milliseconds=2)
    transport.MAX_BACKOFF_DELAY = timedelta(milliseconds=100)


def _exit_with(lifeline: socket.socket, starter_group: int) -> None:
    def wait() -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            lifeline.recv(1)
        finally:
            # The admin makes a group for itself and its actors, of which some may be frozen.
            if os.getpgrp() != starter_group:
                os.killpg(0, signal.SIGKILL)
            os._exit(0)

    threading.Thread(target=wait, daemon=True).start()
