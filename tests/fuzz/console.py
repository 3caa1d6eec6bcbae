"""A console conversation held in memory."""

import asyncio

from pgbaton.admin.console.connection import ConsoleConnection
from pgbaton.admin.console.conversation import ConsoleConversation
from pgbaton.admin.console.drivers import DRIVER_COMMANDS
from pgbaton.admin.console.grammar import ConsoleGrammar
from pgbaton.admin.console.native import NATIVE
from pgbaton.protocol.wire import ProtocolError
from tests.fuzz.inputs import assert_whole_messages, framed, pieces, script
from tests.support import frontend as f

SEEDS = [
    script(f.query("BEGIN; SHOW HELP; SET log_level TO 'info'"), f.query('PAUSE "a"; COMMIT')),
    script(f.parse("s", "SHOW HELP"), f.describe_statement("s"), f.bind("s", binary=True))
    + script(f.SYNC, f.bind("s"), f.describe_portal(), f.execute(max_rows=2), f.FLUSH),
    script(f.parse_and_run("s", "SHOW HELP"), f.close_statement("s"), f.SYNC, f.TERMINATE),
    script(f.query("SET application_name = 'a'; DEALLOCATE ALL; DEALLOCATE s; ROLLBACK")),
]
# Reports need a running pooler. Commands that change it are parsed, then refused to this login.
DIALECT = ConsoleGrammar(
    {
        name: command
        for name, command in NATIVE.commands.items()
        if name in (*DRIVER_COMMANDS, "SHOW HELP") or not command.read_only
    },
    NATIVE.unknown,
)


class Transport(asyncio.Transport):
    def set_protocol(self, protocol):
        self.protocol = protocol

    def is_closing(self):
        return False

    def write(self, data):
        assert_whole_messages(data)


def converse(data):
    channel = ConsoleConnection(Transport(), b"".join(map(framed, pieces(data))))
    channel.end_input(ProtocolError("the input ended"))
    asyncio.run(ConsoleConversation(channel, DIALECT, None, "fuzzer", lambda: "stats").run())
