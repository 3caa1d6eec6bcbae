"""Ends a login with the parameters PostgreSQL would report for the client's startup settings.

Only the server can say whether a setting is valid and how it is spelt, so the first client with
given settings borrows a backend. Those that arrive meanwhile, and later, share the answer.
"""

from collections import OrderedDict
from typing import TYPE_CHECKING

from msgspec.structs import replace

from pgbaton.protocol import wire
from pgbaton.protocol.startup import Startup
from pgbaton.protocol.values import NO_VALUES, Values, shared

if TYPE_CHECKING:
    from pgbaton.actors.runtime.leases.links import ClientLink

_ANSWERS_KEPT = 256
_NAME = b"application_name"


def with_address_in_name(startup: Startup, address: str) -> Startup:
    name = b"%b - %b" % (startup.settings.get(_NAME, b"app"), address.encode())
    return replace(startup, settings=startup.settings | {_NAME: name})


def _question(client: "ClientLink") -> Values:
    settings = client.conversation.startup_settings.items
    return shared({name: value for name, value in settings.items() if name != _NAME})


def _as_reported(name: bytes, parameters: Values) -> bytes:
    """An application name as the server would clean it."""
    major = parameters.items.get(b"server_version", b"").partition(b".")[0]
    escapes = not major.isdigit() or int(major) >= 16
    return b"".join(
        bytes([byte]) if 32 <= byte < 127 else b"\\x%02x" % byte if escapes else b"?"
        for byte in name[:63]
    )


class Greeter:
    def __init__(self) -> None:
        self._answers: OrderedDict[Values, Values] = OrderedDict()
        self._asking: dict[Values, list[ClientLink]] = {}
        self.defaults = NO_VALUES  # What the newest backend reported at its login.

    def backend_opened(self, parameters: Values) -> None:
        if parameters is not self.defaults:
            self.defaults = parameters
            self._answers.clear()

    def greet(self, client: "ClientLink") -> None:
        question = _question(client)
        answer = self._answers.get(question)
        if answer is not None:
            self._answers.move_to_end(question)
            self._finish(client, answer)
        elif question in self._asking:
            self._asking[question].append(client)
        else:
            self._asking[question] = [client]
            client.want_backend()

    def answered(self, client: "ClientLink", parameters: Values) -> None:
        question = _question(client)
        self._answers[question] = parameters
        if len(self._answers) > _ANSWERS_KEPT:
            self._answers.popitem(last=False)
        for asker in self._asking.pop(question, ()):
            self._finish(asker, parameters)

    def failed(self, client: "ClientLink", sqlstate: str, text: str) -> None:
        for asker in self._asking.pop(_question(client), [client]):
            asker.fail(sqlstate, text)

    def left(self, client: "ClientLink") -> None:
        question = _question(client)
        askers = self._asking.get(question, [])
        if client not in askers:
            return
        was_asking = askers[0] is client
        askers.remove(client)
        if not askers:
            del self._asking[question]
        elif was_asking:
            askers[0].want_backend()

    def _finish(self, client: "ClientLink", parameters: Values) -> None:
        name = client.conversation.startup_settings.items.get(_NAME)
        if name is None:
            name = self.defaults.items.get(_NAME)
        if name is not None:
            parameters = parameters.changed(_NAME, _as_reported(name, parameters))
        if text := client.site.general.login_notify_message:
            client.write(wire.notice_response("00000", text))
        client.welcome(parameters)
