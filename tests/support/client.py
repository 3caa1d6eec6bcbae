"""A client that speaks the wire protocol one message at a time."""

import hashlib
import select
import socket
import struct
import time
from collections import deque

from scramp import ScramClient

from pgbaton.actors.runtime.io.listeners import unix_address
from tests.support import frontend
from tests.support.replies import Replies, Reply
from tests.support.waiting import PATIENCE_SECONDS

# The replies that end the answer to each request. Other requests have no answer.
FINAL_REPLIES = {"P": "1", "B": "2", "C": "3", "D": "Tn", "E": "CIs", "S": "Z", "Q": "Z", "F": "Z"}
EXTENDED_REQUESTS = "PBCDE"


def md5_hash(user, password):
    return "md5" + hashlib.md5((password + user).encode()).hexdigest()


def open_socket(host, port):
    """A host that starts with a slash or `@` is the folder of a Unix socket, as in libpq."""
    if str(host).startswith(("/", "@")):
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(PATIENCE_SECONDS)
        connection.connect(unix_address(f"{host}/.s.PGSQL.{port}"))
        return connection
    connection = socket.create_connection((host, port), PATIENCE_SECONDS)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


class WireClient:
    def __init__(self, host, port, tls=None):
        self.address = host, port
        self.socket = open_socket(host, port)
        if tls is not None:
            self.socket.sendall(frontend.SSL_REQUEST)
            assert self.socket.recv(1) == b"S"
            self.socket = tls.wrap_socket(self.socket, server_hostname=host)
        self.parameters = {}
        self.greeting = Replies()
        self.transcript = Replies()
        self.cancel_key = None
        self.status = None
        self._input = bytearray()
        self._unanswered = deque()
        self._skipping_to_sync = False
        self._copying_in = False
        self._unsynced = False

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def close(self):
        self.socket.close()

    @property
    def closed(self):
        return self.socket.fileno() < 0

    @property
    def needs_its_backend(self):
        return self.status != "I" or self._unsynced or bool(self._unanswered)

    def log_in(self, database, user, password, version=frontend.PROTOCOL_3_0, **parameters):
        """Returns every reply up to ReadyForQuery or the refusal."""
        parameters = {"user": user, "database": database, **parameters}
        self.socket.sendall(frontend.startup(parameters, version))
        return self.authenticate(user, password)

    def authenticate(self, user, password):
        scram = ScramClient(["SCRAM-SHA-256"], user, password)
        while True:
            reply = self.read()
            self.greeting.append(reply)
            if reply.kind == "R" and (answer := self._answer(reply.body, user, password, scram)):
                self.socket.sendall(frontend.message("p", answer))
            elif reply.kind == "K":
                self.cancel_key = reply.body
            elif reply.kind in "ZE":
                self.transcript.clear()
                return self.greeting

    @staticmethod
    def _answer(request, user, password, scram):
        method, data = int.from_bytes(request[:4]), request[4:]
        if method == 3:
            return frontend.strings(password)
        if method == 5:
            salted = md5_hash(user, password)[3:].encode() + data
            return frontend.strings("md5" + hashlib.md5(salted).hexdigest())
        if method == 10:
            first = scram.get_client_first().encode()
            return frontend.strings("SCRAM-SHA-256") + struct.pack("!I", len(first)) + first
        if method == 11:
            scram.set_server_first(data.decode())
            return scram.get_client_final().encode()
        if method == 12:
            scram.set_server_final(data.decode())
        else:
            assert method == 0, f"unexpected authentication request {method}"
        return None

    def send(self, *messages, cuts=()):
        """Write whole messages, in separate packets that end at the offsets in `cuts`."""
        stream = b"".join(messages)
        self._unanswered.extend(frontend.kinds_of(stream))
        start = 0
        for cut in sorted(cuts):
            self.socket.sendall(stream[start:cut])
            start = cut
            time.sleep(0.0005)  # Only makes it likely that the peer reads the pieces apart.
        self.socket.sendall(stream[start:])

    def read(self):
        self._fill(5)
        size = 1 + int.from_bytes(self._input[1:5])
        self._fill(size)
        reply = Reply(chr(self._input[0]), bytes(self._input[5:size]))
        del self._input[:size]
        if reply.kind == "S":
            name, value, _ = reply.body.decode().split("\0")
            self.parameters[name] = value
        elif reply.kind == "Z":
            self.status = reply.body.decode()
        self.transcript.append(reply)
        return reply

    def _fill(self, size):
        while len(self._input) < size:
            try:
                data = self.socket.recv(1 << 18)
            except TimeoutError:
                raise AssertionError(f"no reply came after {self._recent()}") from None
            if not data:
                raise EOFError(f"the connection closed after {self._recent()}")
            self._input += data

    def _recent(self):
        return [(reply.kind, reply.body[:200]) for reply in self.transcript[-8:]]

    def has_input(self, within=0):
        return bool(self._input or select.select([self.socket], [], [], within)[0])

    def read_until(self, kinds):
        replies = Replies([self.read()])
        while replies[-1].kind not in kinds:
            replies.append(self.read())
        return replies

    def read_until_closed(self):
        replies = Replies()
        try:
            while True:
                replies.append(self.read())
        except (EOFError, ConnectionResetError):
            return replies

    def replies(self):
        """Read all that PostgreSQL owes for what `send` has written, and no more.

        A COPY FROM is taken to read every message up to its CopyDone or CopyFail. To test one
        that fails ahead of a Sync, write to `socket` and use `read_until`.
        """
        replies = Replies()
        while self._unanswered:
            request = self._unanswered[0]
            if self._copying_in and not self._feed_copy():
                break
            if request == "S":
                self._skipping_to_sync = self._unsynced = False
            elif request in EXTENDED_REQUESTS + "H":
                self._unsynced = True
            if request in FINAL_REPLIES and not self._skipping_to_sync:
                extended = request in EXTENDED_REQUESTS
                replies += self.read_until(FINAL_REPLIES[request] + ("GE" if extended else "G"))
                self._skipping_to_sync = replies[-1].kind == "E"
                self._copying_in = replies[-1].kind == "G"
            if not self._copying_in:
                self._unanswered.popleft()
        return replies

    def _feed_copy(self):
        """Drop the messages that the running COPY consumes. True once it has seen its last."""
        while self._copying_in and len(self._unanswered) > 1:
            self._copying_in = self._unanswered[1] not in "cf"
            del self._unanswered[1]
        return not self._copying_in

    def exchange(self, *messages, cuts=()):
        self.send(*messages, cuts=cuts)
        return self.replies()

    def query(self, sql):
        return self.exchange(frontend.query(sql))

    def value(self, sql):
        return self.query(sql).value

    def must(self, sql):
        replies = self.query(sql)
        assert not replies.sqlstates, replies
        return replies

    def backend_pid(self):
        return int(self.value("SELECT pg_backend_pid()"))

    def hold_backend(self):
        """Open a transaction, and return the pid of the backend it runs on."""
        return int(self.value("BEGIN; SELECT pg_backend_pid()"))

    def settle(self):
        """End any batch and transaction, so that a pooler can take the backend back."""
        self.exchange(frontend.SYNC)
        if self.status != "I":
            self.must("ROLLBACK")

    def start_cancel(self, key=None):
        connection = open_socket(*self.address)
        connection.sendall(frontend.cancel_request(key or self.cancel_key))
        return connection

    def cancel(self, key=None):
        """Send a CancelRequest and wait, as libpq does, for the server to close its socket."""
        with self.start_cancel(key) as connection:
            assert connection.recv(1) == b""
